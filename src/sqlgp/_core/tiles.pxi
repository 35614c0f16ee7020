# Scoring by tiles, as part of kernels.pyx; see tiling.h, expand.h and leaves.h.


cdef Py_ssize_t whole(double x, Py_ssize_t low, Py_ssize_t end) except? -1:
    require(low <= x < end and x == <Py_ssize_t>x, "An index of the tiles is out of range.")
    return <Py_ssize_t>x


@cython.final
@cython.no_gc_clear
cdef class Tiling:
    """The tiles of some places. A chart is (origin, low, high, cell, radius); see sq_chart.

    With `saved`, which is as from `arrays`, the tiles are those.
    """

    cdef sq_tiling t
    cdef Correlations correlations

    def __cinit__(self, Correlations correlations not None, origin, low, high, cell, double radius,
                  Py_ssize_t shared_by=0, tuple saved=None):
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
        if saved is not None:
            self.restore(saved[0], saved[1])
            return
        with nogil:
            status = sq_make_tiling(&self.t)
        succeeded(status)

    cdef int restore(self, const double[:, ::1] rows, const double[::1] near) except -1:
        cdef Py_ssize_t i, a, n = rows.shape[0], m = self.t.c.m
        cdef sq_tile *tile
        cdef sq_fork *fork
        require(0 < n < 1 << 30 and rows.shape[1] == 9, "The tiles have the wrong shape.")
        self.t.n_tiles, self.t.n_near = n, near.shape[0]
        succeeded(sq_blank_tiling(&self.t))
        for i in range(self.t.n_near):
            self.t.near[i] = whole(near[i], 0, m)
        for i in range(n):
            tile, fork = self.t.tiles + i, self.t.forks + i
            for a in range(self.t.chart.axes):
                tile.low[a], tile.high[a] = rows[i, a], rows[i, 2 + a]
                require(-1e300 < tile.low[a] < tile.high[a] < 1e300, "A tile is empty.")
            fork.child, fork.split, tile.n = i, NAN, whole(rows[i, 7], 0, m + 1)
            if rows[i, 4] != i:  # children follow their parent, so every descent ends
                fork.child, fork.split = whole(rows[i, 4], i + 1, n - 1), rows[i, 6]
                fork.axis = whole(rows[i, 5], 0, self.t.chart.axes)
                require(-1e300 < fork.split < 1e300, "A tile splits nowhere.")
            elif not self.t.shared_by:
                tile.first = whole(rows[i, 8], 0, self.t.n_near - tile.n + 1)
                self.t.most_near = max(self.t.most_near, tile.n)
        return 0

    def arrays(self):
        """A row for each tile, and the leaves' near places.

        A row is two lows, two highs, the first child, axis and split, and the number of near places
        with where they start. A leaf is its own child.
        """
        cdef Py_ssize_t i, j, a, at = 0
        cdef double[:, ::1] rows = np.zeros((self.t.n_tiles, 9))
        cdef double[::1] near = np.empty(0 if self.t.shared_by else self.t.n_near)
        cdef sq_tile *tile
        for i in range(self.t.n_tiles):
            tile = self.t.tiles + i
            for a in range(2):
                rows[i, a], rows[i, 2 + a] = tile.low[a], tile.high[a]
            rows[i, 4], rows[i, 7] = self.t.forks[i].child, tile.n
            if self.t.forks[i].child != i:
                rows[i, 5], rows[i, 6] = self.t.forks[i].axis, self.t.forks[i].split
            elif not self.t.shared_by:
                require(at + tile.n <= near.shape[0], "the leaves' lists overlap")
                for j in range(tile.n):
                    near[at + j] = self.t.near[tile.first + j]
                rows[i, 8], at = at, at + tile.n
        return np.asarray(rows), np.array(near[:at])

    def evaluate(self, locations, orders, coefficients):
        """Each point's leaf as from `find`, and the values of sq_evaluate_leaves."""
        cdef Py_ssize_t n = len(locations), axes = self.t.chart.axes, n_tiles = self.t.n_tiles
        cdef int q = coefficients.shape[1], most = coefficients.shape[2]
        require(most <= SQ_MOST_ORDER, "there is no such order")
        charted, leaves, values = np.empty(2 * n), np.empty(n, np.int32), np.empty((q, n))
        cdef const double *rows = reals(locations, n * axes)
        cdef const int32_t *order = indices(orders, n_tiles, -1, most + 1)
        cdef const double *terms = reals(coefficients, n_tiles * q * most * (most if axes > 1 else 1))
        cdef double *at = output(charted, 2 * n)
        cdef int32_t *leaf = index_output(leaves, n)
        cdef double *out = output(values, q * n)
        with nogil:
            sq_find_leaves(&self.t, rows, n, at, leaf)
            sq_evaluate_leaves(&self.t, at, leaf, n, order, terms, q, most, out)
        return leaves, values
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
    cdef tuple kept  # keeps the arrays alive
    cdef bytearray stage  # of each tile
    cdef Py_ssize_t n_open

    def __cinit__(self, Tiling tiling not None, int order, columns, rounding, double most_bytes,
                  effects=None, double nugget=0):
        cdef const sq_correlations *c = tiling.t.c
        require(not tiling.t.shared_by, "the tiling has no lists of near places")
        self.tiling, self.kept, self.e.tiling = tiling, (columns, effects), &tiling.t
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

    def arrays(self):
        """The order, each tile's number of terms or -1 if it has no block, and the blocks."""
        cdef sq_tiling *t = &self.tiling.t
        cdef Py_ssize_t i, size, at = 0
        cdef double[::1] terms = np.full(t.n_tiles, -1.0)
        cdef double[::1] blocks = np.empty(self.nbytes // 8 - 3 * t.n_tiles)
        for i in range(t.n_tiles):
            if self.e.made[i] != NULL:
                terms[i] = self.e.made[i][SQ_N_TERMS]
                size = sq_leaf_size(&self.e, t.tiles[i].n, <Py_ssize_t>terms[i])
                memcpy(&blocks[at], self.e.made[i], 8 * size)
                at += size
        return self.e.order[0], np.asarray(terms), np.asarray(blocks)

    def restore(self, terms, blocks):
        """Take the leaves from the last two of `arrays`, instead of making them."""
        cdef sq_tiling *t = &self.tiling.t
        cdef Py_ssize_t i, n, size, at = 0, total = len(blocks)
        cdef const double *counts = reals(terms, t.n_tiles)
        cdef const double *numbers = reals(blocks, total)
        require(self.stage[0] == 1, "the leaves are being made")
        self.stage[0], self.e.is_borrowed, self.kept = 2, True, (self.kept, blocks)
        for i in range(t.n_tiles):
            n = whole(counts[i], -1, self.e.order[0] * self.e.order[1] + 1)
            if n >= 0:
                size = sq_leaf_size(&self.e, t.tiles[i].n, n)
                require(t.forks[i].child == i, "A tile that is no leaf has a block.")
                require(at + size <= total, "The leaves' blocks are cut short.")
                require(numbers[at + SQ_N_TERMS] == n, "A leaf's block is out of step.")
                self.e.made[i], at = <double *>numbers + at, at + size
        require(at == total, "The leaves' blocks are too long.")
        self.n_open = 0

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
