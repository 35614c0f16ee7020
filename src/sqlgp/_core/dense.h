/* Dense correlation matrices, and their share of the gradient of Q. */
#ifndef SQ_DENSE_H
#define SQ_DENSE_H

#include "correlate.h"

INLINE operand splat_place(const sq_correlations *c, ptrdiff_t j, vec *buffer)
{
    for (int f = 0; f < c->width; f++)
        buffer[f] = splat(c->features[f * c->padded + j]);
    return (operand){buffer, 1};
}

/* Correlations of the i-th target with every place. `buffer` has room for its features. */
INLINE void gram_row(const sq_correlations *c, const sq_targets *t, ptrdiff_t i, vec *buffer, vec *k)
{
    for (int f = 0; f < (t->are_points ? c->dim : c->width); f++)
        buffer[f] = splat(target_feature(c, t, i, f));
    correlate(c, (operand){buffer, 1}, t->are_points, places_of(c), c->padded / LANES, k, NO_SLOPES);
}

static int gram(const sq_correlations *c, const sq_targets *t, double *out)
{
    void *block;
    vec *buffer = allocate(c->width, &block);
    if (!buffer)
        return SQ_NO_MEMORY;

    for (ptrdiff_t i = 0; i < t->n; i++)
        gram_row(c, t, i, buffer, (vec *)(out + i * c->padded));
    free(block);
    return SQ_OK;
}

static int fill_slopes(const sq_correlations *c, double *A, ptrdiff_t ld, ptrdiff_t layer, ptrdiff_t begin,
                       ptrdiff_t end)
{
    void *block;
    vec *buffer = allocate(c->width, &block);
    if (!buffer)
        return SQ_NO_MEMORY;

    for (ptrdiff_t j = begin; j < end; j++) {
        ptrdiff_t first = j / LANES;
        vec *k = (vec *)(A + j * ld) + first;
        correlate(c, splat_place(c, j, buffer), 0, from_vector(places_of(c), first), c->padded / LANES - first, k,
                  layer ? (slopes){k + layer / LANES, layer / LANES} : NO_SLOPES);
    }
    free(block);
    return SQ_OK;
}

static int fill(const sq_correlations *c, double *A, ptrdiff_t ld, ptrdiff_t begin, ptrdiff_t end)
{
    return fill_slopes(c, A, ld, 0, begin, end);
}
/* The slopes are made again a run at a time, so no matrix of them ever exists. */
static int contract(const sq_correlations *c, double *inverse, ptrdiff_t ld, const double *alpha,
                    ptrdiff_t begin, ptrdiff_t end, double *sums, double *products)
{
    void *block;
    vec k[RUN] ALIGNED, *buffer = allocate(c->width + (ptrdiff_t)c->slopes * RUN, &block);
    if (!buffer)
        return SQ_NO_MEMORY;
    slopes dk = {buffer + c->width, RUN};

    for (ptrdiff_t j = begin; j < end; j++) {
        operand a = splat_place(c, j, buffer);
        double *column = inverse + j * ld;
        /* Make alpha alpha' - inverse vanish outside the triangle, and halve it on the diagonal. */
        for (ptrdiff_t i = j - j % LANES; i < j; i++)
            column[i] = alpha[j] * alpha[i];
        column[j] = (alpha[j] * alpha[j] + column[j]) / 2;
        for (ptrdiff_t i = c->m; i < c->padded; i++)
            column[i] = 0;
        vec share = splat(1); /* of the first vector in the triangle */
        for (int lane = 0; lane <= j % LANES; lane++)
            share[lane] = lane < j % LANES ? 0 : 0.5;
        for (ptrdiff_t start = j / LANES, count = c->padded / LANES; start < count; start += RUN) {
            int n = (int)MIN(count - start, RUN);
            const vec *alphas = (const vec *)alpha + start, *entries = (const vec *)column + start;
            correlate(c, a, 0, from_vector(places_of(c), start), n, k, dk);
            for (int p = 0; p < c->slopes; p++) {
                vec sum = splat(0), across = splat(0), *down = (vec *)(products + p * c->padded) + start;
                for (int i = 0; i < n; i++) {
                    vec slope = dk.at[p * RUN + i];
                    sum += (alpha[j] * alphas[i] - entries[i]) * slope;
                    slope = start + i == j / LANES ? slope * share : slope;
                    across += alphas[i] * slope;
                    down[i] += alpha[j] * slope;
                }
                sums[p] += total(sum);
                products[p * c->padded + j] += total(across);
            }
        }
    }
    free(block);
    return SQ_OK;
}

static int tabulate(const sq_correlations *c, ptrdiff_t rows, ptrdiff_t stride, ptrdiff_t length, double *out)
{
    void *block;
    vec *buffer = allocate(c->width, &block);
    if (!buffer)
        return SQ_NO_MEMORY;

    for (ptrdiff_t row = 0, count = length / LANES; row < rows; row++) {
        vec *k = (vec *)out + row * count;
        correlate(c, splat_place(c, row * stride, buffer), 0, from_vector(places_of(c), row * stride / LANES),
                  count, k, (slopes){k + rows * count, rows * count});
    }
    free(block);
    return SQ_OK;
}

static int diagonal(const sq_correlations *c, double *out)
{
    for (ptrdiff_t i = 0; i < c->padded / LANES; i++) {
        operand a = from_vector(places_of(c), i);
        correlate(c, a, 0, a, 1, (vec *)out + i, NO_SLOPES);
    }
    return SQ_OK;
}

#endif
