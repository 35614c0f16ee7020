"""The integrals of tilted.h and ceiling.h, and tables of other integrals."""

import numpy as np

from libc.math cimport NAN

include "buffers.pxi"


cdef extern from "tilted.h" nogil:
    enum:
        SQ_SIDE_NODES, SQ_DENSITIES

    ctypedef struct sq_tilted:
        int density
        double y, n, mean, variance

    void sq_prepare_densities()
    void sq_tilted_moments(const sq_tilted *, double, int, const double *, const double *,
                           double *)


cdef extern from "ceiling.h" nogil:
    double sq_capped_log_mean(double, double, double)
    double sq_capped_std(double, double, double)
    double sq_capped_centre(double, double, double)

ctypedef double (*of_capped)(double, double, double) noexcept nogil


sq_prepare_densities()
_nodes, _weights = np.polynomial.legendre.leggauss(SQ_SIDE_NODES)
_nodes, _weights = (_nodes + 1) / 2, _weights / 2


def tilted_moments(int density, const double[:, :] groups not None, bint on_data_scale,
                   double[:, ::1] out not None):
    """For each row (y, n, cavity mean, cavity variance, start), write the four results."""
    cdef const double *nodes = reals(_nodes, SQ_SIDE_NODES)
    cdef const double *weights = reals(_weights, SQ_SIDE_NODES)
    cdef sq_tilted t
    cdef Py_ssize_t i
    require(0 <= density < SQ_DENSITIES, "there is no such density")
    require(groups.shape[1] == 5 and out.shape[1] == 4, "expected five inputs and four outputs")
    require(groups.shape[0] == out.shape[0], "the output does not fit")
    t.density = density
    with nogil:
        for i in range(groups.shape[0]):
            t.y, t.n, t.mean, t.variance = groups[i, 0], groups[i, 1], groups[i, 2], groups[i, 3]
            sq_tilted_moments(&t, groups[i, 4], on_data_scale, nodes, weights, &out[i, 0])


cdef capped(of_capped function, double ceiling, first, variance):
    cdef Py_ssize_t i, n = len(first)
    result = np.empty(n)
    first, variance = np.ascontiguousarray(first), np.ascontiguousarray(variance)
    cdef const double *x = reals(first, n)
    cdef const double *v = reals(variance, n)
    cdef double *out = output(result, n)
    with nogil:
        for i in range(n):
            out[i] = function(ceiling, x[i], v[i])
    return result


def capped_log_mean(double ceiling, mu, variance):
    return capped(sq_capped_log_mean, ceiling, mu, variance)


def capped_std(double ceiling, mu, variance):
    return capped(sq_capped_std, ceiling, mu, variance)


def capped_centre(double ceiling, log_mean, variance):
    """The inverse of `capped_log_mean`."""
    return capped(sq_capped_centre, ceiling, log_mean, variance)


def interpolate(const double[:, :, ::1] values not None, const double[:, ::1] at not None,
                double[::1] out not None):
    """Write the cubic through the values around each column of `at`, or NaN if there are none.

    The rows of `at` are fractional indices along the last axes of `values`.
    """
    cdef Py_ssize_t i, a, j, k, skipped = 3 - at.shape[0]
    cdef Py_ssize_t[3] first = [0, 0, 0]
    cdef double[3][4] w
    cdef double t, total
    cdef const double *line
    require(0 <= skipped <= 1 and at.shape[1] == out.shape[0], "the shapes do not fit")
    require(values.shape[0] > 0, "there are no values")
    w[0][0] = 1
    with nogil:
        for i in range(out.shape[0]):
            total = 0
            for a in range(skipped, 3):
                t = at[a - skipped, i]
                if not 1 <= t < values.shape[a] - 2:
                    total = NAN
                    break
                first[a] = <Py_ssize_t>t - 1
                t -= first[a] + 1
                w[a][0] = t * (t - 1) * (t - 2) * (-1.0 / 6)
                w[a][1] = (t + 1) * (t - 1) * (t - 2) * 0.5
                w[a][2] = (t + 1) * t * (t - 2) * -0.5
                w[a][3] = (t + 1) * t * (t - 1) * (1.0 / 6)
            else:
                for j in range(1 if skipped else 4):
                    for k in range(4):
                        line = &values[first[0] + j, first[1] + k, first[2]]
                        total += w[0][j] * w[1][k] * (
                            (w[2][0] * line[0] + w[2][1] * line[1])
                            + (w[2][2] * line[2] + w[2][3] * line[3])
                        )
            out[i] = total
