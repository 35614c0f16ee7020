/* Making the polynomials of a tiling's leaves, from the root down.
 *
 * Split a point's correlations k into those with the near places, n, and the far ones, f. With M
 * the inverse covariance of the places,
 *     k' column = n' column + c(x),      k' M k = n' M n + 2 n' u(x) + v(x),
 * where c = f' column, u = M f and v = f' M f are smooth over the tile. A tile holds each as a row
 * of values at Chebyshev nodes. A child interpolates its parent's rows, and then adds the places
 * that have become far.
 *
 * Each row also has the values at a few probes. What interpolation misses there, summed from the
 * root, tells a leaf how far it can be trusted. */
#ifndef SQ_EXPAND_H
#define SQ_EXPAND_H

#include "leaves.h"
#include "predict.h"

/* In prior standard deviations: what a leaf's mean may drop, and its whole error at most. */
#define MEAN_DROPPED 1e-9
#define MEAN_ERROR 5e-8
/* A variance's error at most, relative to it: three quarters of what 1e-4 of its root allows. */
#define VARIANCE_ERROR 1.5e-4
#define BETWEEN_PROBES 3.0 /* by how much an error is taken to exceed the probes' worst */

enum { LD = 32, SPARE_ROWS = TILE_QUERIES + 1, OVERRUN = 4 /* of a row of 4 probes */ };

/* The inverse is kept as blocks of SQ_PANEL columns, each row after row from its diagonal on. */
INLINE ptrdiff_t inverse_column(ptrdiff_t m, ptrdiff_t j)
{
    ptrdiff_t panels = (m + SQ_PANEL - 1) / SQ_PANEL, p = j / SQ_PANEL;
    return (p * panels - p * (p + 1) / 2) * SQ_PANEL * SQ_PANEL + j % SQ_PANEL;
}

INLINE double inverse_entry(const sq_expansion *e, ptrdiff_t i, ptrdiff_t j)
{
    return e->inverse[inverse_column(e->tiling->c->m, MIN(i, j)) + (i + j - MIN(i, j)) * SQ_PANEL];
}

static void invert(ptrdiff_t m, const double *packed, ptrdiff_t block, double *inverse)
{
    ptrdiff_t panels = (m + SQ_PANEL - 1) / SQ_PANEL, first = block * SQ_PANEL;
    vec turned[SQ_PANEL * PANEL] ALIGNED, *out = (vec *)(inverse + inverse_column(m, first));

    for (ptrdiff_t p = block; p < panels; p++) {
        const double *columns = (const double *)panel_at(packed, p, 0);
        for (int j = 0; j < SQ_PANEL; j++)
            for (int r = 0; r < SQ_PANEL; r++)
                ((double *)turned)[r * SQ_PANEL + j] = columns[(first + j) * SQ_PANEL + r];
        for (ptrdiff_t i = first; i < (p + 1) * SQ_PANEL; i += TILE_QUERIES)
            for (int r = 0; r < PANEL; r += 3)
                multiply_tile(turned + r, columns + i * SQ_PANEL, SQ_PANEL, SQ_PANEL, i < p * SQ_PANEL,
                              out + i * PANEL + r, PANEL);
    }
}

/* C = A B, with A[i][k] at A[i * down + k * across]. Rows of B are read, and those of C written, in
 * whole vectors: so the last is overrun by up to LANES - 1 entries. */
INLINE void product_in_blocks(const int tall, const int wide, int rows, int depth, int columns, const double *A,
                              ptrdiff_t down, ptrdiff_t across, const double *B, ptrdiff_t ldb, double *C,
                              ptrdiff_t ldc)
{
    for (int i = 0; i < rows; i += tall) {
        for (int j = (columns - 1) / LANES * LANES - (wide - 1) * LANES; j >= 0; j -= wide * LANES) {
            vec sum[6][2] = {{{0}}};
            for (int k = 0; k < depth; k++)
                UNROLLED(u, tall) UNROLLED(r, wide)
                    sum[u][r] += A[MIN(i + u, rows - 1) * down + k * across] * ((const vec *)(B + k * ldb + j))[r];
            UNROLLED(u, tall) UNROLLED(r, wide) if (i + u < rows) ((vec *)(C + (i + u) * ldc + j))[r] = sum[u][r];
        }
    }
}

