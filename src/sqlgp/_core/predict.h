/* The exact posterior at any number of queries. A query's result never depends on its
 * neighbours in the batch, so batches and single rows agree to the last bit. */
#ifndef SQ_PREDICT_H
#define SQ_PREDICT_H

#include "dense.h"

enum {
    TILE_QUERIES = LANES == 8 ? 8 : 4, /* with three vectors of rows, this fills the registers */
    BLOCK_QUERIES = 128,               /* queries that share one pass over the factor */
    BLOCK_PANELS = 10,                 /* panels whose running sums stay in the L2 cache */
    DEPTH = 120,                       /* columns of a panel that stay in the L1 cache */
    PANEL = SQ_PANEL / LANES
};

INLINE double dot(const vec *a, const vec *b, ptrdiff_t n)
{
    vec sum[CHAINS] = {{0}};
    ptrdiff_t i = 0;

    for (; i + CHAINS <= n; i += CHAINS)
        UNROLLED(u, CHAINS) sum[u] += a[i + u] * b[i + u];
    for (; i < n; i++)
        sum[0] += a[i] * b[i];
    return total((sum[0] + sum[1]) + (sum[2] + sum[3]));
}

/* z (+)= W k for three vectors of rows of a panel and one tile of queries. */
INLINE void multiply_tile(const vec *W, const double *k, ptrdiff_t ld, ptrdiff_t depth, int resume,
                          vec *z, ptrdiff_t ldz)
{
    vec sum[TILE_QUERIES][3];

    UNROLLED(q, TILE_QUERIES) UNROLLED(r, 3) sum[q][r] = resume ? z[q * ldz + r] : splat(0);
    _Pragma("GCC unroll 2") for (ptrdiff_t j = 0; j < depth; j++, W += PANEL) {
        vec w0 = W[0], w1 = W[1], w2 = W[2];
        UNROLLED(q, TILE_QUERIES) {
            vec entry = splat(k[q * ld + j]);
            sum[q][0] += w0 * entry;
            sum[q][1] += w1 * entry;
            sum[q][2] += w2 * entry;
        }
    }
    UNROLLED(q, TILE_QUERIES) UNROLLED(r, 3) z[q * ldz + r] = sum[q][r];
}

/* Panel p holds rows [24 p, 24 p + 24) of L^-1, column after column, up to its diagonal. */
INLINE const vec *panel_at(const double *packed, ptrdiff_t p, ptrdiff_t column)
{
    return (const vec *)(packed + (p * (p + 1) / 2 * SQ_PANEL + column) * SQ_PANEL);
}

/* |L^-1 k|^2 for the n rows of K, which is filled up to a whole tile.
 *
 * This is BLAS's dtrmm with the factor packed once instead of on every call, the sum of squares
 * taken in cache, and no thread pool of its own to share with other callers. */
static void whitened_norms(ptrdiff_t m, const double *packed, const double *K, ptrdiff_t ld, int n,
                           vec *z, double *out)
{
    ptrdiff_t panels = (m + SQ_PANEL - 1) / SQ_PANEL;
    int tiles = (n + TILE_QUERIES - 1) / TILE_QUERIES, rows = tiles * TILE_QUERIES;
    int lines_ahead = DEPTH * SQ_PANEL / 8 / tiles;

    for (int q = 0; q < n; q++)
        out[q] = 0;
    for (ptrdiff_t first = 0; first < panels; first += BLOCK_PANELS) {
        ptrdiff_t last = MIN(first + BLOCK_PANELS, panels);
        for (ptrdiff_t j = 0; j < MIN(last * SQ_PANEL, m); j += DEPTH) {
            for (ptrdiff_t p = j / SQ_PANEL < first ? first : j / SQ_PANEL; p < last; p++) {
                ptrdiff_t depth = MIN(DEPTH, MIN((p + 1) * SQ_PANEL, m) - j);
                uintptr_t next = (uintptr_t)(p + 1 < last ? panel_at(packed, p + 1, j)
                                                          : panel_at(packed, first, j));
                if (p + 1 == last)
                    next += DEPTH * SQ_PANEL * sizeof(double);
                for (int q = 0; q < rows; q += TILE_QUERIES) {
                    for (int line = 0; tiles > 2 && line < lines_ahead; line++, next += 64)
                        __builtin_prefetch((const void *)next, 0, 2);
                    for (int r = 0; r < PANEL; r += 3)
                        multiply_tile(panel_at(packed, p, j) + r, K + q * ld + j, ld, depth, j > 0,
                                      z + ((p - first) * rows + q) * PANEL + r, PANEL);
                }
            }
        }
        for (int q = 0; q < n; q++) {
            vec sum[3] = {{0}};
            for (ptrdiff_t p = 0; p < last - first; p++)
                for (int r = 0; r < PANEL; r += 3)
                    UNROLLED(u, 3) {
                        vec entry = z[(p * rows + q) * PANEL + r + u];
                        sum[u] += entry * entry;
                    }
            out[q] += total(sum[0] + sum[1] + sum[2]);
        }
    }
}

