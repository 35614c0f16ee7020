/* Many small regressions at once, one in each lane: the inner loop of the Vecchia solver.
 *
 * Rows 0..k-1 of a problem are the neighbours and row k is the target. Row k + 1 carries the
 * neighbours' values through the same elimination, so one Cholesky sweep yields L, L^-1 k and
 * L^-1 y. Rows are packed one after another, each up to its diagonal. */
#ifndef SQ_REGRESS_H
#define SQ_REGRESS_H

#include "far_field.h"

/* An empty place is a neighbour so noisy that its weight vanishes. */
#define EMPTY_NOISE 1e60

typedef struct {
    ptrdiff_t k;
    vec *features; /* (width, k + 1) */
    vec *noise;    /* (k + 1,) */
    vec *L;        /* packed rows; the diagonal holds reciprocals once factored */
    slopes dk;     /* packed rows for each length scale */
    vec value;     /* the target's */
    box_series series;
} batch;

INLINE ptrdiff_t row_start(ptrdiff_t i) { return i * (i + 1) / 2; }

/* Fills the lanes with problems [first, first + LANES); spare lanes repeat the last one. */
static void assemble(const sq_field *c, const sq_local *job, ptrdiff_t first, batch *b)
{
    ptrdiff_t k = job->k, members = k + (job->targets != NULL), problem[LANES];
    int is_point = !job->targets && job->others_are_points;
    vec *target_row = b->L + row_start(k), *values = b->L + row_start(k + 1);

    UNROLLED(lane, LANES) problem[lane] = MIN(first + lane, job->n - 1);
    for (ptrdiff_t i = 0; i < members; i++) {
        indices at;
        vec empty = splat(0);
        UNROLLED(lane, LANES) {
            at[lane] = i < k ? job->neighbors[problem[lane] * k + i] : job->targets[problem[lane]];
            if (at[lane] < 0) {
                at[lane] = 0;
                empty[lane] = EMPTY_NOISE;
            }
        }
        for (int f = 0; f < c->width; f++)
            b->features[f * (k + 1) + i] = gather(c->features + f * c->padded, at);
        b->noise[i] = gather(job->noise, at) + empty;
        *(i < k ? values + i : &b->value) = gather(job->values, at);
    }
    for (int f = 0; !job->targets && f < (is_point ? c->dim : c->width); f++)
        UNROLLED(lane, LANES)
            b->features[f * (k + 1) + k][lane] = other_feature(c, job->others, is_point, problem[lane], f);

    operand rows = {b->features, k + 1};
    for (ptrdiff_t i = 0; i < members; i++) {
        slopes dk = {b->dk.at ? b->dk.at + row_start(i) : NULL, b->dk.stride};
        correlate(c, from_vector(rows, i), 0, rows, i + 1, b->L + row_start(i), dk);
        b->L[row_start(i) + i] += job->nugget + b->noise[i];
    }
    if (!job->targets)
        from_queries(c, &b->series, from_vector(rows, k), is_point, rows, k, target_row);
    for (int lane = 0; job->own && lane < LANES; lane++) {
        int32_t own = job->own[problem[lane]];
        for (ptrdiff_t i = 0; own >= 0 && i < k; i++)
            if (job->neighbors[problem[lane] * k + i] == own)
                target_row[i][lane] += job->nugget;
    }
}

/* Entries [i, i + n) of column j, given the columns before it. */
INLINE void eliminate(vec *L, ptrdiff_t j, ptrdiff_t i, const int n)
{
    const vec *pivot_row = L + row_start(j);
    vec *row[CHAINS], sum[CHAINS];

    UNROLLED(u, n) {
        row[u] = L + row_start(i + u);
        sum[u] = row[u][j];
    }
    for (ptrdiff_t p = 0; p < j; p++) {
        vec entry = pivot_row[p];
        UNROLLED(u, n) sum[u] -= row[u][p] * entry;
    }
    UNROLLED(u, n) row[u][j] = sum[u] * pivot_row[j];
}

INLINE vec row_product(const vec *a, const vec *b, ptrdiff_t n)
{
    vec even = splat(0), odd = splat(0);
    ptrdiff_t i = 0;

    for (; i + 1 < n; i += 2) {
        even += a[i] * b[i];
        odd += a[i + 1] * b[i + 1];
    }
    return i < n ? even + odd + a[i] * b[i] : even + odd;
}

