/* What covariates add to the mean and the variance of many targets; see sq_trend. The lanes hold
 * targets and never mix. */
#ifndef SQ_TREND_H
#define SQ_TREND_H

#include "kernels.h"
#include "simd.h"

INLINE vec strided(const double *from, const ptrdiff_t *offsets)
{
    vec x;
    UNROLLED(lane, LANES) x[lane] = from[offsets[lane]];
    return x;
}

static int add_trend(const sq_trend *t, double *mean, double *variance)
{
    void *block;
    vec *x = allocate(t->p, &block);
    mask is_usable = ~(mask){0};
    if (!x)
        return SQ_NO_MEMORY;

    for (ptrdiff_t first = 0; first < t->n; first += LANES) {
        int count = (int)MIN(LANES, t->n - first);
        ptrdiff_t row[LANES], record[LANES];
        vec squares = splat(0);
        UNROLLED(lane, LANES) {
            ptrdiff_t i = first + MIN(lane, count - 1);
            row[lane] = i * t->covariate_steps[0];
            record[lane] = (t->index ? t->index[i] : i) * t->kriged_steps[0];
        }
        for (int j = 0; j < t->p; j++) {
            vec entry = strided(t->covariates + j * t->covariate_steps[1], row);
            is_usable &= (mask)(absolute(entry) <= t->limit);
            x[j] = entry - t->centre[j];
        }
        vec added = combine(t->slopes, x, t->p);
        for (int a = 0; variance && a < t->q; a++) {
            vec loading = (t->at_centre[a] - strided(t->kriged + a * t->kriged_steps[1], record))
                          + combine(t->gains + a * t->p, x, t->p);
            squares += loading * loading;
        }
        for (int lane = 0; lane < count; lane++) {
            mean[first + lane] += added[lane];
            if (variance)
                variance[first + lane] = t->unit * (variance[first + lane] + squares[lane]);
        }
    }
    free(block);
    for (int lane = 0; lane < LANES; lane++)
        if (!is_usable[lane])
            return SQ_OUT_OF_RANGE;
    return SQ_OK;
}

#endif
