"""The inverse of a positive definite matrix, by recursion over level-3 BLAS.

LAPACK's dpotrf and dpotri spend much of their time in triangular solves and thin panels. Halving
the matrix and multiplying by inverted blocks does the same arithmetic in dtrmm and dsyrk.

A matrix is an (m, ld) C array that holds a column-major lower triangle, so its rows are read from
the diagonal on.
"""

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t

from scipy.linalg import cython_blas, cython_lapack

include "buffers.pxi"

# SciPy's integers are 32 or 64 bits wide, depending on how it was built. On a little-endian
# machine a pointer to a 64-bit integer serves for both, so one binary works with either.
ctypedef int64_t size
ctypedef const char *flag

ctypedef void (*trmm_t)(flag, flag, flag, flag, size *, size *, double *, double *, size *,
                        double *, size *) noexcept nogil
ctypedef void (*syrk_t)(flag, flag, size *, size *, double *, double *, size *, double *,
                        double *, size *) noexcept nogil
ctypedef void (*trv_t)(flag, flag, flag, size *, double *, size *, double *,
                       size *) noexcept nogil
ctypedef void (*symv_t)(flag, size *, double *, double *, size *, double *, size *, double *,
                        double *, size *) noexcept nogil
ctypedef void (*potrf_t)(flag, size *, double *, size *, size *) noexcept nogil
ctypedef void (*trtri_t)(flag, flag, size *, double *, size *, size *) noexcept nogil


cdef void *routine(module, name) except NULL:
    capsule = module.__pyx_capi__[name]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef trmm_t dtrmm = <trmm_t>routine(cython_blas, "dtrmm")
cdef syrk_t dsyrk = <syrk_t>routine(cython_blas, "dsyrk")
cdef trv_t dtrmv = <trv_t>routine(cython_blas, "dtrmv")
cdef trv_t dtrsv = <trv_t>routine(cython_blas, "dtrsv")
cdef symv_t dsymv = <symv_t>routine(cython_blas, "dsymv")
cdef potrf_t dpotrf = <potrf_t>routine(cython_lapack, "dpotrf")
cdef potrf_t dlauum = <potrf_t>routine(cython_lapack, "dlauum")
cdef trtri_t dtrtri = <trtri_t>routine(cython_lapack, "dtrtri")

cdef size LEAF = 40


