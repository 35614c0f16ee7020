/* The law of exp(min(f, cap)) for a normal f, where cap is the greater of a ceiling and the mean of f
 * plus one over its deviation. So what is well known is never capped. */
#ifndef SQ_CEILING_H
#define SQ_CEILING_H

#include "densities.h"

/* Deviations of room, beyond twice the variance, at which the cap changes a mean by under 1e-9. */
#define ROOM_TO_SPARE 6.0

static inline double room_above(double ceiling, double mu, double std) { return fmax(ceiling - mu, 1 / std); }

static inline int is_capped(double room, double std) { return room < std * (2 * std + ROOM_TO_SPARE); }

/* The mean of exp(min(f - room, 0)) for f of mean 0, and in `below` the part from f < room, both as
 * logarithms. */
static inline double log_capped(double room, double std, double *below)
{
    double tail, z = room / std, above = log_tail(z, &tail), rare = log_tail(fabs(z - std), &tail);
    *below = std * std / 2 - room + (z < std ? rare : log1p(-tail));
    if (std - z > 1e3) /* where those terms would cancel */
        *below = -z * z / 2 - log(std - z) - 0.9189385332046728;
    return fmax(above, *below) + log1p(exp(-fabs(above - *below)));
}

static double sq_capped_log_mean(double ceiling, double mu, double variance)
{
    double below, std = sqrt(variance), room = room_above(ceiling, mu, std);
    return is_capped(room, std) ? mu + room + log_capped(room, std, &below) : mu + variance / 2;
}

static double sq_capped_std(double ceiling, double mu, double variance)
{
    double below, std = sqrt(variance), room = room_above(ceiling, mu, std);
    if (!is_capped(room, std))
        return exp(mu + variance / 2) * sqrt(expm1(variance));
    double first = log_capped(room, std, &below), second = log_capped(2 * room, 2 * std, &below);
    return exp(mu + room + second / 2) * sqrt(-expm1(2 * first - second));
}

/* The mu with this log mean. That is concave in mu until the cap begins to move with it, and linear
 * from there, so Newton's method cannot overshoot from below. */
static double sq_capped_centre(double ceiling, double log_mean, double variance)
{
    double below, std = sqrt(variance), mu = log_mean - variance / 2;
    if (!is_capped(room_above(ceiling, mu, std), std))
        return mu;
    double moving = log_mean - 1 / std - log_capped(1 / std, std, &below);
    if (moving >= ceiling - 1 / std)
        return moving;
    mu = fmax(mu, ceiling - 40 * std);
    for (int step = 0; step < 100; step++) {
        double room = room_above(ceiling, mu, std), found = log_capped(room, std, &below);
        double miss = log_mean - (mu + room + found);
        mu += miss * exp(found - below);
        if (fabs(miss) < 1e-6)
            break;
    }
    return mu;
}

#endif
