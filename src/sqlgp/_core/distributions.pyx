"""The functions of distributions.h, over arguments that broadcast as those of a ufunc do."""

import numpy as np

include "buffers.pxi"


cdef extern from "distributions.h" nogil:
    void sq_prepare_distributions()
    double sq_normal_cdf(double)
    double sq_normal_quantile(double)
    double sq_gamma_tail(double, double, bint)
    double sq_beta_cdf(double, double, double)
    double sq_poisson_less(double, double)
    double sq_bessel_i0e(double)

cdef enum Function:
    NORMAL_CDF, NORMAL_QUANTILE, GAMMA_CDF, GAMMA_SURVIVAL, BETA_CDF, POISSON_LESS, BESSEL_I0E

cdef object asarray = np.asarray, empty = np.empty, float64 = np.dtype(np.float64)

sq_prepare_distributions()


cdef inline double entry(Function function, const double **x, Py_ssize_t i) noexcept nogil:
    if function == NORMAL_CDF:
        return sq_normal_cdf(x[0][i])
    if function == NORMAL_QUANTILE:
        return sq_normal_quantile(x[0][i])
    if function == GAMMA_CDF or function == GAMMA_SURVIVAL:
        return sq_gamma_tail(x[0][i], x[1][i], function == GAMMA_SURVIVAL)
    if function == BETA_CDF:
        return sq_beta_cdf(x[0][i], x[1][i], x[2][i])
    if function == POISSON_LESS:
        return sq_poisson_less(x[0][i], x[1][i])
    return sq_bessel_i0e(x[0][i])


cdef conform(array, shape):
    """The array as contiguous float64 of this shape, copied only if it is not that already."""
    if array.dtype is float64 and array.shape == shape:
        flags = array.flags
        if flags.c_contiguous and flags.aligned:
            return array
    copy = empty(shape)
    np.copyto(copy, array)
    return copy


cdef apply(Function function, tuple arguments):
    cdef list arrays = [asarray(argument) for argument in arguments]
    cdef const double *x[3]
    cdef Py_ssize_t i, n
    shape = arrays[0].shape
    for i in range(1, len(arrays)):
        if arrays[i].shape != shape:
            shape = np.broadcast(*arrays).shape
            break
    result = empty(shape)
    n = result.size
    for i in range(len(arrays)):
        arrays[i] = conform(arrays[i], shape)
        x[i] = reals(arrays[i], n)
    cdef double *out = output(result, n)
    with nogil:
        for i in range(n):
            out[i] = entry(function, x, i)
    return result if shape else result[()]


def normal_cdf(x):
    return apply(NORMAL_CDF, (x,))


def normal_quantile(p):
    return apply(NORMAL_QUANTILE, (p,))


def gamma_cdf(a, x):
    """The regularised lower incomplete gamma function."""
    return apply(GAMMA_CDF, (a, x))


def gamma_survival(a, x):
    """The regularised upper incomplete gamma function."""
    return apply(GAMMA_SURVIVAL, (a, x))


def beta_cdf(a, b, x):
    """The regularised incomplete beta function."""
    return apply(BETA_CDF, (a, b, x))


def poisson_less(first, second):
    """The chance that a Poisson number of the first mean is under one of the second.

    Where the product of the means exceeds 1e8, this is a normal approximation.
    """
    return apply(POISSON_LESS, (first, second))


def bessel_i0e(x):
    """exp(-|x|) I0(x)."""
    return apply(BESSEL_I0E, (x,))
