/* A cosine transform of length n is one complex FFT of length n on reordered points (Makhoul
 * 1980). The map is real, so the real and imaginary parts carry two sets of lines.
 */
#define vec NAME(vec)
#define cvec NAME(cvec)
#if VECTOR_BYTES
#define LANES (VECTOR_BYTES / REAL_BYTES)
typedef real vec __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES), may_alias));
/* In Microsoft's layout, a struct that is not packed takes the alignment of a whole vector. */
typedef struct __attribute__((packed, aligned(REAL_BYTES))) { vec re, im; } cvec;
#else
#define LANES 1
typedef real vec;
typedef struct { vec re, im; } cvec;
#endif

#if LANES == 2
#define LOW 0, 2
#define HIGH 1, 3
#elif LANES == 4
#define LOW 0, 4, 1, 5
#define HIGH 2, 6, 3, 7
#elif LANES == 8
#define LOW 0, 8, 1, 9, 2, 10, 3, 11
#define HIGH 4, 12, 5, 13, 6, 14, 7, 15
#elif LANES == 16
#define LOW 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define HIGH 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#endif

/* Transpose LANES vectors, by rounds of interleaving. */
TARGET ALWAYS_INLINE void NAME(transpose)(vec *rows) {
#if LANES > 1
    UNROLL for (int round = 1; round < LANES; round *= 2) {
        vec mixed[LANES];
        UNROLL for (int i = 0; i < LANES / 2; i++) {
#ifdef __clang__
            mixed[2 * i] = __builtin_shufflevector(rows[i], rows[i + LANES / 2], LOW);
            mixed[2 * i + 1] = __builtin_shufflevector(rows[i], rows[i + LANES / 2], HIGH);
#else
            typedef integer mask __attribute__((vector_size(VECTOR_BYTES)));
            mixed[2 * i] = __builtin_shuffle(rows[i], rows[i + LANES / 2], (mask){LOW});
            mixed[2 * i + 1] = __builtin_shuffle(rows[i], rows[i + LANES / 2], (mask){HIGH});
#endif
        }
        UNROLL for (int i = 0; i < LANES; i++) rows[i] = mixed[i];
    }
#endif
}

TARGET ALWAYS_INLINE cvec NAME(times)(cvec x, real re, real im) {
    return (cvec){x.re * re - x.im * im, x.re * im + x.im * re};
}

/* y = the DFT of x[0], x[step], ..., for a radix of 2, 4 or any odd number. */
TARGET ALWAYS_INLINE void NAME(butterfly)(const int radix, const cvec *x, ptrdiff_t step,
                                          const real *roots, cvec *y) {
    if (radix == 2) {
        y[0] = (cvec){x[0].re + x[step].re, x[0].im + x[step].im};
        y[1] = (cvec){x[0].re - x[step].re, x[0].im - x[step].im};
    } else if (radix == 4) {
        cvec a = {x[0].re + x[2 * step].re, x[0].im + x[2 * step].im};
        cvec b = {x[0].re - x[2 * step].re, x[0].im - x[2 * step].im};
        cvec c = {x[step].re + x[3 * step].re, x[step].im + x[3 * step].im};
        cvec d = {x[step].re - x[3 * step].re, x[step].im - x[3 * step].im};
        y[0] = (cvec){a.re + c.re, a.im + c.im};
        y[1] = (cvec){b.re - d.im, b.im + d.re};
        y[2] = (cvec){a.re - c.re, a.im - c.im};
        y[3] = (cvec){b.re + d.im, b.im - d.re};
    } else {
        y[0] = x[0];
        for (int q = 1; 2 * q < radix; q++) {
            cvec even = x[0], odd = {0};
            for (int r = 1, k = q; 2 * r < radix; r++, k += k + q < radix ? q : q - radix) {
                cvec u = x[r * step], v = x[(radix - r) * step];
                if (q == 1) y[0] = (cvec){y[0].re + (u.re + v.re), y[0].im + (u.im + v.im)};
                even.re += (u.re + v.re) * roots[2 * k];
                even.im += (u.im + v.im) * roots[2 * k];
                odd.re += (u.re - v.re) * roots[2 * k + 1];
                odd.im += (u.im - v.im) * roots[2 * k + 1];
            }
            y[q] = (cvec){even.re - odd.im, even.im + odd.re};
            y[radix - q] = (cvec){even.re + odd.im, even.im - odd.re};
        }
    }
}