INLINE void small_product(int rows, int depth, int columns, const double *A, ptrdiff_t down, ptrdiff_t across,
                          const double *B, ptrdiff_t ldb, double *C, ptrdiff_t ldc)
{
    int is_pair = LANES < columns && columns <= 2 * LANES;

    if (is_pair && rows <= 4)
        product_in_blocks(4, 2, rows, depth, columns, A, down, across, B, ldb, C, ldc);
    else if (is_pair && rows == 10)
        product_in_blocks(5, 2, rows, depth, columns, A, down, across, B, ldb, C, ldc);
    else if (is_pair)
        product_in_blocks(6, 2, rows, depth, columns, A, down, across, B, ldb, C, ldc);
    else if (rows <= 4)
        product_in_blocks(4, 1, rows, depth, columns, A, down, across, B, ldb, C, ldc);
    else
        product_in_blocks(6, 1, rows, depth, columns, A, down, across, B, ldb, C, ldc);
}

/* Applies a [node][result] matrix with n results along each axis of a row of values. */
INLINE void transform(const sq_expansion *e, const double (*matrix)[LD], int n, const double *values,
                      double *out)
{
    double half[SQ_MOST_ORDER * LD] ALIGNED;
    int p = e->order[0];

    if (e->order[1] == 1) {
        small_product(1, p, n, values, 0, 1, matrix[0], LD, out, 0);
    } else {
        small_product(n, p, p, matrix[0], 1, LD, values, p, half, LD);
        small_product(n, p, n, half, LD, 1, matrix[0], LD, out, n);
    }
}

/* A tile while it is made. Its rows are each column's c, then v, then each listed place's u. */
typedef struct {
    const sq_expansion *e;
    const sq_tile *tile;
    int n_nodes, n_probes, width, n_smooth; /* a row is nodes, probes and padding */
    ptrdiff_t n_listed;
    double *rows, *errors;
    int32_t *places; /* the near ones, then those that have become far */
    vec *positions;  /* (3, width) */
    vec *k;          /* [panel][DEPTH][SQ_PANEL] */
    vec *at_probes;  /* (n, 16) the near places' correlations */
} making;

/* Rows start on a cache line within their allocation. */
INLINE ptrdiff_t lead_of(const double *raw) { return (ptrdiff_t)(-(uintptr_t)raw % 64 / sizeof(double)); }

INLINE double *row_at(const making *w, ptrdiff_t i) { return w->rows + i * w->width; }
INLINE double *u_of(const making *w, ptrdiff_t i) { return row_at(w, w->n_smooth + i); }

static void place_nodes(making *w)
{
    const sq_expansion *e = w->e;
    double lines[2][SQ_MOST_ORDER], *out = (double *)w->positions;

    memset(out, 0, 3 * (size_t)w->width * sizeof(double));
    for (int probing = 0; probing < 2; probing++, out += w->n_nodes) {
        int n = probing ? 4 : e->order[0];
        for (int a = 0; a < 2; a++)
            for (int i = 0; i < n; i++)
                lines[a][i] = w->tile->low[a] + (w->tile->high[a] - w->tile->low[a])
                                                    * (1 + (probing ? e->probes : e->abscissae)[i]) / 2;
        sq_place_lattice(e->tiling, lines[0], n, lines[1], e->order[1] > 1 ? n : 1, out, w->width);
    }
}

