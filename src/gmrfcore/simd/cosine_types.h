/* The transforms in single and double precision, and the passes that mix the two. */
#define real float
#define integer int32_t
#define REAL_BYTES 4
#define NAME(f) PASTE(PASTE(f, single), ISA)
#include "cosine_body.h"

#define real double
#define integer int64_t
#define REAL_BYTES 8
#define NAME(f) PASTE(PASTE(f, double), ISA)
#include "cosine_body.h"

/* sd = (precision * eigenvalue)^-1/2 and shift = sd * sum_t weights[t] * pulls[t], by strips. */
TARGET static void PASTE(scale_modes, ISA)(
    int n_rows, int n_columns, const double *restrict eigenvalues, double precision,
    const float *restrict pulls, const double *weights, int n_pulls, double *restrict sd,
    float *restrict sd_single, float *restrict shift) {
    ptrdiff_t size = (ptrdiff_t)(n_columns + STRIP - 1) / STRIP * STRIP * n_rows, k = 0;
    for (int first = 0; first < n_columns; first += STRIP)
        for (ptrdiff_t row = 0; row < n_rows; row++, k += STRIP) {
            int width = n_columns - first < STRIP ? n_columns - first : STRIP;
            const double *line = eigenvalues + row * n_columns + first;
            float pull[STRIP] = {0};
            for (int l = 0; l < width; l++) sd[k + l] = 1 / sqrt(precision * line[l]);
            for (int t = 0; t < n_pulls; t++)
                for (int l = 0; l < STRIP; l++) pull[l] += (float)weights[t] * pulls[t * size + k + l];
            for (int l = 0; l < STRIP; l++) {
                sd_single[k + l] = (float)sd[k + l];
                shift[k + l] = sd_single[k + l] * pull[l];
            }
        }
}

/* Kick with the gradient in `work`, rotate, and leave the new coefficients in `work`. */
TARGET static void PASTE(advance_modes, ISA)(
    ptrdiff_t size, double *restrict z, double *restrict momentum, const float *restrict sd,
    const float *restrict shift, float *restrict work, double kick, double cosine, double sine) {
    for (ptrdiff_t k = 0; k < size; k++) {
        double p = momentum[k] + kick * (sd[k] * work[k] - shift[k]), q = z[k];
        z[k] = cosine * q + sine * p;
        momentum[k] = cosine * p - sine * q;
        work[k] = sd[k] * ((float)z[k] + shift[k]);
    }
}

