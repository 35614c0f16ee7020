# Scoring by tiles, as part of kernels.pyx; see tiling.h, expand.h and leaves.h.


@cython.final
@cython.no_gc_clear
cdef class Tiling:
    """The tiles of some places. A chart is (origin, low, high, cell, radius); see sq_chart."""

    cdef sq_tiling t
    cdef Correlations correlations

    def __cinit__(self, Correlations correlations not None, origin, low, high, cell, double radius,
                  Py_ssize_t shared_by=0):
        cdef int axis, status, axes = len(origin)
        cdef const sq_correlations *c = &correlations.c
        require(axes == 2 and c.dim == 3 if radius else 1 <= axes == c.dim <= 2, "too many axes")
        require(c.width <= 4 * 96 and c.m < 1 << 26, "too many nodes or places")
        require(not radius or c.support != SQ_BOX, "a box is flat")
        self.correlations, self.t.c, self.t.shared_by = correlations, c, max(shared_by, 0)
        self.t.chart.axes, self.t.chart.radius = axes, radius
        for axis in range(axes):
            require(-1e300 < low[axis] < high[axis] < 1e300 and cell[axis] >= 0, "no root")
            require(radius or origin[axis] == c.centre[axis], "a flat chart starts at the centre")
            self.t.chart.origin[axis], self.t.chart.cell[axis] = origin[axis], cell[axis]
            self.t.chart.low[axis], self.t.chart.high[axis] = low[axis], high[axis]
        with nogil:
            status = sq_make_tiling(&self.t)
        succeeded(status)

    def __dealloc__(self):
        sq_free_tiling(&self.t)

    def __len__(self):
        return self.t.n_tiles

    def tile(self, int32_t index):
        """Its corners on the chart, the number of its near places, and its children, if any."""
        require(0 <= index < self.t.n_tiles, "there is no such tile")
        cdef sq_tile *tile = self.t.tiles + index
        cdef int32_t child = self.t.forks[index].child
        return tile.low, tile.high, tile.n, () if child == index else (child, child + 1)

    def find(self, locations, out):
        """Write the leaf of each point in the user's coordinates, or len(self) if it has none."""
        cdef Py_ssize_t n = len(out)
        cdef const double *rows = reals(locations, n * self.t.chart.axes)
        cdef int32_t *leaves = index_output(out, n)
        with nogil:
            sq_find_leaves(&self.t, rows, n, NULL, leaves)

    def centres(self, tiles, out):
        """Write the centre of each tile, in the user's coordinates."""
        cdef Py_ssize_t i, a, n = len(tiles), axes = self.t.chart.axes
        cdef const int32_t *listed = indices(tiles, n, 0, self.t.n_tiles)
        cdef double *rows = output(out, n * axes)
        cdef sq_tile *tile
        for i in range(n):
            tile = self.t.tiles + listed[i]
            for a in range(axes):
                rows[i * axes + a] = self.t.chart.origin[a] + (tile.low[a] + tile.high[a]) / 2

    @property
    def nbytes(self):
        each = sizeof(sq_tile) + sizeof(sq_fork)
        lists = 4 * self.t.n_near + 32 * self.t.n_nodes * self.t.c.m
        return self.t.n_tiles * each + (0 if self.t.shared_by else lists)


