/* The four kernels as functions of distance, with their derivatives. */
#ifndef SQ_PROFILE_H
#define SQ_PROFILE_H

#include "kernels.h"
#include "simd.h"

/* Correlations level off near exp(-69) = 1e-30. Smaller ones, and even exact zeros, breed
 * subnormal numbers in the factorisation and slow it tenfold. */
#define MAX_DECAY 69.0
/* Sums of squares start here instead of at zero, so that 1 / r and its powers stay finite. */
#define MIN_SQUARE 1e-60

INLINE double max_square(const int kernel)
{
    return kernel == SQ_GAUSSIAN ? 2 * MAX_DECAY : MAX_DECAY * MAX_DECAY;
}

/* With the kernel written phi(s), s = r^2 / 2, sets g[j][u] = (-1)^j phi^(j) at r2[u] for
 * j = 0..4 and u < n. The compiler drops the orders that a caller does not read.
 *
 * The Matern factors sqrt(3) and sqrt(5) are part of the coordinates' scale. The three Matern
 * kernels then share one ladder h, entered at different rungs. */
INLINE void derivatives(const int kernel, const vec *r2, vec g[5][CHAINS], const int n)
{
    vec r[CHAINS], t[CHAINS], e[CHAINS];

    UNROLLED(u, n) r[u] = minimum(r2[u], splat(max_square(kernel)));
    UNROLLED(u, n) r[u] = kernel == SQ_GAUSSIAN ? 0.5 * r[u] : root_and_inverse(r[u], &t[u]);
    decay(r, e, n);
    if (kernel == SQ_GAUSSIAN) {
        UNROLLED(u, n) UNROLLED(j, 5) g[j][u] = e[u];
        return;
    }
    const int rung = kernel == SQ_MATERN52 ? 0 : kernel == SQ_MATERN32 ? 1 : 2;
    UNROLLED(u, n) {
        vec h[7], t2 = t[u] * t[u];
        h[2] = kernel == SQ_MATERN52 ? e[u] * (1.0 / 3) : e[u];
        h[1] = h[2] + h[2] * r[u];
        h[0] = e[u] + r[u] * (e[u] + r[u] * h[2]);
        h[3] = h[2] * t[u];
        h[4] = t2 * (h[3] + h[2]);
        h[5] = t2 * (3.0 * h[4] + h[3]);
        h[6] = t2 * (5.0 * h[5] + h[4]);
        UNROLLED(j, 5) g[j][u] = h[rung + j];
    }
}

/* Calls f(kernel, ...) with the kernel as a compile-time constant. */
#define FOR_KERNEL(kernel, f, ...)                           \
    switch (kernel) {                                        \
    case SQ_LAPLACIAN: f(SQ_LAPLACIAN, __VA_ARGS__); break;  \
    case SQ_GAUSSIAN: f(SQ_GAUSSIAN, __VA_ARGS__); break;    \
    case SQ_MATERN32: f(SQ_MATERN32, __VA_ARGS__); break;    \
    default: f(SQ_MATERN52, __VA_ARGS__); break;             \
    }

/* Calls f(..., i, count) over [0, n), CHAINS at a time and then singly. */
#define IN_CHAINS(n, f, ...)                     \
    do {                                         \
        int at_ = 0;                             \
        for (; at_ + CHAINS <= n; at_ += CHAINS) \
            f(__VA_ARGS__, at_, CHAINS);         \
        for (; at_ < n; at_++)                   \
            f(__VA_ARGS__, at_, 1);              \
    } while (0)

INLINE void profile_step(const int kernel, vec *k, vec *rate, int i, const int n)
{
    vec g[5][CHAINS];
    derivatives(kernel, k + i, g, n);
    UNROLLED(u, n) k[i + u] = g[0][u];
    if (rate)
        UNROLLED(u, n) rate[i + u] = g[1][u];
}

INLINE void profile_loop(const int kernel, vec *k, vec *rate, int n)
{
    if (rate)
        IN_CHAINS(n, profile_step, kernel, k, rate);
    else
        IN_CHAINS(n, profile_step, kernel, k, NULL);
}

/* Turns n vectors of squared distances into correlations. `rate`, if given, gets -k'(r) / r,
 * which times a squared difference is the slope of k by that axis's log length scale. */
static void profile(int kernel, vec *k, vec *rate, int n)
{
    FOR_KERNEL(kernel, profile_loop, k, rate, n)
}

#endif
