/* The kernels as functions of distance: all that the compiled core knows of any one kernel.
 * The core includes this file, and builds it once for each instruction set. */
#ifndef SQ_PROFILES_H
#define SQ_PROFILES_H

#include "simd.h"

/* In the order of KERNELS in kernels.py. */
enum { SQ_LAPLACIAN, SQ_GAUSSIAN, SQ_MATERN32, SQ_MATERN52, N_KERNELS };

/* Correlations level off near exp(-69) = 1e-30. Smaller ones, and even exact zeros, breed
 * subnormal numbers in the factorisation and slow it tenfold. */
#define MAX_DECAY 69.0
/* Sums of squares start here instead of at zero, so that 1 / r and its powers stay finite. */
#define MIN_SQUARE 1e-60

INLINE double max_square(const int kernel)
{
    return kernel == SQ_GAUSSIAN ? 2 * MAX_DECAY : MAX_DECAY * MAX_DECAY;
}

/* The distances r, their reciprocals t, and the exponential factor e of the kernel. The Matern
 * factors sqrt(3) and sqrt(5) are part of the coordinates' scale. */
typedef struct {
    vec r[CHAINS], t[CHAINS], e[CHAINS];
} radial;

INLINE void measure(const int kernel, const vec *r2, radial *x, const int n)
{
    UNROLLED(u, n) x->r[u] = minimum(r2[u], splat(max_square(kernel)));
    if (kernel == SQ_GAUSSIAN)
        UNROLLED(u, n) x->r[u] *= 0.5;
    else
        UNROLLED(u, n) x->r[u] = root_and_inverse(x->r[u], &x->t[u]);
    decay(x->r, x->e, n);
}

INLINE vec kernel_value(const int kernel, const radial *x, int u)
{
    vec r = x->r[u], e = x->e[u];
    switch (kernel) {
    case SQ_MATERN32: return e + e * r;
    case SQ_MATERN52: return e + (e * r) * (1.0 + r * (1.0 / 3));
    default: return e;
    }
}

/* -k'(r) / r, which times a squared difference is the slope by that axis's log length scale. */
INLINE vec kernel_rate(const int kernel, const radial *x, int u)
{
    switch (kernel) {
    case SQ_LAPLACIAN: return x->e[u] * x->t[u];
    case SQ_MATERN52: return x->e[u] * (x->r[u] * (1.0 / 3) + 1.0 / 3);
    default: return x->e[u];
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

/* Whether k is a product over the axes, each with the kernel's own profile. */
INLINE int is_separable(const int kernel) { return kernel == SQ_GAUSSIAN; }

#endif
