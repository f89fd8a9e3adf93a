/* Include the file named by SIMD_BODY once for each instruction set.
 *
 * The body sees ISA (a suffix for its names), TARGET (an attribute for its functions) and
 * VECTOR_BYTES (0 where the compiler has no vector types).
 */
#include "dispatch.h"

#define ISA baseline
#define TARGET
#ifdef SIMD_VECTORS
#define VECTOR_BYTES 16
#else
#define VECTOR_BYTES 0
#endif
#include SIMD_BODY
#undef ISA
#undef TARGET
#undef VECTOR_BYTES

#ifdef SIMD_X86
#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define VECTOR_BYTES 32
#include SIMD_BODY
#undef ISA
#undef TARGET
#undef VECTOR_BYTES

#define ISA avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx2,fma")))
#define VECTOR_BYTES 64
#include SIMD_BODY
#undef ISA
#undef TARGET
#undef VECTOR_BYTES
#endif

#undef SIMD_BODY
