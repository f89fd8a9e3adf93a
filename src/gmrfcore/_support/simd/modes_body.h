/* In these passes `slope` is the derivative of a mode's log sd in the log range. */
#define EACH_LINE(k, size) for (ptrdiff_t k = 0; k < (size); k += LINE_WIDTH)
#define EACH_LANE(l) for (int l = 0; l < LINE_WIDTH; l++)
#if REAL_BYTES == 4
#define SQRT sqrtf
#else
#define SQRT sqrt
#endif

TARGET ALWAYS_INLINE double NAME(sum_lanes)(const real *sums) {
    double total = 0;
    EACH_LANE(l) total += sums[l];
    return total;
}

/* sd = scale / sqrt(eigenvalue). The eigenvalue is a quadratic in a term of the column. Each row
 * has that quadratic's three coefficients in `by_row`, and their slopes in `slope_by_row`. */
TARGET static void NAME(stencil_modes)(ptrdiff_t size, int n_rows, const double *by_row,
                                       const double *slope_by_row, const double *by_column,
                                       double scale, real *RESTRICT sd, float *RESTRICT slope) {
    for (ptrdiff_t k = 0; k < size; by_column += LINE_WIDTH) {
        real b[LINE_WIDTH];
        EACH_LANE(l) b[l] = (real)by_column[l];
        for (int row = 0; row < n_rows; row++, k += LINE_WIDTH) {
            const double *c = by_row + 3 * row, *d = slope_by_row + 3 * row;
            const real c0 = c[0], c1 = c[1], c2 = c[2], d0 = d[0], d1 = d[1], d2 = d[2];
            EACH_LANE(l) {
                real root = 1 / SQRT(c0 + b[l] * (c1 + b[l] * c2));
                sd[k + l] = (real)scale * root;
                slope[k + l] = (float)((d0 + b[l] * (d1 + b[l] * d2)) * root * root * -0.5f);
            }
        }
    }
}

/* log sd = level + a weighted sum of four consecutive rows of the table. */
TARGET static void NAME(blend_modes)(ptrdiff_t size, const float *RESTRICT table,
                                     const double *weights, const double *slopes, double level,
                                     real *RESTRICT log_sd, float *RESTRICT slope) {
    const real w[4] = {weights[0], weights[1], weights[2], weights[3]};
    const float v[4] = {slopes[0], slopes[1], slopes[2], slopes[3]};
    for (ptrdiff_t k = 0; k < size; k++) {
        float a = table[k], b = table[size + k], c = table[2 * size + k], d = table[3 * size + k];
        log_sd[k] = (real)level + w[0] * a + w[1] * b + w[2] * c + w[3] * d;
        slope[k] = v[0] * a + v[1] * b + v[2] * c + v[3] * d;
    }
}

/* coefficients = sd noise. */
TARGET static void NAME(colour)(ptrdiff_t size, const float *RESTRICT noise,
                                const real *RESTRICT sd, real *RESTRICT coefficients) {
    for (ptrdiff_t k = 0; k < size; k++) coefficients[k] = sd[k] * noise[k];
}

/* The same, of noise + sd scores. In double precision it returns the change in the noise's log
 * density. */
TARGET static double NAME(colour_centred)(ptrdiff_t size, const float *RESTRICT noise,
                                          const float *RESTRICT scores, const real *RESTRICT sd,
                                          real *RESTRICT coefficients) {
    real sums[LINE_WIDTH] = {0};
    EACH_LINE(k, size) EACH_LANE(l) {
        real shift = sd[k + l] * scores[k + l];
        coefficients[k + l] = sd[k + l] * (noise[k + l] + shift);
        if (REAL_BYTES == 8) sums[l] -= shift * (noise[k + l] + shift / 2);
    }
    return NAME(sum_lanes)(sums);
}

/* product = (field + steps) / sd^2. Returns what the steps add to the field's log prior. */
TARGET static double NAME(add_steps)(ptrdiff_t size, const real *RESTRICT field,
                                     const real *RESTRICT steps, const real *RESTRICT sd,
                                     real *RESTRICT product) {
    real sums[LINE_WIDTH] = {0};
    EACH_LINE(k, size) EACH_LANE(l) {
        real inverse = 1 / sd[k + l], u = field[k + l] * inverse, c = steps[k + l] * inverse;
        product[k + l] = (u + c) * inverse;
        sums[l] -= c * (u + c / 2);
    }
    return NAME(sum_lanes)(sums);
}