/* One stage of decimation in frequency, on blocks of this length. y and roots hold a radix. */
TARGET ALWAYS_INLINE void NAME(stage)(const CosineAxis *axis, const int radix, int length, cvec *x,
                                      cvec *y, real *roots) {
    const ptrdiff_t n = axis->n, step = length / radix, n_blocks = n / length;
    const double *table = axis->roots;
    for (int k = 0; k < radix; k++) {
        roots[2 * k] = (real)table[2 * k * (n / radix)];
        roots[2 * k + 1] = (real)table[2 * k * (n / radix) + 1];
    }
    for (cvec *at = x; at < x + n; at += length) {
        NAME(butterfly)(radix, at, step, roots, y);
        for (int q = 0; q < radix; q++) at[q * step] = y[q];
    }
    for (ptrdiff_t j = 1; j < step; j++) {
        real *twiddle = roots + 2 * radix;
        for (int q = 1; q < radix; q++) {
            twiddle[2 * q] = (real)table[2 * q * j * n_blocks];
            twiddle[2 * q + 1] = (real)table[2 * q * j * n_blocks + 1];
        }
        for (cvec *at = x + j; at < x + n; at += length) {
            NAME(butterfly)(radix, at, step, roots, y);
            at[0] = y[0];
            for (int q = 1; q < radix; q++)
                at[q * step] = NAME(times)(y[q], twiddle[2 * q], twiddle[2 * q + 1]);
        }
    }
}

/* x[scrambled[k]] = sum_m x[m] exp(2 pi i k m / n). x has room for 4 n + 2 entries. */
TARGET static void NAME(fft)(const CosineAxis *axis, cvec *x) {
    int length = axis->n;
    for (const int *radix = axis->radices; *radix; length /= *radix++) {
        cvec y[5];
        real roots[20];
        if (*radix == 2) NAME(stage)(axis, 2, length, x, y, roots);
        else if (*radix == 3) NAME(stage)(axis, 3, length, x, y, roots);
        else if (*radix == 4) NAME(stage)(axis, 4, length, x, y, roots);
        else if (*radix == 5) NAME(stage)(axis, 5, length, x, y, roots);
        else NAME(stage)(axis, *radix, length, x, x + axis->n + 1, (real *)(x + 2 * axis->n + 1));
    }
}

#define LINE(pointer, k) (*(cvec *)((pointer) + (ptrdiff_t)(k) * STRIP))

/* From n frequencies, a strip apart, to points: point j is left in x[scrambled[slots[j]]]. */
TARGET static void NAME(to_points)(const CosineAxis *axis, const real *frequencies, cvec *x) {
    const int n = axis->n;
    x[0] = NAME(times)(LINE(frequencies, 0), (real)axis->shifts[0], 0);
    for (int k = 1; k < n; k++) {
        cvec u = LINE(frequencies, k), v = LINE(frequencies, n - k);
        x[k] = NAME(times)((cvec){u.re + v.im, u.im - v.re}, (real)axis->shifts[2 * k],
                           (real)axis->shifts[2 * k + 1]);
    }
    NAME(fft)(axis, x);
    x[n] = (cvec){0};
}

