/* Triangular solves of one vector, panel by panel. */
#ifndef GMRFCORE_SOLVE_H
#define GMRFCORE_SOLVE_H
#include "column.h"

/* A step of zeros stands before the first, and after the last. */
typedef struct {
    int64_t start; /* of its values, which are column-major */
    int width, height;
    const int *rows; /* its own columns', and then those below */
} SolveStep;

#define AHEAD 1024 /* values */

/* Start to load `count` values from so far on, which may be outside the factor. */
ALWAYS_INLINE void fetch(const double *values, int count, const ptrdiff_t distance) {
    for (ptrdiff_t k = distance; distance && k < distance + count; k += 8)
        PREFETCH((const void *)((uintptr_t)values + k * sizeof(double)));
}

ALWAYS_INLINE int is_column(const SolveStep *step, const int below) {
    return step->width == 1 && step->height == below + 1;
}

ALWAYS_INLINE void push_column(const double *entries, const int *rows, double *x, const int below,
                               const ptrdiff_t ahead) {
    const double value = x[rows[0]] *= 1 / entries[0];
    fetch(entries, below + 1, ahead);
    UNROLL for (int a = 1; a <= below; a++) x[rows[a]] -= entries[a] * value;
}

/* The newest values come last. */
ALWAYS_INLINE void pull_column(const double *entries, const int *rows, double *x, const int below,
                               const ptrdiff_t ahead) {
    double sum = x[rows[0]], other = 0;
    fetch(entries, below + 1, ahead);
    UNROLL for (int a = below; a > 1; a--)
        if (a % 2) sum -= entries[a] * x[rows[a]];
        else other += entries[a] * x[rows[a]];
    x[rows[0]] = (below ? sum - other - entries[1] * x[rows[1]] : sum) * (1 / entries[0]);
}

#define SIMD_BODY "solve_body.h"
#include "each_isa.h"

#define simd_forward DISPATCH(solve_forward)
#define simd_backward DISPATCH(solve_backward)
#endif
