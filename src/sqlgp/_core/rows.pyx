"""Single passes over raw rows: range checks, grid cells and group moments."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport int32_t, int64_t

include "buffers.pxi"


cdef inline int64_t cell_of(double x, double origin, double size) noexcept nogil:
    """The one rule for cells: half-open, and a point within rounding of an edge goes up."""
    cdef double slack = 1e-9 * size + DBL_EPSILON * (fabs(x) + fabs(origin))
    cdef double cells = min(max((x - origin + slack) / size, -4e18), 4e18)
    cdef int64_t whole = <int64_t>cells
    return whole - (whole > cells)


def first_beyond(const double[:, :] X, double limit):
    """The first row with a NaN or an entry larger in size than `limit`, or -1."""
    cdef Py_ssize_t i, axis, found = -1
    with nogil:
        for i in range(X.shape[0]):
            for axis in range(X.shape[1]):
                if not fabs(X[i, axis]) <= limit:
                    found = i
            if found >= 0:
                break
    return found


def rescale(x, double gain, double offset):
    """Replace x with offset + gain x. For one row, numpy's two calls cost as much as the kernel."""
    cdef double *entries = doubles(x)
    cdef Py_ssize_t i, n = len(x)
    for i in range(n):
        entries[i] = offset + gain * entries[i]


def extremes(const double[:] x):
    """The least and the greatest entry; both are NaN if any entry is."""
    cdef double low = INFINITY, high = -INFINITY, value
    cdef bint missing = False
    cdef Py_ssize_t i
    with nogil:
        for i in range(x.shape[0]):
            value = x[i]
            low, high = min(value, low), max(value, high)
            missing |= value != value
    if missing:
        low = high = NAN
    return low, high


def cells(const double[:, :] X, const double[::1] origin, const double[::1] size,
          int64_t[:, ::1] out):
    """Write the cell of each row."""
    cdef Py_ssize_t i, axis
    with nogil:
        for i in range(X.shape[0]):
            for axis in range(X.shape[1]):
                out[i, axis] = cell_of(X[i, axis], origin[axis], size[axis])


def cell_numbers(const double[:, :] X, const double[::1] origin, const double[::1] size,
                 const int64_t[::1] first, const int64_t[::1] shape, int64_t[::1] out):
    """Write each row's place, in C order, within the block of cells that starts at `first`."""
    cdef Py_ssize_t i, axis
    cdef int64_t number
    with nogil:
        for i in range(X.shape[0]):
            number = 0
            for axis in range(X.shape[1]):
                number *= shape[axis]
                number += cell_of(X[i, axis], origin[axis], size[axis]) - first[axis]
            out[i] = number


def locate(X, origin, size, known, label, out):
    """Write the label of each row's cell among the sorted cells `known`, or -1."""
    cdef const double *points = doubles(X)
    cdef const double *origins = doubles(origin)
    cdef const double *sizes = doubles(size)
    cdef const int64_t *table = <int64_t *>address(known, sizeof(int64_t))
    cdef const int32_t *labels = indices(label)
    cdef int32_t *found = indices(out)
    cdef Py_ssize_t n_points = len(X), dim = len(size), m = len(label)
    cdef Py_ssize_t i, axis, low, high, n, step
    cdef int64_t cell
    with nogil:
        for i in range(n_points):
            low, high = 0, m
            for axis in range(dim):
                # Narrow [low, high) to the rows that match on this axis, without branching.
                cell = cell_of(points[i * dim + axis], origins[axis], sizes[axis])
                n = high - low
                high = low
                while n > 1:
                    step = n // 2
                    low += step * (table[(low + step - 1) * dim + axis] < cell)
                    high += step * (table[(high + step - 1) * dim + axis] <= cell)
                    n -= step
                if n:
                    low += table[low * dim + axis] < cell
                    high += table[high * dim + axis] <= cell
            found[i] = labels[low] if low < high else -1


def moments(const int64_t[::1] group, const double[:] y, double[:, ::1] out):
    """Accumulate count, first value, mean minus that value, and squared deviations by group.

    `out` is (groups, 4) and zeroed. Welford's update on shifted values loses nothing to a large
    common offset.
    """
    cdef Py_ssize_t i
    cdef double *state
    cdef double value, change
    with nogil:
        for i in range(group.shape[0]):
            state = &out[group[i], 0]
            if state[0] == 0:
                state[1] = y[i]
            state[0] += 1
            value = y[i] - state[1]
            change = value - state[2]
            state[2] += change / state[0]
            state[3] += change * (value - state[2])