@cython.final
@cython.no_gc_clear
cdef class Expansion:
    """See sq_expansion. With `effects` it is quadratic, and needs an inverse until it is made."""

    cdef sq_expansion e
    cdef Tiling tiling
    cdef tuple arrays
    cdef bytearray stage  # of each tile
    cdef Py_ssize_t n_open

    def __cinit__(self, Tiling tiling not None, int order, columns, rounding, double most_bytes,
                  effects=None, double nugget=0):
        cdef const sq_correlations *c = tiling.t.c
        require(not tiling.t.shared_by, "the tiling has no lists of near places")
        self.tiling, self.arrays, self.e.tiling = tiling, (columns, effects), &tiling.t
        self.e.n_columns, self.e.is_quadratic = len(columns), effects is not None
        require(self.e.is_quadratic or self.e.n_columns == 1, "expected one column")
        self.e.columns = reals(columns, self.e.n_columns * c.padded)
        if effects is not None:
            self.e.effects = reals(effects, c.m)
        require(4 <= order <= (20 if tiling.t.chart.axes == 2 else 24), "there is no such order")
        self.e.order[0], self.e.nugget, self.e.rounding = order, nugget, rounding
        succeeded(sq_make_expansion(&self.e, most_bytes))
        self.stage, self.n_open = bytearray(tiling.t.n_tiles), 1
        self.stage[0] = 1

    def __dealloc__(self):
        sq_free_expansion(&self.e)

    @property
    def most_terms(self):
        return self.e.most_terms

    @property
    def coarse_share(self):
        """The share of the leaves that inherited too much error."""
        cdef Py_ssize_t i, count = 0
        for i in range(self.e.tiling.n_tiles):
            count += self.e.is_coarse[i]
        return 2.0 * count / (self.e.tiling.n_tiles + 1)

    def expand(self, int32_t index, bint to_leaves, inverse=None):
        """Make the children of the root or of a child, or all below it. Returns those to follow."""
        cdef int status
        children = self.tiling.tile(index)[3]
        require(self.stage[index] == 1 and self.e.most_terms >= 0, "that tile is not next")
        if self.e.is_quadratic:
            self.e.inverse = reals(inverse, packed_size(self.e.tiling.c.m))
        self.stage[index] = 2
        with nogil:
            status = run.expand(&self.e, index, to_leaves)
        succeeded(status)
        children = () if to_leaves else children
        for child in children:
            self.stage[child] = 1
        self.n_open += len(children) - 1
        return children

    @property
    def nbytes(self):
        cdef sq_tiling *t = &self.tiling.t
        cdef Py_ssize_t i, size = 3 * t.n_tiles
        require(not self.n_open, "the leaves are not all made")
        for i in range(t.n_tiles):
            if self.e.made[i] != NULL:
                size += sq_leaf_size(&self.e, t.tiles[i].n, <Py_ssize_t>self.e.made[i][SQ_N_TERMS])
        return 8 * size

    def score(self, locations, tuple targets not None, means, Expansion rest=None, explained=None):
        """As `Correlations.predict`, at points that are `locations` in the user's coordinates.

        Where the leaves cannot vouch for the first mean, or for the rest, that mean or `explained`
        is NaN. Returns how often.
        """
        cdef int status, n_columns = 1
        cdef ptrdiff_t unanswered
        cdef sq_targets t
        cdef const sq_expansion *other = NULL
        cdef double *norms = NULL
        self.tiling.correlations.read_targets(targets, &t)
        require(t.are_points and t.n < 1 << 30, "expected a block of points")
        require(not (self.n_open or self.e.is_quadratic), "expected the leaves of a mean")
        if rest is not None:
            require(rest.e.is_quadratic and not rest.n_open, "expected the leaves of a variance")
            require(rest.tiling is self.tiling, "the tilings differ")
            other, norms, n_columns = &rest.e, output(explained, t.n), 1 + rest.e.n_columns
        cdef const double *rows = reals(locations, t.n * self.e.tiling.chart.axes)
        cdef double *out = output(means, n_columns * t.n)
        with nogil:
            status = run.score(&self.e, other, rows, &t, out, norms, &unanswered)
        succeeded(status)
        return unanswered


def invert(Py_ssize_t m, packed, Py_ssize_t block, inverse):
    """Write one block of PANEL columns of W' W, for a packed W, into an array of the same size."""
    cdef const double *factor = reals(packed, packed_size(m))
    cdef double *out = output(inverse, packed_size(m))
    require(0 <= block * SQ_PANEL < m, "there is no such block")
    with nogil:
        run.invert(m, factor, block, out)