/* The transpose: from point j in x[slots[j]] to n frequencies. */
TARGET static void NAME(to_frequencies)(const CosineAxis *axis, cvec *x, real *frequencies) {
    const int n = axis->n;
    const double *shifts = axis->shifts;
    NAME(fft)(axis, x);
    LINE(frequencies, 0) = NAME(times)(x[0], (real)shifts[0], 0);
    for (int k = 1; 2 * k <= n; k++) {
        real re = (real)shifts[2 * k], im = (real)shifts[2 * k + 1];
        cvec u = NAME(times)(x[axis->scrambled[k]], re, im);
        cvec v = NAME(times)(x[axis->scrambled[n - k]], im, re); /* the shift of n - k */
        LINE(frequencies, k) = (cvec){u.re + v.im, u.im - v.re};
        LINE(frequencies, n - k) = (cvec){v.re + u.im, v.im - u.re};
    }
}

#define PADDED(n) (((ptrdiff_t)(n) + STRIP - 1) / STRIP * STRIP)
#define HALFWAY(row, column) (halfway + ((row) / STRIP * width + (column)) * STRIP + (row) % STRIP)

/* The field in the window, from its coefficients. */
TARGET static void NAME(synthesize)(const CosineAxis *rows, const CosineAxis *columns,
                                    const real *coefficients, real *halfway, real *window,
                                    void *scratch) {
    const ptrdiff_t width = PADDED(columns->n), height = PADDED(rows->n_window);
    cvec *x = scratch;
    for (ptrdiff_t column = 0; column < width; column += 2 * LANES) {
        NAME(to_points)(rows, coefficients + column / STRIP * STRIP * rows->n + column % STRIP, x);
        for (ptrdiff_t row = 0; row < height; row += LANES)
            for (int part = 0; part < 2; part++) {
                vec tile[LANES];
                UNROLL for (int i = 0; i < LANES; i++)
                    tile[i] = ((vec *)(x + rows->scrambled[rows->slots[row + i]]))[part];
                NAME(transpose)(tile);
                UNROLL for (int i = 0; i < LANES; i++)
                    *(vec *)HALFWAY(row, column + part * LANES + i) = tile[i];
            }
    }
    for (ptrdiff_t row = 0; row < height; row += 2 * LANES) {
        real *points = window + row / STRIP * STRIP * columns->n_window + row % STRIP;
        NAME(to_points)(columns, HALFWAY(row, 0), x);
        for (int j = 0; j < columns->n_window; j++)
            LINE(points, j) = x[columns->scrambled[columns->slots[j]]];
    }
}

/* The coefficients of a field that is zero outside the window. */
TARGET static void NAME(analyze)(const CosineAxis *rows, const CosineAxis *columns,
                                 const real *window, real *halfway, real *coefficients,
                                 void *scratch) {
    const ptrdiff_t width = PADDED(columns->n), height = PADDED(rows->n_window);
    cvec *x = scratch;
    for (ptrdiff_t row = 0; row < height; row += 2 * LANES) {
        const real *points = window + row / STRIP * STRIP * columns->n_window + row % STRIP;
        memset(x, 0, columns->n * sizeof(cvec));
        for (int j = 0; j < columns->n_window; j++) x[columns->slots[j]] = LINE(points, j);
        NAME(to_frequencies)(columns, x, HALFWAY(row, 0));
        for (ptrdiff_t k = columns->n; k < width; k++) LINE(HALFWAY(row, 0), k) = (cvec){0};
    }
    for (ptrdiff_t column = 0; column < width; column += 2 * LANES) {
        memset(x, 0, rows->n * sizeof(cvec));
        for (ptrdiff_t row = 0; row < height; row += LANES)
            for (int part = 0; part < 2; part++) {
                vec tile[LANES];
                UNROLL for (int i = 0; i < LANES; i++)
                    tile[i] = *(vec *)HALFWAY(row, column + part * LANES + i);
                NAME(transpose)(tile);
                UNROLL for (int i = 0; i < LANES; i++)
                    ((vec *)(x + rows->slots[row + i]))[part] = tile[i];
            }
        NAME(to_frequencies)(rows, x, coefficients + column / STRIP * STRIP * rows->n + column % STRIP);
    }
}

#undef HALFWAY
#undef PADDED
#undef LINE
#undef LOW
#undef HIGH
#undef LANES
#undef cvec
#undef vec
