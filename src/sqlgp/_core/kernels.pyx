"""Correlations and everything fused with them, on the best instruction set of this CPU.

Callers own the arrays, whose dtypes, sizes and indices are checked here. kernels.h says what each
kernel computes.
"""

cimport cython
from libc.math cimport NAN
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

import numpy as np

include "buffers.pxi"


cdef extern from "tiling.h" nogil:
    enum:
        SQ_OK, SQ_NO_MEMORY, SQ_PAD, SQ_PANEL, SQ_BOX_DIM
        SQ_POINT, SQ_BOX, SQ_PATCH, SQ_N_TERMS, SQ_BOX_POINTS, SQ_MOST_ORDER

    ctypedef struct sq_correlations:
        int kernel, support, dim, width, slopes
        ptrdiff_t m, padded
        const double *features
        const double *centre
        const double *scale
        double step[3]
        bint is_turned
        double shear, skew
        const double *table
        ptrdiff_t table_shape[3]
        ptrdiff_t table_size
        const double *grid_lines
        const int32_t *line_start
        const int32_t *line_of

    ctypedef struct sq_targets:
        ptrdiff_t n
        int are_points
        const double *rows
        const int32_t *member_of
        const double *effects

    enum: SQ_TIME_SLOPES

    ctypedef struct sq_occasions:
        ptrdiff_t n
        const int32_t *place
        const double *time
        double lasting, moving_field, moving_place, unit, smooth
        int is_apart

    ctypedef struct sq_local:
        const sq_occasions *occasions
        ptrdiff_t n, k
        const int32_t *neighbors
        const int32_t *responses
        const sq_targets *targets
        const double *diagonal
        int n_columns, has_own_column, n_directions
        const double *columns
        const double *directions
        double min_pivot
        double *means
        double *explained
        double *weights
        double *sums
        int with_gradient
        double *information

    ctypedef struct sq_trend:
        ptrdiff_t n
        int p, q
        const double *covariates
        ptrdiff_t covariate_steps[2]
        const double *centre
        const double *slopes
        const double *at_centre
        const double *gains
        const double *kriged
        ptrdiff_t kriged_steps[2]
        const int64_t *index
        double unit, limit

    ctypedef struct sq_lattice:
        ptrdiff_t n, m
        ptrdiff_t shape[3]
        const int64_t *cells
        const int64_t *places
        const double *alpha
        const double *table

    ctypedef struct sq_chart:
        int axes
        double origin[2]
        double low[2]
        double high[2]
        double cell[2]
        double radius

    ctypedef struct sq_fork:
        double split
        int32_t child, axis

    ctypedef struct sq_tile:
        double low[2]
        double high[2]
        ptrdiff_t first
        int32_t n

    ctypedef struct sq_tiling:
        const sq_correlations *c
        sq_chart chart
        int n_nodes
        int32_t n_tiles
        sq_fork *forks
        sq_tile *tiles
        int32_t *near
        ptrdiff_t n_near, shared_by, most_near

    ctypedef struct sq_expansion:
        const sq_tiling *tiling
        int n_columns, is_quadratic, most_terms, is_borrowed
        const double *columns
        const double *inverse
        const double *effects
        double nugget
        double rounding[2]
        int order[2]
        double **made
        unsigned char *is_coarse

    int sq_make_tiling(sq_tiling *)
    int sq_blank_tiling(sq_tiling *)
    void sq_evaluate_leaves(const sq_tiling *, const double *, const int32_t *, ptrdiff_t,
                            const int32_t *, const double *, int, int, double *)
    void sq_find_leaves(const sq_tiling *, const double *, ptrdiff_t, double *, int32_t *)
    void sq_free_tiling(sq_tiling *)
    int sq_make_expansion(sq_expansion *, double)
    void sq_free_expansion(sq_expansion *)
    ptrdiff_t sq_leaf_size(const sq_expansion *, ptrdiff_t, ptrdiff_t)

    ctypedef struct sq_kernels:
        int (*fill)(const sq_correlations *, double *, ptrdiff_t, ptrdiff_t,
                    ptrdiff_t) noexcept nogil
        int (*fill_slopes)(const sq_correlations *, double *, ptrdiff_t, ptrdiff_t, ptrdiff_t,
                           ptrdiff_t) noexcept nogil
        int (*contract)(const sq_correlations *, double *, ptrdiff_t, const double *, ptrdiff_t,
                        ptrdiff_t, double *, double *) noexcept nogil
        int (*gram)(const sq_correlations *, const sq_targets *, double *) noexcept nogil
        int (*tabulate)(const sq_correlations *, ptrdiff_t, ptrdiff_t, ptrdiff_t,
                        double *) noexcept nogil
        int (*diagonal)(const sq_correlations *, double *) noexcept nogil
        int (*predict)(const sq_correlations *, const sq_targets *, int, const double *,
                       const double *, double *, double *) noexcept nogil
        int (*regress)(const sq_correlations *, const sq_local *) noexcept nogil
        int (*regress_runs)(const sq_correlations *, const sq_local *,
                            const int32_t *) noexcept nogil
        void (*invert)(ptrdiff_t, const double *, ptrdiff_t, double *) noexcept nogil
        int (*expand)(const sq_expansion *, int32_t, int) noexcept nogil
        int (*score)(const sq_expansion *, const sq_expansion *, const double *, const sq_targets *,
                     double *, double *, ptrdiff_t *) noexcept nogil
        int (*add_trend)(const sq_trend *, double *, double *) noexcept nogil
        void (*over_lattice)(const sq_lattice *, double *) noexcept nogil
        void (*decay)(double *, ptrdiff_t) noexcept nogil
        int n_kernels

    const sq_kernels *sq_kernels_for(int instruction_set)


