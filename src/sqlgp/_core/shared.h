/* Regressions of runs of points, each run on one set of neighbours and so one factorisation. The
 * lanes hold a column's rows while it is factored, and then points. */
#ifndef SQ_SHARED_H
#define SQ_SHARED_H

#include "regress.h"

typedef struct {
    ptrdiff_t k, ld; /* the neighbours, and with a row for each column; both are padded */
    double *L;       /* column after column; the diagonal holds reciprocals once factored */
    double *alpha;   /* (n_columns, k) */
    vec *features;   /* (width, k / LANES) */
    vec *splatted;   /* (width, k) */
    vec *z;          /* (k,) */
} run_work;

static void fill_run(const sq_correlations *c, const sq_local *job, const int32_t *near, run_work *w)
{
    ptrdiff_t k = w->k;

    for (ptrdiff_t j = 0; j < k; j++) {
        int32_t place = j < job->k && near[j] >= 0 ? near[j] : 0;
        for (int f = 0; f < c->width; f++)
            w->splatted[f * k + j] = splat(((double *)w->features)[f * k + j] = c->features[f * c->padded + place]);
    }
    for (ptrdiff_t j = 0; j < k; j++) {
        double *column = w->L + j * w->ld;
        int is_empty = j >= job->k || near[j] < 0;
        correlate(c, (operand){w->splatted + j, k}, 0, (operand){w->features + j / LANES, k / LANES},
                  k / LANES - j / LANES, (vec *)column + j / LANES, NO_SLOPES);
        column[j] += is_empty ? EMPTY_NOISE : job->diagonal[near[j]];
        for (ptrdiff_t y = 0; y < w->ld - k; y++)
            column[k + y] = y < job->n_columns && !is_empty ? job->columns[y * c->m + near[j]] : 0;
    }
}

/* Takes columns [0, j) out of n vectors of each of the four columns from j on. */
INLINE void update_columns(double *L, ptrdiff_t ld, ptrdiff_t j, ptrdiff_t v, const int n)
{
    vec sum[4][2];

    UNROLLED(u, 4) UNROLLED(r, n) sum[u][r] = ((vec *)(L + (j + u) * ld))[v + r];
    for (ptrdiff_t p = 0; p < j; p++)
        UNROLLED(u, 4) UNROLLED(r, n) sum[u][r] -= L[p * ld + j + u] * ((vec *)(L + p * ld))[v + r];
    UNROLLED(u, 4) UNROLLED(r, n) ((vec *)(L + (j + u) * ld))[v + r] = sum[u][r];
}

/* Factors the matrix and solves for the columns, unless a pivot is too small. */
static int factor_run(const sq_local *job, run_work *w)
{
    ptrdiff_t k = w->k, ld = w->ld, vectors = ld / LANES;
    double *L = w->L;

    for (ptrdiff_t j = 0; j < k; j++) {
        ptrdiff_t first = j / 4 * 4, v = j / LANES;
        vec *column = (vec *)(L + j * ld);
        if (j == first) {
            for (ptrdiff_t u = 1; u < 4; u++) /* above the diagonal, where nothing was filled in */
                for (ptrdiff_t r = v; r < (j + u) / LANES; r++)
                    ((vec *)(L + (j + u) * ld))[r] = splat(0);
            for (; v + 2 <= vectors; v += 2)
                update_columns(L, ld, j, v, 2);
            if (v < vectors)
                update_columns(L, ld, j, v, 1);
        }
        double pivot = L[j * ld + j];
        for (ptrdiff_t p = first; p < j; p++)
            pivot -= L[p * ld + j] * L[p * ld + j];
        if (!(pivot >= job->min_pivot))
            return 0;
        double reciprocal = 1 / sqrt(pivot);
        for (v = j / LANES; v < vectors; v++) {
            vec entry = column[v];
            for (ptrdiff_t p = first; p < j; p++)
                entry -= L[p * ld + j] * ((vec *)(L + p * ld))[v];
            column[v] = entry * reciprocal;
        }
        for (ptrdiff_t i = j / LANES * LANES; i < j; i++)
            L[j * ld + i] = 0;
        L[j * ld + j] = reciprocal;
    }
    for (int y = 0; y < job->n_columns; y++) {
        double *alpha = w->alpha + y * k;
        for (ptrdiff_t v = 0; v < k / LANES; v++)
            ((vec *)alpha)[v] = splat(0);
        for (ptrdiff_t j = k - 1; j >= 0; j--) {
            const double *column = L + j * ld;
            vec sum = splat(0);
            for (ptrdiff_t v = k / LANES - 1; v >= j / LANES; v--)
                sum += ((const vec *)column)[v] * ((vec *)alpha)[v];
            alpha[j] = (column[k + y] - total(sum)) * column[j];
        }
    }
    return 1;
}

