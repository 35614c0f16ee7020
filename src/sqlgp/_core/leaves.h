/* Scoring points from the leaves of a tiling. The lanes hold points of one leaf and never mix, so
 * a point's result does not depend on the rest of its batch. */
#ifndef SQ_LEAVES_H
#define SQ_LEAVES_H

#include <string.h>

#include "correlate.h"
#include "tiling.h"

enum { NODES_AT_ONCE = 96 };

INLINE void near_loop(const int kernel, const int dim, const int n_nodes, const sq_tiling *t,
                      const vec *x, const int32_t *places, ptrdiff_t n, vec *k, ptrdiff_t stride)
{
    vec term[NODES_AT_ONCE] ALIGNED;

    for (int most = NODES_AT_ONCE / n_nodes; n > 0; n -= most, places += most, k += most * stride) {
        int count = (int)MIN(n, most);
        for (int g = 0; g < count; g++) {
            const double *node = t->nodes + (ptrdiff_t)places[g] * n_nodes * 4;
            for (int i = 0; i < n_nodes; i++, node += 4) {
                vec r2 = splat(MIN_SQUARE);
                UNROLLED(a, dim) r2 += (x[a] - node[a]) * (x[a] - node[a]);
                term[g * n_nodes + i] = r2;
            }
        }
        profile(kernel, term, NULL, count * n_nodes);
        for (int g = 0; g < count; g++) {
            const double *node = t->nodes + (ptrdiff_t)places[g] * n_nodes * 4;
            vec sum = node[3] * term[g * n_nodes];
            for (int i = 1; i < n_nodes; i++)
                sum += node[4 * i + 3] * term[g * n_nodes + i];
            k[g * stride] = sum;
        }
    }
}

/* The correlations of one vector of positions with each of n places. */
static void correlate_listed(const sq_tiling *t, const vec *x, const int32_t *places, ptrdiff_t n,
                             vec *k, ptrdiff_t stride)
{
    if (t->n_nodes == 1)
        near_loop(t->c->kernel, 3, 1, t, x, places, n, k, stride);
    else if (t->n_nodes == 9 && t->c->dim == 2)
        near_loop(t->c->kernel, 2, 9, t, x, places, n, k, stride);
    else if (t->n_nodes == 9)
        near_loop(t->c->kernel, 3, 9, t, x, places, n, k, stride);
    else
        near_loop(t->c->kernel, 3, t->n_nodes, t, x, places, n, k, stride);
}

/* A point as its leaf reads it. */
typedef struct {
    double chart[2];
    int32_t row, place;
} located;

INLINE located locate(const sq_targets *t, const double *charted, ptrdiff_t row)
{
    return (located){{charted[2 * row], charted[2 * row + 1]}, (int32_t)row, t->member_of ? t->member_of[row] : -1};
}

/* The first n terms of an expansion, at coordinates in [-1, 1]. */
static void chebyshev_terms(const sq_expansion *e, const vec *u, int n, vec *terms)
{
    vec T[2][SQ_MOST_ORDER] ALIGNED;
    int degree = n ? MIN(e->terms[n - 1][0] + e->terms[n - 1][1], e->order[0] - 1) : 0;

    UNROLLED(a, 2) {
        T[a][0] = splat(1);
        T[a][1] = u[a];
    }
    for (int k = 2; k <= degree; k++)
        UNROLLED(a, 2) T[a][k] = (u[a] + u[a]) * T[a][k - 1] - T[a][k - 2];
    for (int i = 0; i < n; i++)
        terms[i] = T[0][e->terms[i][0]] * T[1][e->terms[i][1]];
}

/* Four times `blocks` functions of the same n terms. */
INLINE void combine_blocks(const double *weights, const vec *terms, ptrdiff_t n, const int blocks, vec *out)
{
    vec sum[3][4] = {{{0}}};

    for (ptrdiff_t i = 0; i < n; i++)
        UNROLLED(b, blocks) UNROLLED(u, 4) sum[b][u] += weights[(b * n + i) * 4 + u] * terms[i];
    UNROLLED(b, blocks) UNROLLED(u, 4) out[4 * b + u] = sum[b][u];
}

typedef struct {
    const sq_expansion *mean, *rest;
    const sq_targets *targets;
    double *means, *explained;
    vec *work; /* SQ_MOST_TERMS, a vector for each near place, and one for each function */
    ptrdiff_t unanswered;
} scoring;

/* The other columns and the explained variance, given the near correlations k, which it spoils. */
static void score_rest(scoring *s, int32_t leaf, const located *points, int count, const vec *u, vec *k)
{
    const sq_expansion *e = s->rest;
    const sq_tile *tile = e->tiling->tiles + leaf;
    const int32_t *near = e->tiling->near + tile->first;
    const double *block = e->made[leaf], *centre = block + SQ_LEAF_HEAD, *weights = centre + tile->n;
    ptrdiff_t n = tile->n, n_terms = (ptrdiff_t)block[SQ_N_TERMS], length = n_terms + n;
    ptrdiff_t functions = sq_leaf_functions(e, n), f = 0;
    vec *terms = k - n_terms, *values = k + n, place = splat(-1), effect = splat(e->nugget);

    for (int lane = 0; lane < count; lane++) {
        place[lane] = points[lane].place;
        if (points[lane].place >= 0)
            effect[lane] = e->effects[points[lane].place];
    }
    mask is_covered = (mask)(place < 0); /* a point's own place must be among the near ones */
    for (ptrdiff_t i = 0; i < n; i++) {
        mask is_own = (mask)(place == (double)near[i]);
        k[i] = (k[i] - centre[i]) + (vec)(is_own & (mask)effect);
        is_covered |= is_own;
    }
    chebyshev_terms(e, u, (int)n_terms, terms);
    for (; f + 12 <= functions; f += 12)
        combine_blocks(weights + f * length, terms, length, 3, values + f);
    if (functions - f == 8)
        combine_blocks(weights + f * length, terms, length, 2, values + f);
    else if (functions - f == 4)
        combine_blocks(weights + f * length, terms, length, 1, values + f);

    vec explained = values[e->n_columns];
    for (ptrdiff_t i = 0; i < n; i++)
        explained += k[i] * values[e->n_columns + 1 + i];
    vec least = block[SQ_LEAST_VARIANCE] + 1e-10 * effect;
    explained = blend(is_covered & (mask)(1.0 + effect - explained >= least), explained, splat(NAN));
    for (int lane = 0; lane < count; lane++) {
        s->explained[points[lane].row] = explained[lane];
        s->unanswered += isnan(explained[lane]) != 0;
        for (int column = 0; column < e->n_columns; column++)
            s->means[(1 + column) * s->targets->n + points[lane].row] = values[column][lane];
    }
}