static int factor(vec *L, ptrdiff_t k, double min_pivot)
{
    for (ptrdiff_t j = 0; j < k; j++) {
        vec *row = L + row_start(j), pivot = row[j] - row_product(row, row, j);
        if (any_below(pivot, splat(min_pivot)))
            return SQ_NOT_POSITIVE;
        root_and_inverse(pivot, &row[j]);
        ptrdiff_t i = j + 1;
        for (; i + CHAINS <= k + 2; i += CHAINS)
            eliminate(L, j, i, CHAINS);
        for (; i + 2 <= k + 2; i += 2)
            eliminate(L, j, i, 2);
        if (i < k + 2)
            eliminate(L, j, i, 1);
    }
    return SQ_OK;
}

/* x <- L^-T x */
static void back_substitute(const vec *L, ptrdiff_t k, vec *restrict x)
{
    for (ptrdiff_t i = k - 1; i >= 0; i--) {
        const vec *row = L + row_start(i);
        vec solved = x[i] *= row[i];
        for (ptrdiff_t p = 0; p < i; p++)
            x[p] -= row[p] * solved;
    }
}

/* The term is -(log d + e^2 / d) / 2, for the target's error e and its variance d. With
 * u = (-weights, 1) and a = (C^-1 y, 0), a change dA in the matrix moves it by w' dA u, where
 * w = u (e^2 / d^2 - 1 / d) / 2 + a e / d. `live` is 0 in the spare lanes. */
static void add_gradient(const sq_field *c, batch *b, vec e, vec d, vec live, double *sums)
{
    ptrdiff_t k = b->k;
    vec *u = b->L + row_start(k), *w = b->L + row_start(k + 1);
    vec along_a = live * e / d, along_u = 0.5 * (along_a * along_a - live / d);
    vec trace = splat(0), noise_trace = splat(0);

    back_substitute(b->L, k, w);
    u[k] = splat(-1);
    w[k] = splat(0);
    for (ptrdiff_t i = 0; i <= k; i++) {
        u[i] = -u[i];
        w[i] = along_u * u[i] + along_a * w[i];
        trace += w[i] * u[i];
        noise_trace += w[i] * u[i] * b->noise[i];
    }
    sums[SQ_TRACE] += total(trace);
    sums[SQ_NOISE_TRACE] += total(noise_trace);
    for (int p = 0; p < c->slopes; p++) {
        vec sum = splat(0);
        for (ptrdiff_t i = 0; i <= k; i++) {
            const vec *row = b->dk.at + p * b->dk.stride + row_start(i);
            sum += w[i] * row_product(row, u, i + 1) + u[i] * row_product(row, w, i);
        }
        sums[SQ_SLOPES + p] += total(sum);
    }
}

static int solve_batch(const sq_field *c, const sq_local *job, ptrdiff_t first, batch *b)
{
    ptrdiff_t k = job->k;
    int lanes = (int)MIN(LANES, job->n - first);
    vec *z = b->L + row_start(k);

    assemble(c, job, first, b);
    if (factor(b->L, k, job->min_pivot))
        return SQ_NOT_POSITIVE;
    vec mean = row_product(z, b->L + row_start(k + 1), k), explained = row_product(z, z, k);
    if (job->weights || job->with_gradient)
        back_substitute(b->L, k, z);
    for (int lane = 0; lane < lanes; lane++) {
        if (job->mean)
            job->mean[first + lane] = mean[lane];
        if (job->explained)
            job->explained[first + lane] = explained[lane];
        for (ptrdiff_t i = 0; job->weights && i < k; i++)
            job->weights[(first + lane) * k + i] = z[i][lane];
    }
    if (!job->sums)
        return SQ_OK;

    vec e = b->value - mean, d = z[k] - explained, live = splat(0);
    if (any_below(d, splat(job->min_pivot)))
        return SQ_NOT_POSITIVE;
    for (int lane = 0; lane < lanes; lane++) {
        job->sums[SQ_LOG_DET] += log(d[lane]);
        live[lane] = 1;
    }
    job->sums[SQ_QUADRATIC] += total(live * e * e / d);
    if (job->with_gradient)
        add_gradient(c, b, e, d, live, job->sums);
    return SQ_OK;
}

static int regress(const sq_field *c, const sq_local *job)
{
    ptrdiff_t k = job->k, triangle = row_start(k + 2);
    ptrdiff_t n_slopes = job->with_gradient ? c->slopes : 0;
    void *block;
    batch b = {.k = k, .L = allocate((1 + n_slopes) * triangle + (c->width + 1) * (k + 1), &block)};
    if (!b.L)
        return SQ_NO_MEMORY;
    b.dk = (slopes){n_slopes ? b.L + triangle : NULL, triangle};
    b.series = series_for(c);
    b.noise = b.L + (1 + n_slopes) * triangle;
    b.features = b.noise + k + 1;

    int status = SQ_OK;
    for (ptrdiff_t first = 0; first < job->n && status == SQ_OK; first += LANES)
        status = solve_batch(c, job, first, &b);
    free(block);
    return status;
}

#endif