/* A separable kernel, and its average over a box, is a product over the axes. On a grid that
 * leaves one exponential for each distinct coordinate. Here the lanes hold queries. */
INLINE void separable_block(const int kernel, const sq_correlations *c, const int dim,
                            const int chains, const sq_targets *points, ptrdiff_t first,
                            const double *alpha, vec *factors, double *mean)
{
    int order = c->support == SQ_BOX ? 3 : 1;
    ptrdiff_t n = points->n - first;

    for (int axis = 0; axis < dim; axis++) {
        vec x[CHAINS] = {{0}}, r2[CHAINS];
        radial apart;
        for (int q = 0; q < chains * LANES; q++)
            x[q / LANES][q % LANES] = target_feature(c, points, first + MIN(q, n - 1), axis);
        for (int t = c->line_start[axis]; t < c->line_start[axis + 1]; t++) {
            vec factor[CHAINS] = {{0}};
            for (int node = 0; node < order; node++) {
                double at = c->grid_lines[t] + (order > 1 ? nodes[node] * c->step[axis] : 0);
                double weight = order > 1 ? node_weights[node] : 1;
                UNROLLED(u, chains) r2[u] = (x[u] - at) * (x[u] - at);
                measure(kernel, r2, &apart, chains);
                UNROLLED(u, chains) factor[u] += weight * kernel_value(kernel, &apart, u);
            }
            UNROLLED(u, chains) factors[(ptrdiff_t)t * chains + u] = factor[u];
        }
    }
    vec sum[CHAINS] = {{0}};
    for (ptrdiff_t j = 0; j < c->m; j++) {
        const int32_t *line = c->line_of + j * dim;
        UNROLLED(u, chains) {
            vec term = splat(alpha[j]);
            for (int axis = 1; axis < dim; axis++)
                term *= factors[(ptrdiff_t)line[axis] * chains + u];
            sum[u] += term * factors[(ptrdiff_t)line[0] * chains + u];
        }
    }
    for (int q = 0; q < MIN(n, chains * LANES); q++)
        mean[first + q] = sum[q / LANES][q % LANES];
}

INLINE void separable_loop(const int kernel, const sq_correlations *c, const sq_targets *points,
                           const double *alpha, vec *factors, double *mean)
{
    for (ptrdiff_t i = 0; is_separable(kernel) && i < points->n; i += CHAINS * LANES) {
        if (c->dim == 2 && points->n - i <= LANES)
            separable_block(kernel, c, 2, 1, points, i, alpha, factors, mean);
        else if (c->dim == 2)
            separable_block(kernel, c, 2, CHAINS, points, i, alpha, factors, mean);
        else
            separable_block(kernel, c, c->dim, CHAINS, points, i, alpha, factors, mean);
    }
}

static int separable_mean(const sq_correlations *c, const sq_targets *points, const double *alpha,
                          double *mean)
{
    void *block;
    vec *factors = allocate((ptrdiff_t)c->line_start[c->dim] * CHAINS, &block);
    if (!factors)
        return SQ_NO_MEMORY;

    FOR_KERNEL(c->kernel, separable_loop, c, points, alpha, factors, mean)
    free(block);
    return SQ_OK;
}

