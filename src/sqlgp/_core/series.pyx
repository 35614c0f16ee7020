"""Series in time: neighbours among occasions, and products with covariances over the periods."""

from libc.math cimport exp, sqrt
from libc.stdint cimport int32_t

import numpy as np

include "buffers.pxi"


cdef inline Py_ssize_t nearest(const double *time, Py_ssize_t first, Py_ssize_t end,
                               double when) noexcept nogil:
    cdef Py_ssize_t low = first, high = end - 1, middle
    while low < high:
        middle = (low + high) // 2
        if time[middle] < when:
            low = middle + 1
        else:
            high = middle
    return low - (low > first and when - time[low - 1] <= time[low] - when)


def neighbors(starts, time, around, template, place, when, out):
    """Write, for each place and time, the first occasions of a template that exist, and then -1.

    Place p has the occasions [starts[p], starts[p + 1]) in order, and the places around[p].
    A row of the template is (j, step): so many occasions after that of around[p, j] which is
    nearest in time.
    """
    cdef Py_ssize_t i, j, row, at, found, n = out.shape[0], k = out.shape[1], size = len(time)
    cdef Py_ssize_t m = around.shape[0], q = around.shape[1], rows = len(template)
    cdef const int32_t *first = indices(starts, m + 1, 0, size + 1)
    cdef const int32_t *near = indices(around, m * q, -1, m)
    cdef const int32_t *steps = indices(template, 2 * rows, -size, max(size, q))
    cdef const int32_t *own = indices(place, n, 0, m)
    cdef const double *times = reals(time, size)
    cdef const double *whens = reals(when, n)
    cdef int32_t *chosen = index_output(out, n * k)
    cdef int32_t other
    cdef Py_ssize_t[::1] centres = np.empty(q, dtype=np.intp)
    for row in range(rows):
        require(0 <= steps[2 * row] < q, "the template reaches beyond the places around")
    for i in range(m):
        require(first[i] < first[i + 1], "a place has no occasion")
    with nogil:
        for i in range(n):
            found = 0
            for j in range(q):
                centres[j] = -1
            for row in range(rows):
                j = steps[2 * row]
                other = near[own[i] * q + j]
                if found == k:
                    break
                if other < 0:
                    continue
                if centres[j] < 0:
                    centres[j] = nearest(times, first[other], first[other + 1], whens[i])
                at = centres[j] + steps[2 * row + 1]
                if first[other] <= at < first[other + 1]:
                    chosen[i * k + found] = at
                    found += 1
            for j in range(found, k):
                chosen[i * k + j] = -1


cdef inline void carry(const double *x, double *out, double *level, double *drift, Py_ssize_t n,
                       double step, double to_level, double to_drift, double own) noexcept nogil:
    """Move a state on by one step, add these shares of x to it, and add its level to `out`."""
    cdef Py_ssize_t i
    cdef double kept = exp(-step), moved
    for i in range(n):
        moved = kept * (level[i] + step * drift[i])
        out[i] += moved + own * x[i]
        level[i] = moved + to_level * x[i]
        drift[i] = kept * drift[i] + to_drift * x[i]


def times_memory(X, steps, double smooth, bint is_root):
    """R or its lower root times (T, ...) X, where R = (1 + smooth a) exp(-a) at a distance a.

    `steps` has the distances from each row to the next. R is Markov in a level and its drift. The
    root is that of R + 1e-12 I, since rows may be too close to tell apart.
    """
    cdef Py_ssize_t t, T = X.shape[0], n = X.size // T
    cdef const double *x = reals(X, T * n)
    cdef const double *apart = reals(steps, T - 1)
    result, states = np.zeros(X.shape), np.zeros(4 * n)
    cdef double *out = output(result, T * n)
    cdef double *state = output(states, 4 * n)
    cdef double step, kept, own = 1, to_level = 1, to_drift = smooth
    cdef double levels = 0, both = 0, drifts = 0  # the covariance of the root's state
    with nogil:
        for t in range(T):
            step = apart[t - 1] if t else 0
            if is_root:
                kept = exp(-2 * step)
                levels = kept * (levels + step * (2 * both + step * drifts))
                both, drifts = kept * (both + step * drifts), kept * drifts
                own = sqrt(max(1 - levels, 0) + 1e-12)
                to_level, to_drift = (1 - levels) / own, (smooth - both) / own
                levels += to_level * to_level
                both += to_level * to_drift
                drifts += to_drift * to_drift
            carry(x + t * n, out + t * n, state, state + n, n, step, to_level, to_drift, own)
        for t in range(-1 if is_root else T - 1, -1, -1):
            step = apart[t] if t < T - 1 else 0
            carry(x + t * n, out + t * n, state + 2 * n, state + 3 * n, n, step, 1, smooth, 0)
    return result


cdef inline Py_ssize_t add_up(const int32_t *bins, const double *weights, Py_ssize_t k,
                              int32_t *distinct, double *totals, int32_t *slots) noexcept nogil:
    """The distinct bins of one row with their total weights, and the slot of each entry."""
    cdef Py_ssize_t j, at, found = 0
    for j in range(k):
        at = 0
        while at < found and distinct[at] != bins[j]:
            at += 1
        if at == found:
            distinct[at], totals[at] = bins[j], 0
            found += 1
        totals[at] += weights[j]
        slots[j] = at
    return found


def add_gram(bins, weights, gram):
    """Add U' U, where a row of U has these weights in these bins."""
    cdef Py_ssize_t i, a, b, found, n = bins.shape[0], k = bins.shape[1], T = len(gram)
    cdef const int32_t *at = indices(bins, n * k, 0, T)
    cdef const double *w = reals(weights, n * k)
    cdef double *out = output(gram, T * T)
    cdef int32_t[:, ::1] work = np.empty((2, k), dtype=np.int32)
    cdef double[::1] totals = np.empty(k)
    with nogil:
        for i in range(n):
            found = add_up(at + i * k, w + i * k, k, &work[0, 0], &totals[0], &work[1, 0])
            for a in range(found):
                for b in range(found):
                    out[work[0, a] * T + work[0, b]] += totals[a] * totals[b]


def times_matrix(bins, weights, matrix):
    """(n, k) the entries of U times the matrix that lie in each row's own bins."""
    cdef Py_ssize_t i, a, b, found, n = bins.shape[0], k = bins.shape[1], T = len(matrix)
    cdef const int32_t *at = indices(bins, n * k, 0, T)
    cdef const double *w = reals(weights, n * k)
    cdef const double *M = reals(matrix, T * T)
    result = np.empty((n, k))
    cdef double *out = output(result, n * k)
    cdef int32_t[:, ::1] work = np.empty((2, k), dtype=np.int32)
    cdef double[:, ::1] totals = np.empty((2, k))
    with nogil:
        for i in range(n):
            found = add_up(at + i * k, w + i * k, k, &work[0, 0], &totals[0, 0], &work[1, 0])
            for a in range(found):
                totals[1, a] = 0
                for b in range(found):
                    totals[1, a] += M[work[0, a] * T + work[0, b]] * totals[0, b]
            for a in range(k):
                out[i * k + a] = totals[1, work[1, a]]
    return result
