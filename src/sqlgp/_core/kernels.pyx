"""Correlations and everything fused with them, on the best instruction set of this CPU.

Callers own the arrays and vouch for their shapes; kernels.h says what each kernel computes.
"""

cimport cython
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t

include "buffers.pxi"


cdef extern from "kernels.h" nogil:
    enum:
        SQ_OK, SQ_NO_MEMORY, SQ_PAD, SQ_PANEL, SQ_BOX_DIM, SQ_SLOPES
        SQ_POINT, SQ_BOX, SQ_PATCH

    ctypedef struct sq_field:
        int kernel, support, dim, width, slopes
        ptrdiff_t m, padded
        const double *features
        const double *centre
        const double *scale
        double step[3]
        const double *table
        ptrdiff_t table_shape[3]
        ptrdiff_t table_size
        const double *ticks
        const int32_t *tick_start
        const int32_t *tick_of

    ctypedef struct sq_local:
        ptrdiff_t n, k
        const int32_t *neighbors
        const int32_t *targets
        const double *others
        int others_are_points
        const int32_t *own
        const double *noise
        const double *values
        double nugget, min_pivot
        double *mean
        double *explained
        double *weights
        double *sums
        int with_gradient

    ctypedef struct sq_kernels:
        int (*fill)(const sq_field *, double *, ptrdiff_t, ptrdiff_t, ptrdiff_t) noexcept nogil
        int (*contract)(const sq_field *, double *, ptrdiff_t, const double *, ptrdiff_t,
                        ptrdiff_t, double *) noexcept nogil
        int (*gram)(const sq_field *, const double *, ptrdiff_t, int, double *) noexcept nogil
        int (*tabulate)(const sq_field *, ptrdiff_t, ptrdiff_t, ptrdiff_t, double *) noexcept nogil
        int (*diagonal)(const sq_field *, double *) noexcept nogil
        int (*predict)(const sq_field *, const double *, ptrdiff_t, int, const int32_t *, double,
                       const double *, const double *, double *, double *) noexcept nogil
        int (*regress)(const sq_field *, const sq_local *) noexcept nogil
        void (*decay)(double *, ptrdiff_t) noexcept nogil

    const sq_kernels *sq_kernels_for(int instruction_set)


PAD, PANEL, BOX_DIM, SLOPES = SQ_PAD, SQ_PANEL, SQ_BOX_DIM, SQ_SLOPES
POINT, BOX, PATCH = SQ_POINT, SQ_BOX, SQ_PATCH
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")

cdef int chosen = 0
cdef const sq_kernels *run = sq_kernels_for(chosen)


def available():
    """The instruction sets that this CPU and this build share, slowest first."""
    return tuple([name for i, name in enumerate(INSTRUCTION_SETS) if sq_kernels_for(i) != NULL])


def selected():
    """The instruction set in use."""
    return INSTRUCTION_SETS[chosen]


def select(name):
    """Switch to one of the available instruction sets."""
    global chosen, run
    if name not in available():
        raise KeyError(name)
    chosen = INSTRUCTION_SETS.index(name)
    run = sq_kernels_for(chosen)


def decay(double[::1] x):
    """Replace x, of a length divisible by PAD and within [0, 69], with exp(-x)."""
    with nogil:
        run.decay(&x[0], x.shape[0])


cdef bint succeeded(int status) except -1:
    if status == SQ_NO_MEMORY:
        raise MemoryError
    return status == SQ_OK


