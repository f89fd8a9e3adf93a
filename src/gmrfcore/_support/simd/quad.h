/* sums += a * b, of four numbers. Left to itself, GCC takes its vectors across the loop outside. */
#ifndef GMRFCORE_QUAD_H
#define GMRFCORE_QUAD_H
#include "dispatch.h"

#ifdef SIMD_VECTORS
#define ADD_PRODUCTS(real, sums, a, b)                                                      \
    do {                                                                                    \
        typedef real half __attribute__((vector_size(16), aligned(sizeof(real)), may_alias)); \
        for (size_t k_ = 0; k_ < sizeof(real) / 4; k_++)                                    \
            ((half *)(sums))[k_] += ((const half *)(a))[k_] * ((const half *)(b))[k_];      \
    } while (0)
#else
#define ADD_PRODUCTS(real, sums, a, b) \
    for (int k_ = 0; k_ < 4; k_++) (sums)[k_] += (a)[k_] * (b)[k_]
#endif

ALWAYS_INLINE void add_products_single(float *sums, const float *a, const float *b) {
    ADD_PRODUCTS(float, sums, a, b);
}

ALWAYS_INLINE void add_products_double(double *sums, const double *a, const double *b) {
    ADD_PRODUCTS(double, sums, a, b);
}
#endif