static void give_up(scoring *s, double *results, const located *points, int count)
{
    for (int lane = 0; lane < count; lane++)
        results[points[lane].row] = NAN;
    s->unanswered += count;
}

/* Up to LANES points of one leaf. */
static void score_lanes(scoring *s, int32_t leaf, const located *points, int count)
{
    const sq_tiling *t = s->mean->tiling;
    const sq_correlations *c = t->c;
    const double *block = leaf < t->n_tiles ? s->mean->made[leaf] : NULL;
    int has_rest = s->rest && leaf < t->n_tiles && s->rest->made[leaf];

    if (!block)
        give_up(s, s->means, points, count);
    if (s->rest && !has_rest)
        give_up(s, s->explained, points, count);
    if (!block && !has_rest)
        return;

    const sq_tile *tile = t->tiles + leaf;
    vec x[3] = {{0}}, u[2] = {{0}}, *k = s->work + SQ_MOST_TERMS;
    for (int a = 0; a < t->chart.axes; a++) {
        vec at;
        UNROLLED(lane, LANES) at[lane] = points[MIN(lane, count - 1)].chart[a];
        u[a] = (at - tile->low[a]) * (2 / (tile->high[a] - tile->low[a])) - 1.0;
        x[a] = at * c->scale[a];
        if (a && c->is_turned)
            x[0] += at * c->shear;
    }
    for (int a = 0; t->chart.radius && a < 3; a++)
        UNROLLED(lane, LANES) x[a][lane] = target_feature(c, s->targets, points[MIN(lane, count - 1)].row, a);
    correlate_listed(t, x, t->near + tile->first, tile->n, k, 1);
    if (block) {
        int n_terms = (int)block[SQ_N_TERMS];
        chebyshev_terms(s->mean, u, n_terms, k - n_terms);
        vec mean = combine(block + SQ_LEAF_HEAD, k - n_terms, n_terms + tile->n);
        for (int lane = 0; lane < count; lane++) {
            int32_t place = points[lane].place;
            double shared = place < 0 ? 0 : s->targets->effects[place] * s->mean->columns[place];
            s->means[points[lane].row] = mean[lane] + shared;
        }
    }
    if (has_rest)
        score_rest(s, leaf, points, count, u, k);
}

static int score(const sq_expansion *mean, const sq_expansion *rest, const double *locations,
                 const sq_targets *targets, double *means, double *explained, ptrdiff_t *unanswered)
{
    const sq_tiling *t = mean->tiling;
    ptrdiff_t n = targets->n;
    int sorts = n > t->n_tiles / 16; /* fewer points would seldom share a leaf */
    void *block = NULL;
    located *points = malloc((size_t)(n + 1) * sizeof(located));
    double *charted = malloc((size_t)(n + 1) * 2 * sizeof(double));
    int32_t *leaf = malloc((size_t)(n + 1) * sizeof(int32_t));
    int32_t *ends = sorts ? calloc((size_t)t->n_tiles + 2, sizeof(int32_t)) : NULL;
    scoring s = {mean, rest, targets, means, explained,
                 allocate(SQ_MOST_TERMS + 2 * t->most_near + (rest ? rest->n_columns : 0) + 4, &block), 0};
    int status = points && charted && leaf && s.work && (ends || !sorts) ? SQ_OK : SQ_NO_MEMORY;

    if (!status)
        sq_find_leaves(t, locations, n, charted, leaf);
    if (!status && sorts) {
        for (ptrdiff_t i = 0; i < n; i++)
            ends[leaf[i] + 1]++;
        for (int32_t i = 0; i < t->n_tiles; i++)
            ends[i + 1] += ends[i];
        for (ptrdiff_t i = 0; i < n; i++)
            points[ends[leaf[i]]++] = locate(targets, charted, i);
        for (int32_t i = 0, first = 0; i <= t->n_tiles; first = ends[i++])
            for (; first < ends[i]; first += LANES)
                score_lanes(&s, i, points + first, MIN(LANES, ends[i] - first));
    }
    for (ptrdiff_t i = 0, count; !status && !sorts && i < n; i += count) {
        for (count = 0; count < LANES && i + count < n && leaf[i + count] == leaf[i]; count++)
            points[count] = locate(targets, charted, i + count);
        score_lanes(&s, leaf[i], points, (int)count);
    }
    *unanswered = s.unanswered;
    free(points);
    free(charted);
    free(leaf);
    free(ends);
    free(block);
    return status;
}

#endif