/* |L^-1 z|^2, which spoils z. */
static vec whiten_run(const run_work *w)
{
    vec *z = w->z, squares = splat(0);

    for (ptrdiff_t i = 0; i < w->k; i += SQ_PAD) {
        vec sum[SQ_PAD];
        const double *L = w->L + i;
        UNROLLED(u, SQ_PAD) sum[u] = z[i + u];
        for (ptrdiff_t p = 0; p < i; p++, L += w->ld)
            UNROLLED(u, SQ_PAD) sum[u] -= L[u] * z[p];
        UNROLLED(p, SQ_PAD) {
            vec solved = z[i + p] = sum[p] * L[p * w->ld + p];
            squares += solved * solved;
            UNROLLED(u, SQ_PAD) if (u > p) sum[u] -= L[p * w->ld + u] * solved;
        }
    }
    return squares;
}

static void score_run(const sq_correlations *c, const sq_local *job, const int32_t *near, run_work *w,
                      ptrdiff_t first, int count, int is_factored)
{
    const sq_targets *t = job->targets;
    vec x[3], place = splat(-1), effect = splat(0);

    for (int a = 0; a < c->dim; a++)
        UNROLLED(lane, LANES) x[a][lane] = target_feature(c, t, first + MIN(lane, count - 1), a);
    correlate(c, (operand){x, 1}, 1, (operand){w->splatted, w->k}, w->k, w->z, NO_SLOPES);
    for (int lane = 0; t->member_of && lane < count; lane++)
        if ((place[lane] = t->member_of[first + lane]) >= 0)
            effect[lane] = t->effects[t->member_of[first + lane]];
    mask is_covered = (mask)(place < 0);
    for (ptrdiff_t j = 0; t->member_of && j < job->k; j++) {
        mask is_own = (mask)(place == (double)near[j]);
        w->z[j] += (vec)(is_own & (mask)effect);
        is_covered |= is_own;
    }
    vec spoiled = blend(is_covered, splat(is_factored ? 0 : NAN), splat(NAN));
    for (int y = 0; y < job->n_columns; y++) {
        vec mean = is_factored ? combine(w->alpha + y * w->k, w->z, w->k) + spoiled : spoiled;
        for (int lane = 0; lane < count; lane++)
            job->means[y * t->n + first + lane] = mean[lane];
    }
    vec explained = job->explained && is_factored ? whiten_run(w) + spoiled : spoiled;
    for (int lane = 0; job->explained && lane < count; lane++)
        job->explained[first + lane] = explained[lane];
}

static int regress_runs(const sq_correlations *c, const sq_local *job, const int32_t *starts)
{
    ptrdiff_t k = (job->k + SQ_PAD - 1) / SQ_PAD * SQ_PAD, ld = k + (job->n_columns + LANES - 1) / LANES * LANES;
    void *block;
    run_work w = {k, ld, .z = allocate(k + c->width * k + (c->width + job->n_columns + ld) * k / LANES, &block)};
    if (!w.z)
        return SQ_NO_MEMORY;
    w.splatted = w.z + k;
    w.features = w.splatted + c->width * k;
    w.alpha = (double *)w.features + c->width * k;
    w.L = w.alpha + job->n_columns * k;

    for (ptrdiff_t i = 0; i < job->n; i++) {
        const int32_t *near = job->neighbors + i * job->k;
        fill_run(c, job, near, &w);
        int is_factored = factor_run(job, &w);
        for (ptrdiff_t first = starts[i]; first < starts[i + 1]; first += LANES)
            score_run(c, job, near, &w, first, (int)MIN(LANES, starts[i + 1] - first), is_factored);
    }
    free(block);
    return SQ_OK;
}

#endif