PAD, PANEL, BOX_DIM = SQ_PAD, SQ_PANEL, SQ_BOX_DIM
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


def decay(double[::1] x not None):
    """Replace x, of a length divisible by PAD and within [0, 69], with exp(-x)."""
    require(x.shape[0] % SQ_PAD == 0, "the length must be padded")
    with nogil:
        run.decay(&x[0], x.shape[0])


cdef bint succeeded(int status) except -1:
    if status == SQ_NO_MEMORY:
        raise MemoryError
    return status == SQ_OK


def add_trend(const double[:, :] covariates not None, centre, slopes, double limit, mean,
              variance=None, const double[:, :] kriged=None, index=None, at_centre=None, gains=None,
              double unit=1):
    """See sq_trend. Returns False if a covariate is out of range."""
    cdef int status, axis
    cdef Py_ssize_t i
    cdef sq_trend t
    t.n, t.p, t.q, t.unit, t.limit = covariates.shape[0], covariates.shape[1], 0, unit, limit
    t.covariates, t.centre, t.slopes = &covariates[0, 0], reals(centre, t.p), reals(slopes, t.p)
    t.index = NULL
    for axis in range(2):
        t.covariate_steps[axis] = covariates.strides[axis] // 8
        t.kriged_steps[axis] = 0 if kriged is None else kriged.strides[axis] // 8
    cdef double *means = output(mean, t.n)
    cdef double *variances = optional_output(variance, t.n)
    if variance is not None:
        require(kriged is not None, "a variance needs the kriged columns")
        t.q, t.kriged = kriged.shape[1], &kriged[0, 0]
        t.at_centre, t.gains = reals(at_centre, t.q), reals(gains, t.q * t.p)
        if index is None:
            require(kriged.shape[0] == t.n, "expected a row for each target")
        else:
            t.index = integers(index, t.n)
            for i in range(t.n):
                require(0 <= t.index[i] < kriged.shape[0], "an index is out of range")
    with nogil:
        status = run.add_trend(&t, means, variances)
    return succeeded(status)


