"""The arithmetic of one step of a fit: Newton's on the hyperparameters, and EP's on the sites."""

import numpy as np

from libc.math cimport M_PI, fabs, log, sqrt

include "buffers.pxi"

cdef double RIDGE = 1e-9  # of the diagonal, for directions of which the data say nothing
cdef double LEAST_SHARE = 0.2  # of its curvature that a direction keeps in one update
cdef double WEAKEST = 1e-8  # least precision of a site, relative to its cavity's


cdef double dot(Py_ssize_t n, const double *a, const double *b) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef void update(Py_ssize_t n, double *H, const double *move, const double *fall,
                 double *work) noexcept nogil:
    """BFGS, with Powell's damping to keep H positive."""
    cdef Py_ssize_t i, j
    cdef double *foreseen = work
    cdef double *mixed = work + n
    cdef double expected, share = 1, seen = dot(n, move, fall)
    for i in range(n):
        foreseen[i] = dot(n, H + i * n, move)
    expected = dot(n, move, foreseen)
    if not expected > 0:
        return
    if seen < LEAST_SHARE * expected:
        share, seen = (1 - LEAST_SHARE) * expected / (expected - seen), LEAST_SHARE * expected
    for i in range(n):
        mixed[i] = foreseen[i] + share * (fall[i] - foreseen[i])
    for i in range(n):
        for j in range(n):
            H[i * n + j] += mixed[i] / seen * mixed[j] - foreseen[i] / expected * foreseen[j]


cdef void solve_free(Py_ssize_t n, const double *H, const double *is_free, double *x,
                     double *L) noexcept nogil:
    """Replace x with the solution among the free entries, and with 0 elsewhere."""
    cdef Py_ssize_t i, j
    cdef double rest
    for i in range(n):
        for j in range(i + 1):
            rest = H[i * n + j] if is_free[i] and is_free[j] else i == j
            rest -= dot(j, L + i * n, L + j * n)
            L[i * n + j] = rest / L[j * n + j] if j < i else sqrt(max(rest, RIDGE))
        x[i] = (x[i] * is_free[i] - dot(i, L + i * n, x)) / L[i * n + i]
    for i in reversed(range(n)):
        for j in range(i + 1, n):
            x[i] -= L[j * n + i] * x[j]
        x[i] /= L[i * n + i]


cdef void maximise(Py_ssize_t n, const double *g, const double *H, const double *low,
                   const double *high, double *d, double *work) noexcept nogil:
    """The active-set method: go toward the maximum over the free entries until one meets an end,
    and free one again if the slope draws it back in.
    """
    cdef double *is_free = work
    cdef double *move = work + n
    cdef double share, room, pull, most
    cdef Py_ssize_t i, at, _
    for i in range(n):
        d[i], is_free[i] = 0, not (low[i] >= 0 > g[i] or high[i] <= 0 < g[i])
    for _ in range(4 * n):
        for i in range(n):
            move[i] = g[i] - dot(n, H + i * n, d)
        solve_free(n, H, is_free, move, work + 2 * n)
        share, at, most = 1, -1, 0
        for i in range(n):
            room = (high[i] if move[i] > 0 else low[i]) - d[i]
            if fabs(room) < share * fabs(move[i]):
                share, at = fabs(room / move[i]), i
        for i in range(n):
            d[i] += share * move[i]
        if at >= 0:
            d[at], is_free[at] = high[at] if move[at] > 0 else low[at], False
            continue
        for i in range(n):
            pull = (g[i] - dot(n, H + i * n, d)) * (1 if d[i] <= low[i] else -1)
            if not is_free[i] and pull > most:
                most, at = pull, i
        if at < 0:
            return
        is_free[at] = True


def newton_step(gradient, information, secants, low, high):
    """The d in [low, high] that maximises g' d - d' H d / 2, and that maximum. 0 is in the box.

    H is the information, updated by each of `secants`: a move, and how far the gradient fell.
    """
    cdef Py_ssize_t i, j, n = len(gradient)
    result, room = np.empty(n), np.empty(2 * n * n + 6 * n)
    cdef double *d = output(result, n)
    cdef double *H = output(room, len(room))
    cdef double *g = H + n * n
    cdef double *scale = g + n
    cdef double *ends = scale + n
    cdef double *work = ends + 2 * n
    cdef const double *slope = reals(gradient, n)
    cdef const double *given = reals(information, n * n)
    cdef const double *least = reals(low, n)
    cdef const double *most = reals(high, n)
    cdef double gain = 0
    for i in range(n * n):
        H[i] = given[i]
    for move, fall in secants:
        update(n, H, reals(move, n), reals(fall, n), work)
    for i in range(n):
        scale[i] = 1 / sqrt(fabs(H[i * n + i]) + 1e-100)
        g[i], ends[i], ends[n + i] = slope[i] * scale[i], least[i] / scale[i], most[i] / scale[i]
    for i in range(n):
        for j in range(n):
            H[i * n + j] = H[i * n + j] * scale[i] * scale[j] + RIDGE * (i == j)
    maximise(n, g, H, ends, ends + n, d, work)
    for i in range(n):
        gain += d[i] * (g[i] - dot(n, H + i * n, d) / 2)
    for i in range(n):
        d[i] *= scale[i]
    return result, gain


def match_sites(s, noise, cavity, posterior, matched):
    """Compare each group's posterior with the moments that it is to match; see `Sweep`.

    The last three are pairs of a mean and a variance. Returns (6, m) the two misses, the precision
    and the pull of the matched site, the log density of s under the cavity, and the posterior's
    mean square about s over the noise. Then the largest miss, the sum of their squares, the error
    of the level, and the slope of the log ratio of likelihoods to sites by the cavities' variance.
    """
    cdef Py_ssize_t i, m = len(s)
    result = np.empty((6, m))
    cdef double *out = output(result, 6 * m)
    cdef const double *site = reals(s, m)
    cdef const double *v = reals(noise, m)
    cdef const double *mean[3]
    cdef const double *variance[3]
    for i, pair in enumerate((cavity, posterior, matched)):
        mean[i], variance[i] = reals(pair[0], m), reals(pair[1], m)
    cdef double largest = 0, squares = 0, pull = 0, weight = 0, slope = 0
    cdef double shift, miss, spread, precision, total, away
    with nogil:
        for i in range(m):
            shift, away = mean[2][i] - mean[1][i], mean[2][i] - mean[0][i]
            out[i] = miss = shift / sqrt(variance[1][i])
            out[m + i] = spread = log(variance[2][i] / variance[1][i]) / 2
            largest = max(largest, fabs(miss), fabs(spread))
            squares += miss * miss + spread * spread
            precision = max(1 / variance[2][i] - 1 / variance[0][i], WEAKEST / variance[0][i])
            out[2 * m + i], out[3 * m + i] = precision, away * (precision + 1 / variance[0][i])
            total = variance[0][i] + v[i]
            out[4 * m + i] = -(log(2 * M_PI * total) + (site[i] - mean[0][i]) ** 2 / total) / 2
            out[5 * m + i] = ((site[i] - mean[1][i]) ** 2 + variance[1][i]) / v[i]
            pull += shift / variance[0][i]
            weight += 1 / (variance[1][i] + v[i])
            total = shift * (2 * away - shift) + (variance[2][i] - variance[1][i])
            slope += total / variance[0][i] / variance[0][i] / 2
    return result, largest + 0 * squares, squares, fabs(pull) / sqrt(weight), slope
