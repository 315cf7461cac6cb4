/* The optional instructions that the kernels use where the processor has them. The results are the same. */
#pragma once

#if defined(__x86_64__) && __STDC_HOSTED__
#include <immintrin.h>
#define FAST_PATH_IS_AVX2
#define FAST_PATH __attribute__((target("avx2,bmi,bmi2,lzcnt")))
#define HAS_FAST_PATH (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2"))

#elif defined(__arm__) && defined(__ARM_NEON) && !defined(__ARM_BIG_ENDIAN)
#define FAST_PATH_IS_NEON
#define FAST_PATH
#define HAS_FAST_PATH 1

#elif defined(__ARM_PCS_VFP) && __ARM_ARCH == 7 && !defined(__ARM_BIG_ENDIAN) && defined(__linux__) && __STDC_HOSTED__ && !defined(__clang__)
#include <sys/auxv.h>
#define FAST_PATH_IS_NEON
#define FAST_PATH __attribute__((target("fpu=neon")))
#define HAS_FAST_PATH (getauxval(AT_HWCAP) >> 12 & 1) /* HWCAP_NEON */

#else
#define FAST_PATH
#define HAS_FAST_PATH 0
#endif