INLINE void planar_step(const int kernel, const vec *x, operand b, const vec *alpha, vec *sum,
                        int i, const int n)
{
    vec r2[CHAINS];
    radial apart;

    squared_distances(2, (operand){x, 1}, from_vector(b, i), n, r2);
    measure(kernel, r2, &apart, n);
    UNROLLED(u, n) sum[u] += kernel_value(kernel, &apart, u) * alpha[i + u];
}

/* The mean from points in the plane that are too few for tiles, without even a row of K_*u in memory. */
INLINE void planar_mean(const int kernel, const sq_correlations *c, const sq_targets *points,
                        const double *alpha, double *mean)
{
    int count = (int)(c->padded / LANES);

    for (ptrdiff_t i = 0; i < points->n; i++) {
        vec x[2], sum[CHAINS] = {{0}};
        UNROLLED(axis, 2) x[axis] = splat(target_feature(c, points, i, axis));
        IN_CHAINS(count, planar_step, kernel, x, places_of(c), (const vec *)alpha, sum);
        mean[i] = total((sum[0] + sum[1]) + (sum[2] + sum[3]));
    }
}

/* The means of columns [first_column, n_columns), which leave out the shared effects, and with
 * `packed` the explained variances. */
static int predict_by_rows(const sq_correlations *c, const sq_targets *t, int first_column,
                           int n_columns, const double *alpha, const double *packed, double *means,
                           double *explained)
{
    /* An odd number of cache lines a row keeps the rows of a tile in different cache sets. */
    ptrdiff_t ld = c->padded | SQ_PAD, n = t->n;
    ptrdiff_t rows = packed ? MIN(BLOCK_QUERIES, n + TILE_QUERIES - 1) : 1;
    void *block;
    vec *K = allocate(rows * (ld / LANES + BLOCK_PANELS * PANEL) + c->width, &block);
    if (!K)
        return SQ_NO_MEMORY;
    vec *z = K + rows * (ld / LANES), *buffer = z + rows * BLOCK_PANELS * PANEL;

    for (ptrdiff_t start = 0; start < n; start += rows) {
        int count = (int)MIN(rows, n - start);
        for (int q = 0; q < count; q++) {
            vec *k = K + q * (ld / LANES);
            int32_t place = t->member_of ? t->member_of[start + q] : -1;
            gram_row(c, t, start + q, buffer, k);
            for (int column = first_column; column < n_columns; column++)
                means[column * n + start + q] =
                    dot(k, (const vec *)(alpha + column * c->padded), c->padded / LANES);
            if (packed && place >= 0)
                ((double *)k)[place] += t->effects[place];
        }
        if (!packed)
            continue;
        for (int q = count; q % TILE_QUERIES; q++)
            clear(c, (int)(ld / LANES), K + q * (ld / LANES), NO_SLOPES);
        whitened_norms(c->m, packed, (const double *)K, ld, count, z, explained + start);
    }
    free(block);
    return SQ_OK;
}

static int predict(const sq_correlations *c, const sq_targets *t, int n_columns, const double *alpha,
                   const double *packed, double *means, double *explained)
{
    int status = SQ_OK, done = 0; /* columns */

    if (t->are_points && c->grid_lines && is_separable(c->kernel)) {
        status = separable_mean(c, t, alpha, means);
        done = 1;
    } else if (t->are_points && c->support == SQ_POINT && c->dim == 2 && !packed && n_columns == 1) {
        FOR_KERNEL(c->kernel, planar_mean, c, t, alpha, means)
        done = 1;
    }
    if (status == SQ_OK && (packed || done < n_columns))
        status = predict_by_rows(c, t, done, n_columns, alpha, packed, means, explained);
    for (int column = 0; status == SQ_OK && t->member_of && column < n_columns; column++) {
        for (ptrdiff_t i = 0; i < t->n; i++) {
            int32_t place = t->member_of[i];
            if (place >= 0)
                means[column * t->n + i] += t->effects[place] * alpha[column * c->padded + place];
        }
    }
    return status;
}

#endif
