"""The k-d tree of kdtree.h, and products with the sparse factors built on its neighbours."""

cimport cython
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t

import numpy as np

include "buffers.pxi"


cdef extern from "kdtree.h" nogil:
    ctypedef struct sq_tree:
        ptrdiff_t m
        int dim
        const double *points
        double *boxes
        int32_t *rank
        int32_t *first_rank
        double *gaps

    ptrdiff_t sq_tree_nodes(ptrdiff_t m)
    void sq_spatial_order(const double *, ptrdiff_t, int, int32_t *)
    void sq_tree_bound(sq_tree *)
    void sq_tree_max_min(sq_tree *, int32_t, double *, int32_t *, int32_t *)
    void sq_tree_nearest(const sq_tree *, const double *, int, int32_t, int32_t, double *,
                         int32_t *)
    void sq_tree_surrounding(const sq_tree *, const double *, int, double *, int32_t *)


def spatial_order(const double[:, ::1] points):
    """A permutation under which nearby points are mostly consecutive."""
    cdef int32_t[::1] order = np.arange(points.shape[0], dtype=np.int32)
    with nogil:
        sq_spatial_order(&points[0, 0], points.shape[0], points.shape[1], &order[0])
    return np.asarray(order)


@cython.final
cdef class Tree:
    """A tree over points in spatial order. Searches may run on many threads at once."""

    cdef sq_tree c
    cdef object points
    cdef double[::1] boxes
    cdef tuple ordering  # the ranks, first ranks and gaps, once max_min has run

    def __init__(self, points):
        cdef const double[:, ::1] view = points
        self.points = points
        self.c.points, self.c.m, self.c.dim = &view[0, 0], view.shape[0], view.shape[1]
        self.boxes = np.empty(sq_tree_nodes(self.c.m) * 2 * self.c.dim)
        self.c.boxes = &self.boxes[0]
        with nogil:
            sq_tree_bound(&self.c)

    def __reduce__(self):
        return Tree, (self.points,), self.ordering

    def __setstate__(self, tuple ordering):
        self.ordering = ordering
        self.c.rank, self.c.first_rank = indices(ordering[0]), indices(ordering[1])
        self.c.gaps = doubles(ordering[2])

    def max_min(self, int32_t start):
        """Order the points from `start`, each the farthest from those before it."""
        cdef double[::1] gap = np.empty(self.c.m)
        cdef int32_t[::1] order = np.empty(self.c.m, dtype=np.int32)
        cdef int32_t[::1] farthest = np.empty(sq_tree_nodes(self.c.m), dtype=np.int32)
        self.__setstate__((np.empty_like(order), np.empty_like(farthest), np.empty_like(gap)))
        with nogil:
            sq_tree_max_min(&self.c, start, &gap[0], &farthest[0], &order[0])
        return np.asarray(order)

    def surrounding(self, const double[:, ::1] X, int32_t[:, ::1] out):
        """Write the points to predict each row of X from. Needs max_min to have run."""
        cdef double[::1] distance = np.empty(out.shape[1])
        cdef Py_ssize_t i
        with nogil:
            for i in range(X.shape[0]):
                sq_tree_surrounding(&self.c, &X[i, 0], out.shape[1], &distance[0], &out[i, 0])

    def around(self, const int32_t[::1] targets, bint earlier, int32_t[:, ::1] out):
        """Write the other points nearest to each target, or only those earlier in max-min order."""
        cdef double[::1] distance = np.empty(out.shape[1])
        cdef Py_ssize_t i, point
        with nogil:
            for i in range(targets.shape[0]):
                point = targets[i]
                sq_tree_nearest(&self.c, self.c.points + point * self.c.dim, out.shape[1], point,
                                self.c.rank[point] if earlier else -1, &distance[0], &out[i, 0])


# Row i of a factor B says that group order[i] is weights[i] times its neighbours, plus an
# independent error of the given variance. The covariance is B^-1 D B^-T.


cdef inline double gather(const int32_t *at, const double *weights, Py_ssize_t k,
                          const double *x) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(k):
        if at[j] >= 0:
            total += weights[j] * x[at[j]]
    return total


cdef inline void scatter(const int32_t *at, const double *weights, Py_ssize_t k, double value,
                         double *x) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(k):
        if at[j] >= 0:
            x[at[j]] += weights[j] * value


def times_precision(const int32_t[::1] order, const int32_t[:, ::1] neighbors,
                    const double[:, ::1] weights, const double[::1] variance,
                    const double[::1] x):
    """B' D^-1 B x."""
    cdef double[::1] out = np.zeros(x.shape[0])
    cdef Py_ssize_t i, k = neighbors.shape[1]
    cdef double error
    with nogil:
        for i in range(order.shape[0]):
            error = (x[order[i]] - gather(&neighbors[i, 0], &weights[i, 0], k, &x[0])) / variance[i]
            out[order[i]] += error
            scatter(&neighbors[i, 0], &weights[i, 0], k, -error, &out[0])
    return np.asarray(out)


def times_covariance(const int32_t[::1] order, const int32_t[:, ::1] neighbors,
                     const double[:, ::1] weights, const double[::1] variance, x):
    """B^-1 D B^-T x."""
    cdef double[::1] out = np.array(x)
    cdef Py_ssize_t i, k = neighbors.shape[1]
    with nogil:
        for i in range(order.shape[0] - 1, -1, -1):
            scatter(&neighbors[i, 0], &weights[i, 0], k, out[order[i]], &out[0])
        for i in range(order.shape[0]):
            out[order[i]] = (
                variance[i] * out[order[i]] + gather(&neighbors[i, 0], &weights[i, 0], k, &out[0])
            )
    return np.asarray(out)
