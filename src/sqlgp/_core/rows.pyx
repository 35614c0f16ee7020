"""Single passes over raw rows: range checks, grid cells and group moments."""

from cpython.buffer cimport PyBUF_RECORDS_RO
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport int32_t, int64_t

from libc.stdint cimport uint64_t

include "buffers.pxi"


cdef inline int64_t cell_of(double x, double origin, double size) noexcept nogil:
    """The one rule for cells: half-open, and a point within rounding of an edge goes up."""
    cdef double slack = 1e-9 * size + DBL_EPSILON * (fabs(x) + fabs(origin))
    cdef double cells = min(max((x - origin + slack) / size, -4e18), 4e18)
    cdef int64_t whole = <int64_t>cells
    return whole - (whole > cells)


cdef int require_matrix(Py_buffer *view) except -1:
    if view.ndim != 2 or view.format[0] != c"d" or view.format[1] != 0:
        raise TypeError("expected a matrix of native float64 entries")
    return 0


def first_beyond(X, double limit):
    """The first row of a matrix with a NaN or an entry larger in size than `limit`, or -1."""
    cdef Py_buffer view
    cdef Py_ssize_t i, axis, found = -1
    cdef const char *row
    PyObject_GetBuffer(X, &view, PyBUF_RECORDS_RO)
    try:
        require_matrix(&view)
        with nogil:
            for i in range(view.shape[0]):
                row = <const char *>view.buf + i * view.strides[0]
                for axis in range(view.shape[1]):
                    if not fabs((<const double *>(row + axis * view.strides[1]))[0]) <= limit:
                        found = i
                if found >= 0:
                    break
    finally:
        PyBuffer_Release(&view)
    return found


def first_outside(X, limits):
    """The row and column of the first entry of a matrix outside its column's (2, p) limits.

    The row is -1 if there is none.
    """
    cdef Py_buffer view
    cdef Py_ssize_t i, j, p, row = -1, column = 0
    cdef const double *ends
    cdef const char *entries
    cdef double x
    PyObject_GetBuffer(X, &view, PyBUF_RECORDS_RO)
    try:
        require_matrix(&view)
        p = view.shape[1]
        ends = reals(limits, 2 * p)
        with nogil:
            for i in range(view.shape[0]):
                entries = <const char *>view.buf + i * view.strides[0]
                for j in range(p):
                    x = (<const double *>(entries + j * view.strides[1]))[0]
                    if x < ends[j] or x > ends[p + j]:
                        row, column = i, j
                        break
                if row >= 0:
                    break
    finally:
        PyBuffer_Release(&view)
    return row, column


def rescale(x, double gain, double offset):
    """Replace x with offset + gain x. For one row, numpy's two calls cost as much as the kernel."""
    cdef Py_ssize_t i, n = len(x)
    cdef double *entries = output(x, n)
    for i in range(n):
        entries[i] = offset + gain * entries[i]


def extremes(const double[:] x not None):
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


def cells(const double[:, :] X not None, origin, size, int64_t[:, ::1] out not None):
    """Write the cell of each row."""
    cdef Py_ssize_t i, axis, n = X.shape[0], dim = X.shape[1]
    cdef const double *origins = reals(origin, dim)
    cdef const double *sizes = reals(size, dim)
    require(out.shape[0] == n and out.shape[1] == dim, "the output does not fit")
    with nogil:
        for i in range(n):
            for axis in range(dim):
                out[i, axis] = cell_of(X[i, axis], origins[axis], sizes[axis])


def cell_numbers(const double[:, :] X not None, origin, size, first, shape,
                 int64_t[::1] out not None):
    """Write each row's place, in C order, in the block of cells that starts at `first`, or -1."""
    cdef Py_ssize_t i, axis, n = X.shape[0], dim = X.shape[1]
    cdef const double *origins = reals(origin, dim)
    cdef const double *sizes = reals(size, dim)
    cdef const int64_t *firsts = integers(first, dim)
    cdef const int64_t *sides = integers(shape, dim)
    cdef uint64_t number, place
    cdef bint inside
    require(out.shape[0] == n, "the output does not fit")
    with nogil:
        for i in range(n):
            number, inside = 0, True
            for axis in range(dim):
                place = cell_of(X[i, axis], origins[axis], sizes[axis])
                place -= <uint64_t>firsts[axis]
                inside &= place < <uint64_t>sides[axis]
                number = number * sides[axis] + place
            out[i] = <int64_t>number if inside else -1


def locate(X, origin, size, known, label, out):
    """Write the label of each row's cell among the sorted cells `known`, or -1."""
    cdef Py_ssize_t n_points = len(X), dim = len(size), m = len(label)
    cdef const double *points = reals(X, n_points * dim)
    cdef const double *origins = reals(origin, dim)
    cdef const double *sizes = reals(size, dim)
    cdef const int64_t *table = integers(known, m * dim)
    cdef const int32_t *labels = <int32_t *>address(label, False, sizeof(int32_t), m, False)
    cdef int32_t *found = index_output(out, n_points)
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


def moments(const int64_t[::1] group not None, const double[:] y not None,
            double[:, ::1] out not None):
    """Accumulate count, first value, mean minus that value, and squared deviations by group.

    `out` is (groups, 4) and zeroed. Welford's update on shifted values loses nothing to a large
    common offset.
    """
    cdef Py_ssize_t i
    cdef double *state
    cdef double value, change
    require(y.shape[0] == group.shape[0] and out.shape[1] == 4, "the shapes do not fit")
    with nogil:
        for i in range(group.shape[0]):
            if <size_t>group[i] >= <size_t>out.shape[0]:
                with gil:
                    raise ValueError("an index is out of range")
            state = &out[group[i], 0]
            if state[0] == 0:
                state[1] = y[i]
            state[0] += 1
            value = y[i] - state[1]
            change = value - state[2]
            state[2] += change / state[0]
            state[3] += change * (value - state[2])
