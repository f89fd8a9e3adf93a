/* Triangular solves of one vector, panel by panel. */
#ifndef GMRFCORE_SOLVE_H
#define GMRFCORE_SOLVE_H
#include "column.h"

typedef struct {
    int64_t start; /* of its values, which are column-major */
    int width, height;
    const int *rows; /* its own columns', and then those below */
} SolveStep;

ALWAYS_INLINE void push_rows(const double *entries, const int *rows, double value, double *x,
                             const int count) {
    UNROLL for (int a = 0; a < count; a++) x[rows[a]] -= entries[a] * value;
}

/* The newest values come last. */
ALWAYS_INLINE double pull_rows(const double *entries, const int *rows, const double *x, double sum,
                               const int count) {
    double other = 0;
    UNROLL for (int a = count - 1; a >= 0; a--)
        if (a % 2) other += entries[a] * x[rows[a]];
        else if (a) sum -= entries[a] * x[rows[a]];
    return count ? sum - other - entries[0] * x[rows[0]] : sum;
}

#define SIMD_BODY "solve_body.h"
#include "each_isa.h"

#define simd_forward DISPATCH(solve_forward)
#define simd_backward DISPATCH(solve_backward)
#endif