#if REAL_BYTES == 4
/* From the gradient in the coefficients to that in the noise, in place. */
TARGET static ModeSlopes NAME(colour_adjoint)(ptrdiff_t size, const float *RESTRICT noise,
                                              const float *RESTRICT sd, const float *RESTRICT slope,
                                              float *RESTRICT gradient) {
    float by_level[LINE_WIDTH] = {0}, by_range[LINE_WIDTH] = {0};
    EACH_LINE(k, size) EACH_LANE(l) {
        float in_log_sd = noise[k + l] * (gradient[k + l] *= sd[k + l]);
        by_level[l] += in_log_sd;
        by_range[l] += in_log_sd * slope[k + l];
    }
    const double in_precision = -NAME(sum_lanes)(by_level) / 2;
    return (ModeSlopes){in_precision, NAME(sum_lanes)(by_range), -2 * in_precision};
}

TARGET static ModeSlopes NAME(colour_centred_adjoint)(ptrdiff_t size, const float *RESTRICT noise,
                                                      const float *RESTRICT scores,
                                                      const float *RESTRICT sd,
                                                      const float *RESTRICT slope,
                                                      float *RESTRICT gradient) {
    float by_level[LINE_WIDTH] = {0}, by_range[LINE_WIDTH] = {0}, by_size[LINE_WIDTH] = {0};
    EACH_LINE(k, size) EACH_LANE(l) {
        float shift = sd[k + l] * scores[k + l], centred = noise[k + l] + shift;
        float force = gradient[k + l] * sd[k + l];
        float in_log_sd = centred * force + (force - centred) * shift;
        by_size[l] += centred * force;
        by_level[l] += in_log_sd;
        by_range[l] += in_log_sd * slope[k + l];
        gradient[k + l] = force - shift;
    }
    return (ModeSlopes){-NAME(sum_lanes)(by_level) / 2, NAME(sum_lanes)(by_range),
                        NAME(sum_lanes)(by_size)};
}

/* `pull` is the gradient in add_steps's product, and is overwritten with pull / sd^2. `steps` is
 * overwritten with the gradient in the field, of the product and of the log prior together. */
TARGET static ModeSlopes NAME(add_steps_adjoint)(ptrdiff_t size, const float *RESTRICT field,
                                                 const float *RESTRICT sd,
                                                 const float *RESTRICT slope, float *RESTRICT steps,
                                                 float *RESTRICT pull) {
    float by_level[LINE_WIDTH] = {0}, by_range[LINE_WIDTH] = {0};
    EACH_LINE(k, size) EACH_LANE(l) {
        float inverse = 1 / sd[k + l];
        float u = field[k + l] * inverse, c = steps[k + l] * inverse, t = pull[k + l] * inverse;
        float in_log_sd = c * (2 * u + c) - 2 * t * (u + c);
        pull[k + l] = t * inverse;
        steps[k + l] = (t - c) * inverse;
        by_level[l] += in_log_sd;
        by_range[l] += in_log_sd * slope[k + l];
    }
    return (ModeSlopes){-NAME(sum_lanes)(by_level) / 2, NAME(sum_lanes)(by_range), 0};
}

/* A kick, then a rotation by three shears, which keep volume however their factors are rounded. */
TARGET static void NAME(kick_and_turn)(ptrdiff_t size, float *RESTRICT position,
                                       float *RESTRICT momentum, const float *RESTRICT force,
                                       float kick, float half_tangent, float sine) {
    for (ptrdiff_t k = 0; k < size; k++) {
        float p = momentum[k] + kick * force[k], q = position[k] + half_tangent * p;
        momentum[k] = p -= sine * q;
        position[k] = q + half_tangent * p;
    }
}
#else
TARGET static double NAME(squares)(ptrdiff_t size, const float *values) {
    double sums[LINE_WIDTH] = {0};
    EACH_LINE(k, size) EACH_LANE(l) sums[l] += (double)values[k + l] * values[k + l];
    return NAME(sum_lanes)(sums);
}
#endif

#undef SQRT
#undef EACH_LANE
#undef EACH_LINE
