/* A single column works in place, unrolled for its length. A wider panel works on a dense copy of
 * its rows, four columns at a time. Panels are short, so vectors have at most four lanes.
 */
#if VECTOR_BYTES == 64
#define vec doubles_avx2
#else
#define vec DOUBLES
#endif
#define LANES ((int)(sizeof(vec) / sizeof(double)))
#define VEC(pointer) (*(vec *)(pointer))
#define IN_FOURS(function, n, ...)                   \
    switch (n) {                                     \
    case 1: function(__VA_ARGS__, 1); break;         \
    case 2: function(__VA_ARGS__, 2); break;         \
    case 3: function(__VA_ARGS__, 3); break;         \
    default: function(__VA_ARGS__, 4);               \
    }

/* In both, `block` and x start at the first of n columns' pivot, and have `height` rows from it. */
TARGET ALWAYS_INLINE void PASTE(push_columns, ISA)(const double *block, ptrdiff_t lead, int height,
                                                   double *x, const int n) {
    double own[4];
    int i = n;
    UNROLL for (int j = 0; j < n; j++) {
        double sum = x[j];
        UNROLL for (int k = 0; k < j; k++) sum -= block[k * lead + j] * own[k];
        x[j] = own[j] = sum * (1 / block[j * lead + j]);
    }
    for (; i + LANES <= height; i += LANES) {
        vec sum = VEC(block + i) * own[0];
        UNROLL for (int j = 1; j < n; j++) sum += VEC(block + j * lead + i) * own[j];
        VEC(x + i) -= sum;
    }
    UNROLL for (int left = 1; left < LANES; left++, i++) {
        if (i == height) break;
        double sum = block[i] * own[0];
        UNROLL for (int j = 1; j < n; j++) sum += block[j * lead + i] * own[j];
        x[i] -= sum;
    }
}

TARGET ALWAYS_INLINE void PASTE(pull_columns, ISA)(const double *block, ptrdiff_t lead, int height,
                                                   double *x, const int n) {
    union { vec whole; double lanes[LANES]; } sums[4];
    double own[4];
    int i = height;
    UNROLL for (int j = 0; j < n; j++) own[j] = x[j], sums[j].whole = (vec){0};
    UNROLL for (int left = 1; left < LANES; left++) {
        if ((i - n) % LANES == 0) break;
        i--;
        UNROLL for (int j = 0; j < n; j++) own[j] -= block[j * lead + i] * x[i];
    }
    for (i -= LANES; i >= n; i -= LANES)
        UNROLL for (int j = 0; j < n; j++) sums[j].whole += VEC(block + j * lead + i) * VEC(x + i);
    UNROLL for (int j = n - 1; j >= 0; j--) {
        double sum = sums[j].lanes[0];
        UNROLL for (int lane = 1; lane < LANES; lane++) sum += sums[j].lanes[lane];
        own[j] -= sum;
        UNROLL for (int k = n - 1; k > j; k--) own[j] -= block[j * lead + k] * own[k];
        x[j] = own[j] *= 1 / block[j * lead + j];
    }
}

/* Each step comes after its descendants. `work` holds the tallest one's rows. Values are fetched
 * so far `ahead` of their use. Short columns of one length follow one another, and share a loop.
 */
TARGET ALWAYS_INLINE void PASTE(forward, ISA)(const SolveStep *step, int n_steps,
                                              const double *values, double *x, double *work,
                                              const ptrdiff_t ahead) {
    for (const SolveStep *end = step + n_steps; step < end;) {
        const double *block = values + step->start;
        const int *rows = step->rows, width = step->width, height = step->height;
#define CASE(n)                                                            \
    case n:                                                                \
        do push_column(values + step->start, step->rows, x, n, ahead);     \
        while (is_column(++step, n));                                      \
        continue;
        if (width == 1) switch (height - 1) { EACH_LENGTH(CASE) }
#undef CASE
        for (int i = 0; i < height; i++) work[i] = x[rows[i]];
        for (int j = 0; j < width; j += 4, block += 4 * ((ptrdiff_t)height + 1)) {
            fetch(block, height * (width - j < 4 ? width - j : 4), ahead);
            IN_FOURS(PASTE(push_columns, ISA), width - j, block, height, height - j, work + j)
        }
        for (int i = 0; i < height; i++) x[rows[i]] = work[i];
        step++;
    }
}

TARGET ALWAYS_INLINE void PASTE(backward, ISA)(const SolveStep *first, int n_steps,
                                               const double *values, double *x, double *work,
                                               const ptrdiff_t ahead) {
    for (const SolveStep *step = first + n_steps - 1; step >= first;) {
        const int *rows = step->rows, width = step->width, height = step->height;
#define CASE(n)                                                            \
    case n:                                                                \
        do pull_column(values + step->start, step->rows, x, n, -ahead);    \
        while (is_column(--step, n));                                      \
        continue;
        if (width == 1) switch (height - 1) { EACH_LENGTH(CASE) }
#undef CASE
        for (int i = 0; i < height; i++) work[i] = x[rows[i]];
        for (int j = (width - 1) / 4 * 4; j >= 0; j -= 4) {
            const double *block = values + step->start + j * ((ptrdiff_t)height + 1);
            fetch(block - j, height * (width - j < 4 ? width - j : 4), -ahead);
            IN_FOURS(PASTE(pull_columns, ISA), width - j, block, height, height - j, work + j)
        }
        for (int j = 0; j < width; j++) x[rows[j]] = work[j];
        step--;
    }
}

/* x = L^-1 x. */
TARGET static void PASTE(solve_forward, ISA)(const SolveStep *steps, int n, const double *values,
                                             int fetches, double *x, double *work) {
    if (fetches) PASTE(forward, ISA)(steps, n, values, x, work, AHEAD);
    else PASTE(forward, ISA)(steps, n, values, x, work, 0);
}

/* x = L^-T x. */
TARGET static void PASTE(solve_backward, ISA)(const SolveStep *steps, int n, const double *values,
                                              int fetches, double *x, double *work) {
    if (fetches) PASTE(backward, ISA)(steps, n, values, x, work, AHEAD);
    else PASTE(backward, ISA)(steps, n, values, x, work, 0);
}

#undef IN_FOURS
#undef VEC
#undef LANES
#undef vec