/* Lists the places, and gives each row its parent's values. */
static void inherit(making *w)
{
    const sq_expansion *e = w->e;
    const sq_tiling *t = e->tiling;
    const sq_tile *tile = w->tile, *parent = t->tiles + tile->parent;
    const double *above = parent->n < t->c->m ? e->made[tile->parent] : NULL;
    int p = e->order[0], axis = t->forks[tile->parent].axis;
    double T[SQ_MOST_ORDER][LD] = {{0}}, R[SQ_MOST_ORDER][LD] = {{0}};

    for (int i = 0; above && i < p; i++) {
        double offset = tile->low[axis] - parent->low[axis]
                        + (tile->high[axis] - tile->low[axis]) * (1 + e->abscissae[i]) / 2;
        T[0][i] = 1;
        T[1][i] = 2 * offset / (parent->high[axis] - parent->low[axis]) - 1;
    }
    for (int k = 2; above && k < p; k++)
        for (int i = 0; i < p; i++)
            T[k][i] = 2 * T[1][i] * T[k - 1][i] - T[k - 2][i];
    if (above)
        small_product(p, p, p, e->cosines[0], LD, 1, T[0], LD, R[0], LD);

    for (ptrdiff_t i = -w->n_smooth, near = 0, far = tile->n; i < parent->n; i++) {
        ptrdiff_t listed = i;
        if (i >= 0) {
            int32_t place = t->near[parent->first + i];
            listed = near < tile->n && t->near[tile->first + near] == place ? near++ : far++;
            w->places[listed] = place;
        }
        if (!above || (i >= 0 && !e->is_quadratic))
            continue;
        const double *values = above + lead_of(above) + (w->n_smooth + i) * w->width;
        double *row = u_of(w, listed);
        if (axis == 0)
            small_product(e->order[1], p, p, values, p, 1, R[0], LD, row, p);
        else
            small_product(p, p, p, R[0], 1, LD, values, p, row, p);
        transform(e, e->at_probes, 4, row, row + w->n_nodes);
    }
}

/* Adds the sum over these places of k times a column's entry or, without one, twice the place's u. */
static void add_products(const making *w, ptrdiff_t first, int count, const double *column, vec *sum)
{
    for (int v = 0; v < w->width / LANES; v += 3) {
        const vec *k = w->k + v / PANEL * DEPTH * PANEL + v % PANEL;
        vec added[3] = {{0}};
        for (int j = 0; column && j < count; j++)
            UNROLLED(r, 3) added[r] += k[j * PANEL + r] * column[w->places[first + j]];
        for (int j = 0; !column && j < count; j++)
            UNROLLED(r, 3) added[r] += k[j * PANEL + r] * ((vec *)u_of(w, first + j))[v + r];
        UNROLLED(r, 3) sum[v + r] += added[r] * (column ? 1.0 : 2.0);
    }
}

/* Makes the listed places [first, first + count) far. They are the last that are still near. */
static void shed(making *w, ptrdiff_t first, int count)
{
    const sq_expansion *e = w->e;
    const int32_t *leaving = w->places + first;
    ptrdiff_t m = e->tiling->c->m, vectors = w->width / LANES, offsets[DEPTH];
    double M[TILE_QUERIES * DEPTH];

    for (int v = 0; v < vectors; v++) {
        vec x[3], *k = w->k + v / PANEL * DEPTH * PANEL + v % PANEL;
        UNROLLED(a, 3) x[a] = w->positions[a * vectors + v];
        if (v * LANES < w->n_nodes + w->n_probes)
            correlate_listed(e->tiling, x, leaving, count, k, PANEL);
        else
            for (int j = 0; j < count; j++)
                k[j * PANEL] = splat(0);
    }
    for (int column = 0; column < e->n_columns; column++)
        add_products(w, first, count, e->columns + column * e->tiling->c->padded, (vec *)row_at(w, column));
    if (!e->is_quadratic)
        return;

    /* v gains 2 k' u + k' M k. That is 2 k' u once the u of those that leave has gained the lower
     * half of M k, which is all that they are still needed for. */
    for (int j = 0; j < count; j++)
        offsets[j] = inverse_column(m, leaving[j]);
    for (ptrdiff_t i = 0; i < first + count; i += TILE_QUERIES) {
        int depth = i < first ? count : (int)MIN(i + TILE_QUERIES - first, count);
        for (int q = 0; q < TILE_QUERIES; q++) {
            ptrdiff_t row = MIN(i + q, first + count - 1), place = w->places[row];
            const double *own = e->inverse + inverse_column(m, place), *across = e->inverse + place * SQ_PANEL;
            int j = 0, end = row < first ? count : (int)(row - first) + 1;
            double *entries = M + q * DEPTH;
            for (; j < end && leaving[j] < place; j++) /* they are in ascending order */
                entries[j] = across[offsets[j]];
            for (; j < end; j++)
                entries[j] = own[(ptrdiff_t)leaving[j] * SQ_PANEL];
            for (; j < depth; j++)
                entries[j] = 0;
            if (row >= first)
                entries[end - 1] /= 2;
        }
        for (int v = 0; v < vectors; v += 3)
            multiply_tile(w->k + v / PANEL * DEPTH * PANEL + v % PANEL, M, DEPTH, depth, 1,
                          (vec *)u_of(w, i) + v, vectors);
    }
    add_products(w, first, count, NULL, (vec *)row_at(w, e->n_columns));
}

