/* The exact likelihoods, for one unit of count and without the terms that are free of f: all that
 * the compiled core knows of any one family. Each is concave in f. */
#ifndef SQ_DENSITIES_H
#define SQ_DENSITIES_H

#include <math.h>

/* An ExactFamily names its own by `density`. */
enum { SQ_POISSON, SQ_PROBIT, SQ_GAMMA, SQ_TWEEDIE, SQ_DENSITIES };

static inline double bounded_exp(double f) { return exp(f < 300 ? f : 300); }

/* log Phi(-t) for t >= 0, with Phi(-t) itself. Beyond 35 it nears the least double. */
static inline double log_tail(double t, double *tail)
{
    *tail = 0.5 * erfc(t * 0.7071067811865476);
    if (t < 35)
        return log(*tail);
    double u = 1 / (t * t);
    return -0.5 * t * t - log(t) - 0.9189385332046728 + log1p(u * (-1 + u * (3 + u * (-15 + 105 * u))));
}

/* log Phi as a Taylor series on each short piece of [-PROBIT_REACH, PROBIT_REACH], which takes a
 * fifth of the time of erfc and log. */
enum { PROBIT_REACH = 10, PROBIT_PIECES = 16 /* to a unit */, PROBIT_TERMS = 10 };
static double probit_series[2 * PROBIT_REACH * PROBIT_PIECES + 1][PROBIT_TERMS];

/* Call it once, first. The derivative m of log Phi obeys m' = -m (x + m). */
static void sq_prepare_densities(void)
{
    for (int piece = 0; piece <= 2 * PROBIT_REACH * PROBIT_PIECES; piece++) {
        double x = (double)piece / PROBIT_PIECES - PROBIT_REACH, m[PROBIT_TERMS], tail;
        double *series = probit_series[piece], rare = log_tail(fabs(x), &tail);
        series[0] = x < 0 ? rare : log1p(-tail);
        m[0] = exp(-0.5 * x * x - 0.9189385332046728 - series[0]);
        for (int k = 0; k + 1 < PROBIT_TERMS; k++) {
            double sum = x * m[k] + (k ? m[k - 1] : 0);
            for (int i = 0; i <= k; i++)
                sum += m[i] * m[k - i];
            m[k + 1] = -sum / (k + 1);
            series[k + 1] = m[k] / (k + 1);
        }
    }
}

static inline double probit_by_series(double f, double y)
{
    int piece = (int)((f + PROBIT_REACH) * PROBIT_PIECES + 0.5);
    const double *up = probit_series[piece], *down = probit_series[2 * PROBIT_REACH * PROBIT_PIECES - piece];
    double h = f - ((double)piece / PROBIT_PIECES - PROBIT_REACH), event = 0, none = 0;

    for (int k = PROBIT_TERMS - 1; k >= 0; k--) {
        event = event * h + up[k];
        none = down[k] - none * h;
    }
    return y * event + (1 - y) * none;
}

static inline double inverse_link(int density, double f)
{
    return density == SQ_PROBIT ? 0.5 * erfc(-f * 0.7071067811865476) : bounded_exp(f);
}

/* The log-likelihood of the statistic y. If `slope` is given, also its derivative by f, and minus
 * the second derivative. */
static inline double log_likelihood(int density, double f, double y, double *slope, double *information)
{
    if (density == SQ_PROBIT) {
        if (!slope && fabs(f) < PROBIT_REACH)
            return probit_by_series(f, y);
        double t = fabs(f), share = f < 0 ? y : 1 - y, tail; /* the share of the rarer outcome */
        double rare = log_tail(t, &tail), common = share < 1 ? log1p(-tail) : 0;
        if (slope) { /* from Mills ratios: density over probability */
            double log_density = -0.5 * t * t - 0.9189385332046728;
            double a = t < 1e3 ? exp(log_density - rare) : t + 1 / t, b = exp(log_density) / (1 - tail);
            *slope = (f < 0 ? 1 : -1) * (share * a - (1 - share) * b);
            *information = share * (t < 1e3 ? a * (a - t) : 1) + (1 - share) * b * (b + t);
        }
        return share * rare + (1 - share) * common;
    }
    if (density == SQ_TWEEDIE) {
        double root = bounded_exp(fmax(f / 2, -300)), term = y / root;
        if (slope) {
            *slope = term - root;
            *information = (term + root) / 2;
        }
        return -2 * (term + root);
    }
    double term = density == SQ_POISSON ? bounded_exp(f) : y * bounded_exp(-f);
    if (slope) {
        *slope = density == SQ_POISSON ? y - term : term - 1;
        *information = term;
    }
    return (density == SQ_POISSON ? y * f : -f) - term;
}

#endif
