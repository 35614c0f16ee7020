/* Chooses among the builds of kernels.c. Compiled for the baseline, so it runs on any CPU. */
#include "kernels.h"

extern const sq_kernels sq_kernels_baseline, sq_kernels_avx2, sq_kernels_avx512;

const sq_kernels *sq_kernels_for(int instruction_set)
{
#ifdef SQ_X86_BUILDS
    /* These builtins also check that the operating system saves the wide registers. */
    __builtin_cpu_init();
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (instruction_set == SQ_AVX2 && avx2)
        return &sq_kernels_avx2;
    if (instruction_set == SQ_AVX512 && avx2 && __builtin_cpu_supports("avx512f"))
        return &sq_kernels_avx512;
#endif
    return instruction_set == SQ_BASELINE ? &sq_kernels_baseline : NULL;
}