static void correlate_probes(making *w)
{
    for (int first = 0; first < w->n_probes; first += LANES) {
        vec x[3];
        UNROLLED(a, 3) x[a] = *(const vec *)((double *)w->positions + a * w->width + w->n_nodes + first);
        correlate_listed(w->e->tiling, x, w->places, w->tile->n, w->at_probes + first / LANES, 16 / LANES);
    }
}

/* Adds what interpolation misses at the probes to the tile's errors. */
static void probe(making *w)
{
    const sq_expansion *e = w->e;
    double found[16 + LANES], sum[16] = {0}, worst[2] = {0, 0}, unseen = 0;

    for (ptrdiff_t i = -w->n_smooth; i < e->is_quadratic * w->tile->n; i++) {
        const double *row = u_of(w, i);
        double largest = 0, nearest = 0;
        transform(e, e->at_probes, 4, row, found);
        for (int r = 0; r < w->n_probes; r++) {
            double miss = found[r] - row[w->n_nodes + r], k = i < 0 ? 0.5 : ((double *)w->at_probes)[16 * i + r];
            largest = MAX(largest, fabs(miss));
            nearest = MAX(nearest, k);
            sum[r] += i + w->n_smooth < e->n_columns ? 0 : 2 * k * miss;
        }
        if (i + w->n_smooth < e->n_columns)
            worst[0] = MAX(worst[0], largest);
        if (i >= 0) /* a correlation may peak between the probes */
            unseen = MAX(unseen, 2 * (1 - nearest) * largest);
    }
    for (int r = 0; r < w->n_probes; r++)
        worst[1] = MAX(worst[1], fabs(sum[r]) + unseen);
    UNROLLED(a, 2) w->errors[a] += BETWEEN_PROBES * worst[a];
}

/* Measures the near correlations from those at one probe, `centre`. That leaves in u the kriging
 * weights and in v the explained variance, both far smoother than their parts. Returns the least
 * variance that a point there can have. */
static double recentre(making *w, int at, double *centre)
{
    const sq_expansion *e = w->e;
    double *v = row_at(w, e->n_columns), least = INFINITY;
    ptrdiff_t n = w->tile->n, used = w->n_nodes + w->n_probes;

    for (ptrdiff_t i = 0; i < n; i++)
        centre[i] = ((double *)w->at_probes)[16 * i + at];
    for (ptrdiff_t i = 0; i < n; i++) {
        double *u = u_of(w, i), moved = 0;
        for (ptrdiff_t j = 0; j < n; j++)
            moved += inverse_entry(e, w->places[i], w->places[j]) * centre[j];
        for (ptrdiff_t x = 0; x < used; x += LANES) {
            *(vec *)(v + x) += centre[i] * (2.0 * *(vec *)(u + x) + moved);
            *(vec *)(u + x) += moved;
        }
        for (int column = 0; column < e->n_columns; column++)
            for (ptrdiff_t x = 0; x < used; x += LANES)
                *(vec *)(row_at(w, column) + x) += centre[i] * e->columns[column * e->tiling->c->padded + w->places[i]];
        double effect = e->tiling->n_nodes > 1 ? e->effects[w->places[i]] : e->nugget;
        double shared = 2 * u[w->n_nodes + at] + effect * inverse_entry(e, w->places[i], w->places[i]);
        least = fmin(least, e->tiling->n_nodes > 1 ? effect * (1 - shared) : effect);
    }
    return 1 - v[w->n_nodes + at] + fmin(least, e->nugget);
}

