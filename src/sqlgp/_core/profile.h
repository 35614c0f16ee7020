/* Any kernel's profile, applied to a run of vectors. */
#ifndef SQ_PROFILE_H
#define SQ_PROFILE_H

#include "kernels.h"
#include "profiles.h"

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
    radial x;
    measure(kernel, k + i, &x, n);
    UNROLLED(u, n) k[i + u] = kernel_value(kernel, &x, u);
    if (rate)
        UNROLLED(u, n) rate[i + u] = kernel_rate(kernel, &x, u);
}

INLINE void profile_loop(const int kernel, vec *k, vec *rate, int n)
{
    if (rate)
        IN_CHAINS(n, profile_step, kernel, k, rate);
    else
        IN_CHAINS(n, profile_step, kernel, k, NULL);
}

/* Turns n vectors of squared distances into correlations, and optionally their rates. */
static void profile(int kernel, vec *k, vec *rate, int n)
{
    FOR_KERNEL(kernel, profile_loop, k, rate, n)
}

#endif