@cython.final
cdef class Field:
    """The correlations of m groups at fixed length scales; see sq_field."""

    cdef sq_field c
    cdef tuple arguments  # keeps the arrays alive

    def __init__(self, int kernel, int support, int slopes, Py_ssize_t m, features, centre, scale,
                 step=(), table=None, table_shape=(), ticks=None):
        cdef const double[:, ::1] matrix = features
        cdef const double[::1] vector = centre
        cdef const int32_t[::1] tick_start
        cdef const int32_t[:, ::1] tick_of
        cdef int axis

        self.arguments = (
            kernel, support, slopes, m, features, centre, scale, step, table, table_shape, ticks
        )
        self.c.kernel, self.c.support, self.c.slopes, self.c.m = kernel, support, slopes, m
        self.c.features = &matrix[0, 0]
        self.c.width, self.c.padded = matrix.shape[0], matrix.shape[1]
        self.c.centre, self.c.dim = &vector[0], vector.shape[0]
        vector = scale
        self.c.scale = &vector[0]
        for axis in range(len(step)):
            self.c.step[axis] = step[axis]
        if table is not None:
            matrix = table
            self.c.table, self.c.table_size = &matrix[0, 0], matrix.shape[1]
            for axis in range(self.c.dim):
                self.c.table_shape[axis] = table_shape[axis]
        if ticks is not None:
            vector, tick_start, tick_of = ticks
            self.c.ticks = &vector[0]
            self.c.tick_start, self.c.tick_of = &tick_start[0], &tick_of[0, 0]

    def __reduce__(self):
        return Field, self.arguments

    def fill(self, double[:, ::1] A, Py_ssize_t begin, Py_ssize_t end):
        """Write the correlations of groups [begin, end) into their rows, from the diagonal on."""
        cdef int status
        with nogil:
            status = run.fill(&self.c, &A[0, 0], A.shape[1], begin, end)
        succeeded(status)

    def contract(self, double[:, ::1] inverse, const double[::1] alpha, Py_ssize_t begin,
                 Py_ssize_t end, double[::1] sums):
        """Add the share of groups [begin, end) in the slopes of Q by log length scale."""
        cdef int status
        with nogil:
            status = run.contract(
                &self.c, &inverse[0, 0], inverse.shape[1], &alpha[0], begin, end, &sums[0]
            )
        succeeded(status)

    def gram(self, const double[:, ::1] others, bint are_points, double[:, ::1] out):
        """Write the correlations of each row of `others` with the groups."""
        cdef int status
        with nogil:
            status = run.gram(&self.c, &others[0, 0], others.shape[0], are_points, &out[0, 0])
        succeeded(status)

    def tabulate(self, Py_ssize_t stride, double[:, :, ::1] out):
        """Write the correlations and slopes of every `stride`-th group with those from it on."""
        cdef int status
        with nogil:
            status = run.tabulate(&self.c, out.shape[1], stride, out.shape[2], &out[0, 0, 0])
        succeeded(status)

    def diagonal(self, double[::1] out):
        """Write the correlation of each group with itself."""
        with nogil:
            run.diagonal(&self.c, &out[0])

    def predict(self, others, bint are_points, own, double nugget, alpha, packed, mean, explained):
        """Write k' alpha and, when the packed inverse factor is given, |L^-1 k|^2."""
        cdef int status
        cdef Py_ssize_t n = len(others)
        cdef const int32_t *shared = indices(own)
        cdef const double *rows = doubles(others)
        cdef const double *weights = doubles(alpha)
        cdef const double *factor = doubles(packed)
        cdef double *means = doubles(mean)
        cdef double *norms = doubles(explained)
        with nogil:
            status = run.predict(
                &self.c, rows, n, are_points, shared, nugget, weights, factor, means, norms
            )
        succeeded(status)

    def regress(self, neighbors, double nugget, noise, values, double min_pivot, *, targets=None,
                others=None, bint are_points=False, own=None, mean=None, explained=None,
                weights=None, sums=None, bint with_gradient=False):
        """Regress each target on its neighbours; see sq_local. False if a pivot is too small."""
        cdef int status
        cdef sq_local job
        job.n, job.k = neighbors.shape
        job.neighbors, job.targets, job.own = indices(neighbors), indices(targets), indices(own)
        job.others, job.noise, job.values = doubles(others), doubles(noise), doubles(values)
        job.mean, job.explained = doubles(mean), doubles(explained)
        job.weights, job.sums = doubles(weights), doubles(sums)
        job.nugget, job.min_pivot = nugget, min_pivot
        job.others_are_points, job.with_gradient = are_points, with_gradient
        with nogil:
            status = run.regress(&self.c, &job)
        return succeeded(status)