/* Turns each row into coefficients, and returns how many terms must stay for those dropped to add
 * up to at most `allowed`, for the columns and for the quadratic form. Adds them to the errors. */
static int truncate_rows(making *w, const double *centre, const double *allowed)
{
    const sq_expansion *e = w->e;
    double sizes[2][SQ_MOST_TERMS + LANES] = {{0}}, coefficients[SQ_MOST_TERMS + LANES], dropped[2] = {0, 0};
    int n = w->n_nodes, p = e->order[0];

    for (ptrdiff_t i = -w->n_smooth; i < e->is_quadratic * w->tile->n; i++) {
        double factor = 1, *size = sizes[i + w->n_smooth >= e->n_columns];
        if (i >= 0) { /* twice the most that the place's term can be */
            double most = 1 - centre[i];
            for (int r = 0; r < w->n_probes; r++)
                most = fmax(most, centre[i] - ((double *)w->at_probes)[16 * i + r]);
            factor = 2 * (most + (e->tiling->n_nodes > 1 ? e->effects[w->places[i]] : 0));
        }
        transform(e, e->cosines, p, u_of(w, i), coefficients);
        memcpy(u_of(w, i), coefficients, (size_t)n * sizeof(double));
        for (int x = 0; x < n; x++)
            size[x] += factor * fabs(coefficients[x]);
    }
    for (; n > 0; n--) {
        int at = e->terms[n - 1][1] * p + e->terms[n - 1][0];
        if (n <= e->most_terms && (dropped[0] + sizes[0][at] > allowed[0] || dropped[1] + sizes[1][at] > allowed[1]))
            break;
        UNROLLED(a, 2) dropped[a] += sizes[a][at];
    }
    UNROLLED(a, 2) w->errors[a] += dropped[a];
    return n;
}

/* Makes the leaf's block, as tiling.h lays it out, unless it would be of no use. */
static int finish_leaf(making *w, int32_t index)
{
    const sq_expansion *e = w->e;
    ptrdiff_t n = w->tile->n, padded = e->tiling->c->padded;
    double allowed[2] = {MEAN_DROPPED, 0}, *centre = (double *)(w->at_probes + n * 16 / LANES);

    e->is_coarse[index] = w->errors[0] > MEAN_ERROR - MEAN_DROPPED;
    if (e->is_quadratic) {
        double typical = fmax(recentre(w, w->n_probes > 4 ? 5 : 1, centre), 0);
        /* The variance dips at a point that was observed, but hardly within a cell. */
        double least = typical / (e->tiling->n_nodes > 1 ? 10 : 100);
        allowed[0] = VARIANCE_ERROR / 20 * sqrt(least);
        allowed[1] = VARIANCE_ERROR / 2 * least;
        e->is_coarse[index] = w->errors[1] > VARIANCE_ERROR * typical / 4;
    }
    ptrdiff_t n_terms = truncate_rows(w, centre, allowed), length = n_terms + n;
    if (!e->is_quadratic && !(w->errors[0] <= MEAN_ERROR))
        return SQ_OK;
    double *block = e->made[index] = calloc((size_t)sq_leaf_size(e, n, n_terms), sizeof(double));
    if (!block)
        return SQ_NO_MEMORY;

    /* A column's error d moves a variance V by at most 2 d sqrt(V). */
    double by_columns = 2 * e->n_columns * w->errors[0] / (0.2 * VARIANCE_ERROR);
    block[SQ_N_TERMS] = (double)n_terms;
    block[SQ_LEAST_VARIANCE] = w->errors[1] / (0.8 * VARIANCE_ERROR) + by_columns * by_columns;
    double *weights = block + SQ_LEAF_HEAD + e->is_quadratic * n;
    memcpy(block + SQ_LEAF_HEAD, centre, (size_t)(e->is_quadratic * n) * sizeof(double));
    for (ptrdiff_t f = 0, step = e->is_quadratic ? 4 : 1; f < w->n_smooth + e->is_quadratic * n; f++) {
        double *to = weights + f / 4 * 4 * length + f % 4, factor = f < w->n_smooth ? 1 : 2;
        for (ptrdiff_t i = 0; i < n_terms; i++)
            to[i * step] = factor * row_at(w, f)[e->terms[i][1] * e->order[0] + e->terms[i][0]];
        for (ptrdiff_t j = 0; f != e->n_columns && j < n; j++)
            to[(n_terms + j) * step] = f < e->n_columns ? e->columns[f * padded + w->places[j]]
                                                        : inverse_entry(e, w->places[f - w->n_smooth], w->places[j]);
    }
    return SQ_OK;
}

