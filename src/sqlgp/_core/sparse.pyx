"""Products with matrices that have a few neighbours in each row; -1 marks an empty slot."""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport int32_t

import numpy as np

include "buffers.pxi"


cdef enum:
    WIDTH = 16  # vectors that go through a factor together, in two cache lines a place

BLOCK = WIDTH

cdef enum Product:
    PRECISION, COVARIANCE, ROOT

ctypedef struct Factor:
    Py_ssize_t m, k
    const int32_t *order
    const int32_t *neighbors
    const double *weights
    const double *variance


cdef inline void gather(const int32_t *at, const double *weights, Py_ssize_t k, const double *X,
                        Py_ssize_t step, Py_ssize_t width, double *total) noexcept nogil:
    cdef Py_ssize_t j, c
    for c in range(width):
        total[c] = 0
    for j in range(k):
        if at[j] >= 0:
            for c in range(width):
                total[c] += weights[j] * X[at[j] * step + c]


cdef inline void scatter(const int32_t *at, const double *weights, Py_ssize_t k,
                         const double *value, Py_ssize_t width, double *X) noexcept nogil:
    cdef Py_ssize_t j, c
    cdef double weight
    for j in range(k):
        if at[j] >= 0:
            weight = weights[j]
            for c in range(width):
                X[at[j] * width + c] += weight * value[c]


cdef inline void multiply(const Factor *f, Product product, const double *X, Py_ssize_t width,
                          double *out) noexcept nogil:
    """`out` starts as 0 for the precision, and otherwise as X."""
    cdef Py_ssize_t i, c, own, k = f.k
    cdef double row[WIDTH]
    cdef double gain
    if product == PRECISION:
        for i in range(f.m):
            own = f.order[i] * width
            gather(f.neighbors + i * k, f.weights + i * k, k, X, width, width, row)
            for c in range(width):
                row[c] = (row[c] - X[own + c]) / f.variance[i]
                out[own + c] -= row[c]
            scatter(f.neighbors + i * k, f.weights + i * k, k, row, width, out)
        return
    if product == COVARIANCE:
        for i in range(f.m - 1, -1, -1):
            for c in range(width):
                row[c] = out[f.order[i] * width + c]
            scatter(f.neighbors + i * k, f.weights + i * k, k, row, width, out)
    for i in range(f.m):
        own = f.order[i] * width
        gain = f.variance[i] if product == COVARIANCE else sqrt(f.variance[i])
        gather(f.neighbors + i * k, f.weights + i * k, k, out, width, width, row)
        for c in range(width):
            out[own + c] = gain * out[own + c] + row[c]


@cython.final
cdef class SparseFactor:
    """The covariance B^-1 D B^-T of m places, with B and D given a row at a time.

    Row i says that place order[i] is weights[i] times its k neighbours, plus an independent error
    of the given variance. Below, X has the shape (m,), (m, 1) or (m, BLOCK).
    """

    cdef Factor f
    cdef tuple arguments  # keeps the arrays alive

    def __init__(self, order, neighbors, weights, variance):
        cdef Py_ssize_t m = len(order), k = neighbors.shape[1]
        self.f.order, self.f.neighbors = indices(order, m, 0, m), indices(neighbors, m * k, -1, m)
        self.f.weights, self.f.variance = reals(weights, m * k), reals(variance, m)
        self.f.m, self.f.k, self.arguments = m, k, (order, neighbors, weights, variance)

    def __reduce__(self):
        return SparseFactor, self.arguments

    cdef times(self, Product product, X):
        cdef Py_ssize_t width = WIDTH if X.shape[1:] == (WIDTH,) else 1
        cdef const double *entries = reals(X, self.f.m * width)
        result = np.zeros(X.shape) if product == PRECISION else np.array(X)
        cdef double *out = output(result, self.f.m * width)
        with nogil:  # a constant width lets the compiler keep a row in registers
            if width == 1:
                multiply(&self.f, product, entries, 1, out)
            else:
                multiply(&self.f, product, entries, WIDTH, out)
        return result

    def times_precision(self, X):
        """B' D^-1 B X."""
        return self.times(PRECISION, X)

    def times_covariance(self, X):
        """B^-1 D B^-T X."""
        return self.times(COVARIANCE, X)

    def times_root(self, X):
        """B^-1 D^(1/2) X, which has this covariance if X is standard normal."""
        return self.times(ROOT, X)


def weighted_rows(neighbors, weights, table):
    """(n, c) for each row of neighbours, the weighted sum of those rows of the (m, c) table."""
    cdef Py_ssize_t i, first, c, n = neighbors.shape[0], k = neighbors.shape[1]
    cdef Py_ssize_t m = table.shape[0], width = table.shape[1]
    cdef const int32_t *at = indices(neighbors, n * k, -1, m)
    cdef const double *w = reals(weights, n * k)
    cdef const double *X = reals(table, m * width)
    result = np.empty((n, width))
    cdef double *out = output(result, n * width)
    cdef double row[WIDTH]
    with nogil:
        for i in range(n):
            first = 0
            while first + WIDTH <= width:
                gather(at + i * k, w + i * k, k, X + first, width, WIDTH, row)
                for c in range(WIDTH):
                    out[i * width + first + c] = row[c]
                first += WIDTH
            gather(at + i * k, w + i * k, k, X + first, width, width - first,
                   out + i * width + first)
    return result


def row_products(neighbors, rows, table):
    """(n, k) the product of each of (n, c) rows with those of the table that are its neighbours."""
    cdef Py_ssize_t i, j, first, c, n = neighbors.shape[0], k = neighbors.shape[1]
    cdef Py_ssize_t m = table.shape[0], width = table.shape[1]
    cdef const int32_t *at = indices(neighbors, n * k, -1, m)
    cdef const double *own = reals(rows, n * width)
    cdef const double *X = reals(table, m * width)
    result = np.zeros((n, k))
    cdef double *out = output(result, n * k)
    cdef const double *other
    cdef double sums[8]
    with nogil:
        for i in range(n):
            for j in range(k):
                if at[i * k + j] < 0:
                    continue
                other = X + at[i * k + j] * width
                for c in range(8):
                    sums[c] = 0
                for first in range(0, width - 7, 8):
                    for c in range(8):
                        sums[c] += own[i * width + first + c] * other[first + c]
                for c in range(width - width % 8, width):
                    sums[0] += own[i * width + c] * other[c]
                for c in range(8):
                    out[i * k + j] += sums[c]
    return result
