/* Run-time choice of vector instructions.
 *
 * A kernel file is compiled once for each instruction set by each_isa.h, and DISPATCH(f) is the
 * best copy of f that the processor runs. GMRFCORE_SIMD=baseline or avx2 caps the choice.
 */
#ifndef GMRFCORE_DISPATCH_H
#define GMRFCORE_DISPATCH_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* clang-cl has GCC's extensions without its name. GMRFCORE_PLAIN_C asks for what MSVC gets. */
#if (defined(__GNUC__) || defined(__clang__)) && !defined(GMRFCORE_PLAIN_C)
#define SIMD_VECTORS 1
#endif

#ifdef SIMD_VECTORS
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#define PREFETCH(pointer) __builtin_prefetch(pointer)
#else
#define ALWAYS_INLINE static inline
#define PREFETCH(pointer)
#endif

#ifndef SIMD_VECTORS
#define UNROLL
#elif defined(__clang__)
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 16")
#endif

/* MSVC has the keyword only under /std:c11, and every compiler has this spelling. */
#define RESTRICT __restrict

#define PASTE_(a, b) a##_##b
#define PASTE(a, b) PASTE_(a, b)

/* In a kernel file: a register of doubles, their number, and one at an address of any alignment. */
#ifdef SIMD_VECTORS
typedef double doubles_baseline __attribute__((vector_size(16), aligned(8), may_alias));
typedef double doubles_avx2 __attribute__((vector_size(32), aligned(8), may_alias));
typedef double doubles_avx512 __attribute__((vector_size(64), aligned(8), may_alias));
#else
typedef double doubles_baseline;
#endif
#define DOUBLES PASTE(doubles, ISA)
#define N_DOUBLES ((int)(sizeof(DOUBLES) / sizeof(double)))
#define AT(pointer) (*(DOUBLES *)(pointer))

#if defined(SIMD_VECTORS) && defined(__x86_64__)
#define SIMD_X86 1

#ifdef _WIN32
/* __builtin_cpu_supports needs a library that Microsoft's linker is not given, and the headers
 * <cpuid.h> and <intrin.h> disagree about __cpuid. So ask the processor directly. */
static int has_features(uint32_t leaf, uint32_t in_ebx, uint32_t in_ecx) {
    uint32_t a = leaf, b, c = 0, d;
    __asm__("cpuid" : "+a"(a), "=b"(b), "+c"(c), "=d"(d));
    return (b & in_ebx) == in_ebx && (c & in_ecx) == in_ecx;
}

static int simd_bytes_supported(void) {
    enum { FMA = 1 << 12, OSXSAVE = 1 << 27, AVX = 1 << 28 };      /* leaf 1 */
    enum { AVX2 = 1 << 5, AVX512F = 1 << 16, AVX512DQ = 1 << 17 }; /* leaf 7 */
    enum { YMM = 0x06, ZMM = 0xe6 };                               /* registers that Windows saves */
    uint32_t saved, high;
    if (!has_features(1, 0, FMA | OSXSAVE | AVX)) return 16;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(high) : "c"(0));
    if ((saved & YMM) != YMM || !has_features(7, AVX2, 0)) return 16;
    return (saved & ZMM) == ZMM && has_features(7, AVX512F | AVX512DQ, 0) ? 64 : 32;
}
#else
static int simd_bytes_supported(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 64 : 32;
}
#endif

static int simd_bytes_detect(void) {
    const char *cap = getenv("GMRFCORE_SIMD");
    const int bytes = simd_bytes_supported();
    if (cap && !strcmp(cap, "baseline")) return 16;
    return cap && !strcmp(cap, "avx2") && bytes > 32 ? 32 : bytes;
}

/* Bytes in a vector register. Each module calls this on import, before any thread can. */
static inline int simd_bytes(void) {
    static int bytes = 0;
    return bytes ? bytes : (bytes = simd_bytes_detect());
}

#define DISPATCH(f) (simd_bytes() == 64 ? f##_avx512 : simd_bytes() == 32 ? f##_avx2 : f##_baseline)
#else
static inline int simd_bytes(void) { return sizeof(doubles_baseline); }
#define DISPATCH(f) f##_baseline
#endif

#endif
