/* One vector type for every instruction set, and the few operations that C has no sign for. */
#ifndef SQ_SIMD_H
#define SQ_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#if defined(__AVX512F__)
#define LANES 8
#define X86(name) _mm512_##name##_pd
#elif defined(__AVX2__)
#define LANES 4
#define X86(name) _mm256_##name##_pd
#elif defined(__SSE2__)
#define LANES 2
#define X86(name) _mm_##name##_pd
#else
#define LANES 2
#endif

/* Aligned like a double, so any array of doubles can be read as vectors. */
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));
typedef int32_t indices __attribute__((vector_size(4 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define ALIGNED __attribute__((aligned(64)))
#define UNROLLED(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec blend(mask where, vec a, vec b) { return (vec)((where & (mask)a) | (~where & (mask)b)); }
INLINE vec absolute(vec x) { return (vec)((mask)x & INT64_MAX); }

#ifdef X86
INLINE vec minimum(vec a, vec b) { return X86(min)(a, b); }
INLINE vec root(vec x) { return X86(sqrt)(x); }
#elif defined(__aarch64__)
INLINE vec minimum(vec a, vec b) { return vminnmq_f64(a, b); }
INLINE vec root(vec x) { return vsqrtq_f64(x); }
#else
INLINE vec minimum(vec a, vec b) { return blend((mask)(a < b), a, b); }
INLINE vec root(vec x) { return (vec){sqrt(x[0]), sqrt(x[1])}; }
#endif

INLINE int any_below(vec a, vec b)
{
#if LANES == 8
    return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ);
#elif defined(X86)
    return X86(movemask)((vec)(a < b));
#else
    return a[0] < b[0] || a[1] < b[1];
#endif
}

INLINE double total(vec x)
{
#if LANES == 8
    return _mm512_reduce_add_pd(x);
#else
    double sum = x[0];
    UNROLLED(lane, LANES - 1) sum += x[lane + 1];
    return sum;
#endif
}

INLINE vec gather(const double *from, indices at)
{
    vec x;
    UNROLLED(lane, LANES) x[lane] = from[at[lane]];
    return x;
}

/* sqrt(x) and its reciprocal, for normal positive x. */
INLINE vec root_and_inverse(vec x, vec *inverse)
{
#if LANES == 8
    /* The 512-bit divider is slow. Three terms of (1 - e)^-1/2 take 14 good bits to 53. */
    vec y = _mm512_rsqrt14_pd(x), r = x * y, e = 1.0 - r * y;
    vec series = 0.5 + e * (0.375 + e * 0.3125);
    *inverse = y + (y * e) * series;
    return r + (r * e) * series;
#else
    vec r = root(x);
    *inverse = 1.0 / r;
    return r;
#endif
}

/* Independent chains that the maths below advances together, to hide the latency of each. */
enum { CHAINS = 4 };

INLINE vec combine(const double *weights, const vec *terms, ptrdiff_t n)
{
    vec sum[CHAINS] = {{0}};
    ptrdiff_t i = 0;

    for (; i + CHAINS <= n; i += CHAINS)
        UNROLLED(u, CHAINS) sum[u] += weights[i + u] * terms[i + u];
    for (; i < n; i++)
        sum[0] += weights[i] * terms[i];
    return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

/* exp(-x) = 2^k exp(r) for n <= CHAINS vectors with 0 <= x < 700. AVX-512 can look up sixteenths
 * of k in two registers, which leaves a shorter series; elsewhere k is an integer. Each series
 * interpolates (exp(r) - 1) / r at Chebyshev points, to 1e-17. */
INLINE void decay(const vec *x, vec *out, const int n)
{
#if LANES == 8
    const double rounder = 0x1.8p48; /* adding it leaves k in the low bits */
    static const double series[] = {0x1.6c17ede661f5cp-10, 0x1.11123d8b7933cp-7, 0x1.55555554e8d7bp-5,
                                    0x1.555555547c59ep-3,  0x1.0000000000001p-1, 0x1.0000000000003p+0};
    const vec lower = {0x1.0000000000000p+0, 0x1.0b5586cf9890fp+0, 0x1.172b83c7d517bp+0, 0x1.2387a6e756238p+0,
                       0x1.306fe0a31b715p+0, 0x1.3dea64c123422p+0, 0x1.4bfdad5362a27p+0, 0x1.5ab07dd485429p+0};
    const vec upper = {0x1.6a09e667f3bcdp+0, 0x1.7a11473eb0187p+0, 0x1.8ace5422aa0dbp+0, 0x1.9c49182a3f090p+0,
                       0x1.ae89f995ad3adp+0, 0x1.c199bdd85529cp+0, 0x1.d5818dcfba487p+0, 0x1.ea4afa2a490dap+0};
#else
    const double rounder = 0x1.8p52;
    static const double series[] = {0x1.af38a9b0ec855p-26, 0x1.289185613a3d6p-22, 0x1.71de0dae63bb3p-19,
                                    0x1.a019b90d2ae7ap-16, 0x1.a01a01a7c41d5p-13, 0x1.6c16c1788bd90p-10,
                                    0x1.11111111109b3p-7,  0x1.5555555553d63p-5,  0x1.5555555555556p-3,
                                    0x1.0000000000001p-1,  1.0};
#endif
    const double log2_high = 0x1.62e42fefa0000p-1, log2_low = 0x1.cf79abc9e3b3ap-40;
    vec shifted[CHAINS], k[CHAINS], r[CHAINS], p[CHAINS];

    UNROLLED(u, n) shifted[u] = rounder - x[u] * 0x1.71547652b82fep+0;
    UNROLLED(u, n) k[u] = shifted[u] - rounder;
    UNROLLED(u, n) r[u] = (k[u] * -log2_high - x[u]) - k[u] * log2_low;
    UNROLLED(u, n) p[u] = splat(series[0]);
    _Pragma("GCC unroll 10") for (size_t term = 1; term < sizeof series / sizeof *series; term++)
        UNROLLED(u, n) p[u] = p[u] * r[u] + series[term];
    UNROLLED(u, n) {
#if LANES == 8
        vec power = _mm512_permutex2var_pd(lower, (__m512i)shifted[u], upper);
        out[u] = _mm512_scalef_pd(power + (power * r[u]) * p[u], k[u]);
#else
        out[u] = (vec)((bits)(1.0 + r[u] * p[u]) + ((bits)shifted[u] << 52));
#endif
    }
}

/* n vectors on a cache line boundary; pass *block to free(). NULL when memory runs out. */
static inline vec *allocate(ptrdiff_t n, void **block)
{
    *block = malloc((size_t)n * sizeof(vec) + 64);
    return *block ? (vec *)(((uintptr_t)*block + 63) & ~(uintptr_t)63) : NULL;
}

#endif