cdef inline size half(size n) noexcept nogil:
    return (n // 2 + 7) // 8 * 8


cdef inline void multiply(flag side, flag transpose, size rows, size columns, double sign,
                          double *triangle, double *B, size ld) noexcept nogil:
    dtrmm(side, "L", transpose, "N", &rows, &columns, &sign, triangle, &ld, B, &ld)


cdef inline void add_square(flag transpose, size n, size k, double sign, double *B, double *C,
                            size ld) noexcept nogil:
    cdef double one = 1
    dsyrk("L", transpose, &n, &k, &sign, B, &ld, &one, C, &ld)


cdef bint cholesky(double *A, size n, size ld, double min_pivot) noexcept nogil:
    cdef size i, info = 0
    dpotrf("L", &n, A, &ld, &info)
    if <int32_t>info != 0:
        return False
    for i in range(n):
        if not A[i * ld + i] * A[i * ld + i] >= min_pivot:
            return False
    return True


cdef void invert_triangle(double *L, size n, size ld) noexcept nogil:
    cdef size info = 0
    dtrtri("L", "N", &n, L, &ld, &info)


cdef bint factor_and_invert(double *A, size n, size ld, double min_pivot) noexcept nogil:
    if n <= LEAF:
        if not cholesky(A, n, ld, min_pivot):
            return False
        invert_triangle(A, n, ld)
        return True
    cdef size top = half(n), rest = n - top
    cdef double *below = A + top
    cdef double *corner = below + top * ld
    if not factor_and_invert(A, top, ld, min_pivot):
        return False
    multiply("R", "T", rest, top, 1, A, below, ld)
    add_square("N", rest, top, -1, below, corner, ld)
    multiply("R", "N", rest, top, 1, A, below, ld)
    if not factor_and_invert(corner, rest, ld, min_pivot):
        return False
    multiply("L", "N", rest, top, -1, corner, below, ld)
    return True


cdef void square(double *W, size n, size ld) noexcept nogil:
    cdef size info = 0, top = half(n), rest = n - top
    if n <= LEAF:
        dlauum("L", &n, W, &ld, &info)
        return
    square(W, top, ld)
    add_square("T", top, rest, 1, W + top, W, ld)
    multiply("L", "T", rest, top, 1, W + top + top * ld, W + top, ld)
    square(W + top + top * ld, rest, ld)


cdef size order(const double[:, ::1] A) except -1:
    require(0 < A.shape[0] <= A.shape[1], "expected a matrix with no more rows than columns")
    return A.shape[0]


def invert_factor(double[:, ::1] A not None, double[:, ::1] B not None, double min_pivot,
                  bint careful):
    """Replace A = L L' with L^-1, and each row b of B with A^-1 b; a row may run on past m.

    Returns False if a pivot is under `min_pivot`. Multiplying by inverted blocks loses accuracy in
    step with their condition number, so for a nearly singular matrix `careful` takes LAPACK's
    backward-stable route.
    """
    cdef size i, m = order(A), ld = A.shape[1], one = 1
    cdef trv_t apply = dtrsv if careful else dtrmv
    cdef bint ok
    require(B.shape[1] >= m, "the right-hand sides are too short")
    with nogil:
        if careful:
            ok = cholesky(&A[0, 0], m, ld, min_pivot)
        else:
            ok = factor_and_invert(&A[0, 0], m, ld, min_pivot)
        if ok:
            for i in range(B.shape[0]):
                apply("L", "N", "N", &m, &A[0, 0], &ld, &B[i, 0], &one)
                apply("L", "T", "N", &m, &A[0, 0], &ld, &B[i, 0], &one)
            if careful:
                invert_triangle(&A[0, 0], m, ld)
    return ok


def inverse_from_factor(double[:, ::1] W not None):
    """Replace W = L^-1 with A^-1 = W' W."""
    cdef size m = order(W)
    with nogil:
        square(&W[0, 0], m, W.shape[1])


def subtract_squares(double[:, ::1] A not None, const double[:, ::1] B not None):
    """Take b b' from A for each row b of B; a row may run on past m."""
    cdef size m = order(A), ld = A.shape[1], k = B.shape[0], ldb = B.shape[1]
    cdef double one = 1, minus_one = -1
    require(ldb >= m, "the rows are too short")
    if k:
        with nogil:
            dsyrk("L", "N", &m, &k, &minus_one, <double *>&B[0, 0], &ldb, &one, &A[0, 0], &ld)


def symmetric_times(const double[:, ::1] A not None, const double[:, ::1] B not None,
                    double[:, ::1] out not None):
    """Write A b for each row b of B; a row may run on past m."""
    cdef size m = order(A), ld = A.shape[1], i, step = 1
    cdef double one = 1, zero = 0
    require(B.shape[0] == out.shape[0] and min(B.shape[1], out.shape[1]) >= m, "the shapes differ")
    with nogil:
        for i in range(B.shape[0]):
            dsymv("L", &m, &one, <double *>&A[0, 0], &ld, <double *>&B[i, 0], &step, &zero,
                  &out[i, 0], &step)


def inverse_diagonal(const double[:, ::1] W not None, diagonal):
    """Write the diagonal of A^-1, given W = L^-1."""
    cdef Py_ssize_t i, j, u, m = order(W)
    cdef double totals[4]
    cdef double *out = output(diagonal, m)
    with nogil:
        for j in range(m):
            totals[:] = [0, 0, 0, 0]  # four sums do not wait for one another
            for i in range(j, m - 3, 4):
                for u in range(4):
                    totals[u] += W[j, i + u] * W[j, i + u]
            for i in range(m - (m - j) % 4, m):
                totals[0] += W[j, i] * W[j, i]
            out[j] = (totals[0] + totals[1]) + (totals[2] + totals[3])


def pack(const double[:, ::1] W not None, Py_ssize_t panel, packed):
    """Copy W = L^-1 into zeroed `packed` as panels of rows, the layout that prediction reads."""
    require(panel > 0, "a panel needs rows")
    cdef Py_ssize_t i, j, p, m = order(W), at = 0, panels = (m + panel - 1) // panel
    cdef double *out = output(packed, panels * (panels + 1) // 2 * panel * panel)
    with nogil:
        for p in range(panels):
            for j in range((p + 1) * panel):
                for i in range(max(j, p * panel), min((p + 1) * panel, m)):
                    out[at + i - p * panel] = W[j, i]
                at += panel
