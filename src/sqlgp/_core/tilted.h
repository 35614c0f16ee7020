/* Moments of a Gaussian cavity times one group's exact likelihood, by quadrature.
 *
 * The product is log-concave, but may be a spike or have a cliff on one side. So each side of the
 * mode gets its own Gauss-Legendre rule, as long as that side needs. */
#ifndef SQ_TILTED_H
#define SQ_TILTED_H

#include <stddef.h>

#include "densities.h"

enum { SQ_SIDE_NODES = 24 };

#define DROP 25.0 /* integrate until the log density has fallen by about this much */

typedef struct {
    int density;
    double y, n, mean, variance;
} sq_tilted;

static inline double log_density(const sq_tilted *t, double f, double *slope, double *curvature)
{
    double value = t->n * log_likelihood(t->density, f, t->y, slope, curvature);
    if (slope) {
        *slope = t->n * *slope - (f - t->mean) / t->variance;
        *curvature = t->n * *curvature + 1 / t->variance;
    }
    return value - (f - t->mean) * (f - t->mean) / (2 * t->variance);
}

/* Newton's method with bounded steps, inside the bracket that the slopes have shown. */
static double find_mode(const sq_tilted *t, double f, double *peak, double *curvature)
{
    double low = -INFINITY, high = INFINITY, slope, longest = 2;

    for (int step = 0;; step++) {
        *peak = log_density(t, f, &slope, curvature);
        if (slope * (slope / *curvature) < 1e-4 || step == 500)
            return f;
        *(slope > 0 ? &low : &high) = f;
        double move = slope / *curvature;
        if (fabs(move) > longest) {
            move = copysign(longest, move);
            longest *= 1.5;
        }
        f = low < f + move && f + move < high ? f + move : isinf(high - low) ? f + move : (low + high) / 2;
    }
}

/* How far the density takes to fall by DROP on one side: Newton's method on log(drop) against
 * log(reach). Its steps can cycle across a cliff, so bisection takes over. */
static double find_reach(const sq_tilted *t, double mode, double peak, double curvature, double side)
{
    double longest = sqrt(2 * DROP * t->variance), reach = sqrt(2 * DROP / curvature);
    double too_short = 0, too_long = longest, slope;

    for (int step = 0; step < 80; step++) {
        double drop = fmax(peak - log_density(t, mode + side * reach, &slope, &curvature), 1e-3);
        if (drop > 0.78 * DROP && drop < 1.28 * DROP)
            break;
        *(drop < DROP ? &too_short : &too_long) = reach;
        double power = fmax(-side * slope * reach / drop, 1);
        double guess = fmin(reach * pow(DROP / drop, 1 / power), longest);
        reach = step < 4 && too_short < guess && guess <= too_long ? guess : (too_short + too_long) / 2;
    }
    return reach;
}

/* Writes the log of the mass, the mean and variance of f or of g(f), and the mean log-likelihood.
 * The rule is on [0, 1], and the search for the mode begins at `start`. */
static void sq_tilted_moments(const sq_tilted *t, double start, int on_data_scale,
                              const double *nodes, const double *weights, double *out)
{
    double peak, curvature, mode = find_mode(t, start, &peak, &curvature);
    double centre = on_data_scale ? inverse_link(t->density, mode) : mode;
    double mass = 0, first = 0, second = 0, expected = 0;

    for (int side = -1; side <= 1; side += 2) {
        double reach = find_reach(t, mode, peak, curvature, side);
        for (int i = 0; i < SQ_SIDE_NODES; i++) {
            double f = mode + side * reach * nodes[i], away = f - t->mean;
            double value = t->n * log_likelihood(t->density, f, t->y, NULL, NULL);
            double share = reach * weights[i] * exp(value - away * away / (2 * t->variance) - peak);
            double offset = (on_data_scale ? inverse_link(t->density, f) : f) - centre;
            mass += share;
            first += share * offset;
            second += share * offset * offset;
            expected += share * value;
        }
    }
    out[0] = peak + log(mass / sqrt(6.283185307179586 * t->variance));
    out[1] = centre + first / mass;
    out[2] = fmax(second / mass - (first / mass) * (first / mass), 0);
    out[3] = expected / mass;
}

#endif
