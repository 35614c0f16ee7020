"""The k-d tree of kdtree.h."""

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


def spatial_order(const double[:, ::1] points not None):
    """A permutation under which nearby points are mostly consecutive."""
    require(points.shape[1] > 0, "the points have no axes")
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
    cdef readonly tuple ordering  # the ranks, first ranks and gaps, once max_min has run

    def __init__(self, points):
        cdef const double[:, ::1] view = points
        require(points is not None and view.shape[0] and view.shape[1], "there are no points")
        self.points = points
        self.c.points, self.c.m, self.c.dim = &view[0, 0], view.shape[0], view.shape[1]
        self.boxes = np.empty(sq_tree_nodes(self.c.m) * 2 * self.c.dim)
        self.c.boxes = &self.boxes[0]
        with nogil:
            sq_tree_bound(&self.c)

    def __reduce__(self):
        return Tree, (self.points,), self.ordering

    def __setstate__(self, tuple ordering not None):
        ranks, first_ranks, gaps = ordering
        cdef const int32_t *rank = indices(ranks, self.c.m, 0, self.c.m)
        cdef void *first_rank = address(first_ranks, False, 4, sq_tree_nodes(self.c.m), False)
        self.c.gaps = <double *>reals(gaps, self.c.m)
        self.c.rank, self.c.first_rank = <int32_t *>rank, <int32_t *>first_rank
        self.ordering = ordering

    def max_min(self, int32_t start):
        """Order the points from `start`, each the farthest from those before it."""
        require(0 <= start < self.c.m, "the start is out of range")
        cdef double[::1] gap = np.empty(self.c.m)
        cdef int32_t[::1] order = np.zeros(self.c.m, dtype=np.int32)
        cdef int32_t[::1] farthest = np.zeros(sq_tree_nodes(self.c.m), dtype=np.int32)
        self.__setstate__((np.array(order), np.array(farthest), np.empty_like(gap)))
        with nogil:
            sq_tree_max_min(&self.c, start, &gap[0], &farthest[0], &order[0])
        return np.asarray(order)

    def squared_gaps(self):
        """By rank in max-min order, each point's squared distance to those before it."""
        require(self.ordering is not None, "max_min has not run")
        return self.ordering[2]

    def nearest_early(self, int32_t before):
        """For every point, the nearest of the first `before` in max-min order."""
        cdef int32_t[::1] found = np.empty(self.c.m, dtype=np.int32)
        cdef double distance
        cdef Py_ssize_t i
        require(self.ordering is not None, "max_min has not run")
        require(before > 0, "expected at least one point")
        with nogil:
            for i in range(self.c.m):
                sq_tree_nearest(&self.c, self.c.points + i * self.c.dim, 1, -1, before, &distance,
                                &found[i])
        return np.asarray(found)

    def nearest(self, X):
        """For each row of X, the nearest point, or -1 if none is finitely far, and the square."""
        cdef Py_ssize_t i, n = len(X)
        found, squares = np.empty(n, dtype=np.int32), np.empty(n)
        cdef const double *rows = reals(X, n * self.c.dim)
        cdef int32_t *point = index_output(found, n)
        cdef double *square = output(squares, n)
        with nogil:
            for i in range(n):
                sq_tree_nearest(&self.c, rows + i * self.c.dim, 1, -1, -1, square + i, point + i)
        return found, squares

    def surrounding(self, X, int32_t[:, ::1] out not None):
        """Write the points to predict each row of X from. Needs max_min to have run."""
        cdef Py_ssize_t i, n = out.shape[0], k = out.shape[1]
        cdef const double *rows = reals(X, n * self.c.dim)
        cdef double[::1] distance = np.empty(k)
        require(k > 0, "expected room for a neighbour")
        require(self.ordering is not None, "max_min has not run")
        with nogil:
            for i in range(n):
                sq_tree_surrounding(&self.c, rows + i * self.c.dim, k, &distance[0], &out[i, 0])

    def around(self, targets, bint earlier, int32_t[:, ::1] out not None):
        """Write the other points nearest to each target, or only those earlier in max-min order."""
        cdef Py_ssize_t i, point, n = out.shape[0], k = out.shape[1]
        cdef const int32_t *points = indices(targets, n, 0, self.c.m)
        cdef double[::1] distance = np.empty(k)
        require(not earlier or self.ordering is not None, "max_min has not run")
        with nogil:
            for i in range(n):
                point = points[i]
                sq_tree_nearest(&self.c, self.c.points + point * self.c.dim, k, point,
                                self.c.rank[point] if earlier else -1, &distance[0], &out[i, 0])
