/* Chooses among the builds of kernels.c. Compiled for the baseline, so it runs on any CPU. */
#include "kernels.h"

extern const sq_kernels sq_kernels_baseline, sq_kernels_avx2, sq_kernels_avx512;

#ifdef SQ_X86_BUILDS
#include <cpuid.h>

/* The best set that the CPU has and whose registers the operating system saves. This asks the CPU
 * itself, since __builtin_cpu_supports needs a library that Clang for MSVC does not link. */
static int best_instruction_set(void)
{
    const unsigned fma = 1u << 12, saves = 1u << 27, avx = 1u << 28, avx2 = 1u << 5, avx512 = 1u << 16;
    unsigned a, b, c, d, saved;

    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & (fma | saves | avx)) != (fma | saves | avx))
        return SQ_BASELINE;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & 0x06) != 0x06 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & avx2))
        return SQ_BASELINE;
    return (saved & 0xe0) == 0xe0 && (b & avx512) ? SQ_AVX512 : SQ_AVX2;
}
#endif

const sq_kernels *sq_kernels_for(int instruction_set)
{
#ifdef SQ_X86_BUILDS
    if (instruction_set > SQ_BASELINE && instruction_set <= best_instruction_set())
        return instruction_set == SQ_AVX2 ? &sq_kernels_avx2 : &sq_kernels_avx512;
#endif
    return instruction_set == SQ_BASELINE ? &sq_kernels_baseline : NULL;
}