static int make_tile(const sq_expansion *e, int32_t index)
{
    const sq_tiling *t = e->tiling;
    const sq_tile *tile = t->tiles + index;
    making w = {e, tile, e->order[0] * e->order[1], e->order[1] > 1 ? 16 : 4, .errors = e->errors[index],
                .n_smooth = e->n_columns + e->is_quadratic, .n_listed = t->tiles[tile->parent].n};
    int is_leaf = t->forks[index].child == index, status = SQ_OK;

    UNROLLED(a, 2) w.errors[a] = index ? e->errors[tile->parent][a] : e->rounding[a];
    if (tile->n == t->c->m && !is_leaf) /* every row is still 0 */
        return SQ_OK;
    w.width = (w.n_nodes + w.n_probes + OVERRUN + SQ_PANEL - 1) / SQ_PANEL * SQ_PANEL;
    ptrdiff_t vectors = w.width / LANES, n_rows = w.n_smooth + e->is_quadratic * w.n_listed + SPARE_ROWS;
    void *block;
    w.positions = allocate((3 + DEPTH) * vectors + (17 * tile->n + w.n_listed) / LANES + 2, &block);
    double *raw = calloc((size_t)(n_rows * w.width + 8), sizeof(double));
    if (!w.positions || !raw) {
        free(block);
        free(raw);
        return SQ_NO_MEMORY;
    }
    ptrdiff_t lead = lead_of(raw);
    w.rows = raw + lead;
    w.k = w.positions + 3 * vectors;
    w.at_probes = w.k + DEPTH * vectors;
    w.places = (int32_t *)((double *)w.at_probes + 17 * tile->n);

    place_nodes(&w);
    inherit(&w);
    for (ptrdiff_t end = w.n_listed, count; end > tile->n; end -= count) {
        count = MIN(end - tile->n, DEPTH);
        shed(&w, end - count, (int)count);
    }
    if (e->is_quadratic)
        correlate_probes(&w);
    if (tile->n < w.n_listed)
        probe(&w);
    if (is_leaf) {
        status = finish_leaf(&w, index);
        free(raw);
    } else {
        size_t bytes = (size_t)((w.n_smooth + e->is_quadratic * tile->n) * w.width) * sizeof(double);
        double *kept = realloc(raw, bytes + 64);
        e->made[index] = kept = kept ? kept : raw;
        if (lead_of(kept) != lead)
            memmove(kept + lead_of(kept), kept + lead, bytes);
    }
    free(block);
    return status;
}

static int expand(const sq_expansion *e, int32_t index, int to_leaves)
{
    int32_t child = e->tiling->forks[index].child;
    int status = index ? SQ_OK : make_tile(e, 0);

    if (child == index)
        return status;
    for (int upper = 0; upper < 2 && !status; upper++) {
        status = make_tile(e, child + upper);
        if (to_leaves && !status)
            status = expand(e, child + upper, 1);
    }
    free(e->made[index]);
    e->made[index] = NULL;
    return status;
}

#endif