def over_lattice(cells, places, alpha, table):
    """See sq_lattice."""
    cdef sq_lattice job
    job.n, job.m, job.shape = len(cells), len(places), table.shape[:3]
    cdef Py_ssize_t rows = job.shape[0] * job.shape[1] * job.shape[2]
    require(rows > 0, "the table is empty")
    job.cells, job.places = integers(cells, 3 * job.n), integers(places, 3 * job.m)
    job.alpha, job.table = reals(alpha, job.m), reals(table, rows * SQ_BOX_POINTS)
    sums = np.empty((job.n, 8, SQ_BOX_POINTS))
    cdef double *out = output(sums, job.n * 8 * SQ_BOX_POINTS)
    with nogil:
        run.over_lattice(&job, out)
    return sums


cdef Py_ssize_t packed_size(Py_ssize_t m) noexcept:
    cdef Py_ssize_t panels = (m + SQ_PANEL - 1) // SQ_PANEL
    return panels * (panels + 1) // 2 * SQ_PANEL * SQ_PANEL


@cython.final
cdef class Correlations:
    """The correlations of m places at fixed length scales; see sq_correlations.

    Targets are passed as (support, rows, member_of, effects); see sq_targets. `turn` is
    (shear, skew).
    """

    cdef sq_correlations c
    cdef tuple arguments  # keeps the arrays alive

    def __init__(self, int kernel, int support, int slopes, Py_ssize_t m, features, centre, scale,
                 step=(), table=None, table_shape=(), grid_lines=None, turn=None):
        cdef int axis, dim = len(centre), width = len(features)
        cdef Py_ssize_t entries = 1, padded = (m + SQ_PAD - 1) // SQ_PAD * SQ_PAD

        require(0 <= kernel < run.n_kernels, "there is no such kernel")
        require(m > 0 and dim > 0, "the sizes do not fit")
        if turn is None:
            require(slopes in (1, dim), "the sizes do not fit")
        else:
            require(dim == 2 and slopes == 3 and grid_lines is None, "these axes cannot turn")
            self.c.is_turned, (self.c.shear, self.c.skew) = True, turn
        if support == SQ_PATCH:
            require(width > 2 and (width - 2) % (dim + 1) == 0, "the features are not nodes")
        else:
            require(support in (SQ_POINT, SQ_BOX) and width == dim, "the features are not places")
        require(len(step) == (dim if support == SQ_BOX else 0), "only a box has sides, one an axis")
        require(dim <= SQ_BOX_DIM or (not step and table is None), "too many axes")
        self.arguments = (
            kernel, support, slopes, m, features, centre, scale, step, table, table_shape,
            grid_lines, turn,
        )
        self.c.kernel, self.c.support, self.c.slopes = kernel, support, slopes
        self.c.dim, self.c.width, self.c.m, self.c.padded = dim, width, m, padded
        self.c.features = reals(features, width * padded)
        self.c.centre, self.c.scale = reals(centre, dim), reals(scale, dim)
        for axis in range(len(step)):
            self.c.step[axis] = step[axis]
        if table is not None:
            self.c.table_size = table.shape[1]
            self.c.table = reals(table, (1 + slopes) * self.c.table_size)
            for axis in range(dim):
                self.c.table_shape[axis] = table_shape[axis]
                entries *= max(self.c.table_shape[axis], 0)
            require(0 < entries <= self.c.table_size, "the table is smaller than its shape")
        if grid_lines is not None:
            lines, line_start, line_of = grid_lines
            self.c.line_start = indices(line_start, dim + 1, 0, len(lines) + 1)
            self.c.grid_lines = reals(lines, self.c.line_start[dim])
            self.c.line_of = indices(line_of, m * dim, 0, len(lines))

    def __reduce__(self):
        return Correlations, self.arguments

    cdef int read_targets(self, tuple targets, sq_targets *out) except -1:
        support, rows, member_of, effects = targets
        out.n, out.are_points = len(rows), <int>support == SQ_POINT
        require(out.are_points or <int>support == self.c.support, "the supports differ")
        out.rows = reals(rows, out.n * (self.c.dim if out.are_points else self.c.width))
        out.member_of = NULL
        out.effects = NULL
        if member_of is not None:
            out.member_of = indices(member_of, out.n, -1, self.c.m)
            out.effects = reals(effects, self.c.m)
        return 0

    cdef int check_rows(self, double[:, ::1] A, Py_ssize_t begin, Py_ssize_t end) except -1:
        require(A.shape[0] == self.c.m and A.shape[1] >= self.c.padded, "the matrix does not fit")
        return require(0 <= begin <= end <= self.c.m, "the rows are out of range")

    def fill(self, double[:, ::1] A not None, Py_ssize_t begin, Py_ssize_t end):
        """Write the correlations of places [begin, end) into their rows, from the diagonal on."""
        cdef int status
        self.check_rows(A, begin, end)
        with nogil:
            status = run.fill(&self.c, &A[0, 0], A.shape[1], begin, end)
        succeeded(status)

    def fill_slopes(self, double[:, :, ::1] A not None, Py_ssize_t begin, Py_ssize_t end):
        """`fill` for the first layer, with a slope in each of the others."""
        cdef int status
        require(A.shape[0] == 1 + self.c.slopes, "expected a layer for each slope")
        require(A.shape[2] % SQ_PAD == 0, "expected padding")
        self.check_rows(A[0], begin, end)
        with nogil:
            status = run.fill_slopes(
                &self.c, &A[0, 0, 0], A.shape[2], A.shape[1] * A.shape[2], begin, end
            )
        succeeded(status)

    def contract(self, double[:, ::1] inverse not None, alpha, Py_ssize_t begin, Py_ssize_t end,
                 sums, products):
        """Add the share of places [begin, end) in the slopes of Q and in each dK alpha."""
        cdef int status
        cdef const double *weights = reals(alpha, self.c.padded)
        cdef double *out = output(sums, self.c.slopes)
        cdef double *moved = output(products, self.c.slopes * self.c.padded)
        self.check_rows(inverse, begin, end)
        with nogil:
            status = run.contract(
                &self.c, &inverse[0, 0], inverse.shape[1], weights, begin, end, out, moved
            )
        succeeded(status)

    def gram(self, tuple targets not None, out):
        """Write the (n, padded) correlations of the targets with the places."""
        cdef int status
        cdef sq_targets t
        self.read_targets(targets, &t)
        cdef double *matrix = output(out, t.n * self.c.padded)
        with nogil:
            status = run.gram(&self.c, &t, matrix)
        succeeded(status)

    def tabulate(self, Py_ssize_t stride, double[:, :, ::1] out not None):
        """Write the correlations and slopes of every `stride`-th place with those from it on."""
        cdef int status
        cdef Py_ssize_t rows = out.shape[1], length = out.shape[2]
        require(out.shape[0] == 1 + self.c.slopes, "expected a layer for each slope")
        require(stride >= 0 and stride % SQ_PAD == length % SQ_PAD == 0, "expected padding")
        require(length and (rows - 1) * stride + length <= self.c.padded, "too few places")
        with nogil:
            status = run.tabulate(&self.c, rows, stride, length, &out[0, 0, 0])
        succeeded(status)

    def diagonal(self, out):
        """Write the (padded,) correlation of each place with itself."""
        cdef double *entries = output(out, self.c.padded)
        with nogil:
            run.diagonal(&self.c, entries)

    def predict(self, tuple targets not None, alpha, means, packed=None, explained=None):
        """Write k' alpha for each row of alpha and, given the packed inverse factor, |L^-1 k|^2."""
        cdef int status, n_columns = len(alpha)
        cdef sq_targets t
        self.read_targets(targets, &t)
        require(n_columns > 0, "alpha is empty")
        cdef const double *weights = reals(alpha, n_columns * self.c.padded)
        cdef double *out = output(means, n_columns * t.n)
        cdef const double *factor = NULL
        cdef double *norms = NULL
        if packed is not None:
            factor = reals(packed, packed_size(self.c.m))
            norms = output(explained, t.n)
        with nogil:
            status = run.predict(&self.c, &t, n_columns, weights, factor, out, norms)
        succeeded(status)

    def regress(self, neighbors, responses, diagonal, columns, double min_pivot, *, means=None,
                explained=None, weights=None, sums=None, directions=None, information=None,
                own_column=None, tuple occasions=None):
        """Regress each response on its neighbours; see sq_local. False if a pivot is too small.

        The responses are targets, or the indices of places. `directions` asks for the gradient.
        `occasions` has the fields of sq_occasions after the first.
        """
        cdef int status
        cdef Py_ssize_t m = self.c.m, blocks = 1
        cdef sq_targets t
        cdef sq_local job
        cdef sq_occasions o
        job.occasions = NULL
        if occasions is not None:
            require(not isinstance(responses, tuple), "the responses must be occasions too")
            m = o.n = len(occasions[0])
            o.place, o.time = indices(occasions[0], m, 0, self.c.m), reals(occasions[1], m)
            o.lasting, o.moving_field, o.moving_place, o.unit, o.smooth, o.is_apart = occasions[2:]
            job.occasions = &o
        job.n, job.k = neighbors.shape
        job.neighbors = indices(neighbors, job.n * job.k, -1, m)
        job.responses = NULL
        job.targets = &t
        if isinstance(responses, tuple):
            self.read_targets(responses, &t)
            require(t.n == job.n, "expected neighbours for each target")
            require(sums is None, "only places have a density")
        else:
            job.responses = indices(responses, job.n, 0, m)
        job.diagonal, job.min_pivot = reals(diagonal, m), min_pivot
        job.has_own_column = own_column is not None
        if job.has_own_column:
            job.n_columns, job.columns = 1, reals(own_column, job.n * (job.k + 1))
        else:
            job.n_columns = len(columns)
            job.columns = reals(columns, job.n_columns * m)
        job.with_gradient, job.n_directions = directions is not None, 0
        if job.with_gradient:
            require(sums is not None, "a gradient needs sums")
            job.n_directions = len(directions)
            job.directions = reals(directions, job.n_directions * m)
            blocks += job.n_directions + self.c.slopes + SQ_TIME_SLOPES * (occasions is not None)
        job.means = optional_output(means, job.n_columns * job.n)
        job.explained = optional_output(explained, job.n)
        job.weights = optional_output(weights, job.n * job.k)
        job.sums = optional_output(sums, blocks * (1 + job.n_columns * job.n_columns))
        job.information = optional_output(information, (blocks - 1) * (blocks - 1))
        with nogil:
            status = run.regress(&self.c, &job)
        return succeeded(status)

    def regress_runs(self, neighbors, starts, tuple targets not None, diagonal, columns,
                     double min_pivot, means, explained=None):
        """`regress` for runs of points that share their neighbours; see sq_kernels."""
        cdef int status
        cdef sq_targets t
        cdef sq_local job
        self.read_targets(targets, &t)
        require(t.are_points and self.c.dim <= 3 and t.n < 1 << 30, "expected a block of points")
        job.n, job.k = neighbors.shape
        job.neighbors, job.targets = indices(neighbors, job.n * job.k, -1, self.c.m), &t
        cdef const int32_t *first = indices(starts, job.n + 1, 0, t.n + 1)
        job.diagonal, job.min_pivot = reals(diagonal, self.c.m), min_pivot
        job.n_columns = len(columns)
        job.columns = reals(columns, job.n_columns * self.c.m)
        job.means = output(means, job.n_columns * t.n)
        job.explained = optional_output(explained, t.n)
        with nogil:
            status = run.regress_runs(&self.c, &job, first)
        succeeded(status)


include "tiles.pxi"
