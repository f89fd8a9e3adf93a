/* Elimination of the short columns of a small factor, unrolled for each length. */
#ifndef GMRFCORE_COLUMN_H
#define GMRFCORE_COLUMN_H
#include "dispatch.h"

#define LONGEST_COLUMN 12
#define EACH_LENGTH(CASE) \
    CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) CASE(9) CASE(10) \
    CASE(11) CASE(12)

ALWAYS_INLINE void eliminate_rows(double *column, const int *links, double *values, const int below) {
    const double inverse = 1 / column[0], root = sqrt(column[0]);
    double rows[LONGEST_COLUMN];
    UNROLL for (int a = 0; a < below; a++) rows[a] = column[1 + a];
    /* Updating before the square root is known shortens the critical path. */
    UNROLL for (int a = 0; a < below; a++) {
        const double scaled = rows[a] * inverse;
        UNROLL for (int b = 0; b <= a; b++) values[*links++] -= scaled * rows[b];
    }
    column[0] = root;
    UNROLL for (int a = 0; a < below; a++) column[1 + a] = rows[a] * (root * inverse);
}

/* The pivot must be positive. `links` are the places of the pairs of rows below it. */
static inline void eliminate_column(double *column, const int *links, double *values, int below) {
#define CASE(n) case n: eliminate_rows(column, links, values, n); break;
    switch (below) { EACH_LENGTH(CASE) }
#undef CASE
}

#endif
