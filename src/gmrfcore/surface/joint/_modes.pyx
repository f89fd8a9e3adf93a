"""The prior of the field: independent cosine coefficients, whose sds follow the hyperparameters."""

import numpy as np

from cython cimport floating
from libc.math cimport exp, sin, tan
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport sdot

from gmrfcore._support.exp cimport exponentiate
from gmrfcore._support.normals cimport fill_normals
from gmrfcore._support.random cimport bits_of
from gmrfcore.surface.joint._chart cimport Scales
from gmrfcore.surface.joint._periods cimport Period, Periods

from gmrfcore._support.memory import aligned_zeros


cdef extern from "simd/modes.h" nogil:
    ctypedef struct ModeSlopes:
        double precision, range, size

    int simd_bytes()
    void simd_stencil_modes_single(
        Py_ssize_t, int, const double*, const double*, const double*, double, float*, float*
    )
    void simd_stencil_modes_double(
        Py_ssize_t, int, const double*, const double*, const double*, double, double*, float*
    )
    void simd_blend_modes_single(
        Py_ssize_t, const float*, const double*, const double*, double, float*, float*
    )
    void simd_blend_modes_double(
        Py_ssize_t, const float*, const double*, const double*, double, double*, float*
    )
    void simd_colour_single(Py_ssize_t, const float*, const float*, float*)
    void simd_colour_double(Py_ssize_t, const float*, const double*, double*)
    double simd_colour_centred_single(Py_ssize_t, const float*, const float*, const float*, float*)
    double simd_colour_centred_double(
        Py_ssize_t, const float*, const float*, const double*, double*
    )
    ModeSlopes simd_colour_centred_adjoint(
        Py_ssize_t, const float*, const float*, const float*, const float*, float*
    )
    double simd_add_steps_single(Py_ssize_t, const float*, const float*, const float*, float*)
    double simd_add_steps_double(Py_ssize_t, const double*, const double*, const double*, double*)
    ModeSlopes simd_colour_adjoint(Py_ssize_t, const float*, const float*, const float*, float*)
    ModeSlopes simd_add_steps_adjoint(
        Py_ssize_t, const float*, const float*, const float*, float*, float*
    )
    void simd_kick_and_turn(Py_ssize_t, float*, float*, const float*, float, float, float)
    double simd_squares(Py_ssize_t, const float*)

simd_bytes()


cdef class Modes:
    """One chain's workspace for a domain.SpectrumTable. `scores` may be None; see scores.py."""

    def __init__(self, table, Py_ssize_t n_modes, Periods periods, scores):
        self.periods, self.n_modes, self.size = periods, n_modes, n_modes * periods.n
        self.n_rows = len(table.row_terms)
        self.is_stencil = table.spline is not None
        self.first_knot, self.spacing = table.first_knot, table.spacing
        self.shortest, self.longest = table.shortest, table.longest
        self.spline, self.log_sds = table.spline, table.log_sds
        self.row_terms, self.column_terms = table.row_terms, table.column_terms
        self.by_row, self.slope_by_row = np.zeros((2, self.n_rows, 3))
        self.sd, self.coefficients = aligned_zeros(n_modes), aligned_zeros(self.size)
        self.slope, self.gradient = aligned_zeros(n_modes, "f"), aligned_zeros(self.size, "f")
        self.in_field, self.in_shift = np.zeros((2, self.size), "f")
        self.scores = np.zeros(0, "f") if scores is None else scores

    cdef double forward(
        self, const Scales* scales, const float* noise, floating* out
    ) noexcept nogil:
        """Set the sds, and colour the noise with them. `out` is `coefficients`, as either type.

        With scores, sd * score is first added to the noise. Returns the change in its log density.
        """
        cdef floating* sd = <floating*>&self.sd[0]
        cdef float* slope = &self.slope[0]
        cdef double log_range = scales.log[scales.range], level = -scales.log[scales.precision] / 2
        cdef double speed = (self.shortest < log_range < self.longest) / self.spacing
        cdef double[4] weights, slopes
        log_range = min(log_range, self.longest) if log_range > self.shortest else self.shortest
        cdef double t = (log_range - self.first_knot) / self.spacing
        cdef int n_pieces = self.spline.shape[0] if self.is_stencil else self.log_sds.shape[0] - 3
        cdef int piece = min(<int>t, n_pieces - 1)
        t -= piece
        if self.is_stencil:
            self._stencil_rows(piece, t, speed)
            if floating is float:
                simd_stencil_modes_single(
                    self.n_modes, self.n_rows, &self.by_row[0, 0], &self.slope_by_row[0, 0],
                    &self.column_terms[0], exp(level), sd, slope,
                )
            else:
                simd_stencil_modes_double(
                    self.n_modes, self.n_rows, &self.by_row[0, 0], &self.slope_by_row[0, 0],
                    &self.column_terms[0], exp(level), sd, slope,
                )
        else:
            _cubic(t, speed, weights, slopes)
            if floating is float:
                simd_blend_modes_single(
                    self.n_modes, &self.log_sds[piece, 0], weights, slopes, level, sd, slope
                )
            else:
                simd_blend_modes_double(
                    self.n_modes, &self.log_sds[piece, 0], weights, slopes, level, sd, slope
                )
            exponentiate(self.n_modes, sd)
        cdef Py_ssize_t period, first
        cdef double total = 0
        for period in range(self.periods.n):
            first = period * self.n_modes
            if self.scores.shape[0]:
                total += _centred(self.n_modes, noise + first, &self.scores[first], sd, out + first)
            elif floating is float:
                simd_colour_single(self.n_modes, noise + first, sd, out + first)
            else:
                simd_colour_double(self.n_modes, noise + first, sd, out + first)
        self.periods.prepare(scales)
        self.periods.correlate(self.n_modes, out)
        return total

    cdef void _stencil_rows(self, int piece, double t, double speed) noexcept nogil:
        """The eigenvalue is sum c[p][q] a^p b^q, for terms a of the row and b of the column."""
        cdef double[3][3] c, slope
        cdef int p, q, power, row
        cdef double a
        for p in range(3):
            for q in range(3):
                c[p][q] = slope[p][q] = 0
                for power in range(3, -1, -1):
                    slope[p][q] = slope[p][q] * t + c[p][q] * speed
                    c[p][q] = c[p][q] * t + self.spline[piece, power, p, q]
        for row in range(self.n_rows):
            a = self.row_terms[row]
            for q in range(3):
                self.by_row[row, q] = c[0][q] + a * (c[1][q] + a * c[2][q])
                self.slope_by_row[row, q] = slope[0][q] + a * (slope[1][q] + a * slope[2][q])

    cdef void backward(self, Scales* scales, const float* noise) noexcept nogil:
        """Turn `gradient`, which is in the coefficients, into the force on the noise.

        It comes after all else that adds to the outcomes' gradients.
        """
        cdef int t, k, one = 1, n = self.n_modes
        cdef (float*) gradient, earlier
        cdef float keep, fresh, overlap
        cdef const float* own
        cdef Period now
        cdef ModeSlopes slopes
        cdef float* sd = <float*>&self.sd[0]
        cdef int stride = self.periods.n_outcomes
        if stride > 1:
            self.periods.outcomes.colour_backward(
                n, <float*>&self.coefficients[0], &self.gradient[0]
            )
            self.periods.outcomes.finish(scales)
        for t in range(self.periods.n - 1, -1, -1):
            now, gradient = self.periods.at[t // stride], &self.gradient[t * self.n_modes]
            if t >= stride:
                keep, fresh = now.keep.value, now.fresh.value
                earlier = <float*>&self.coefficients[0] + (t - stride) * self.n_modes
                overlap = sdot(&n, gradient, &one, earlier, &one)
                scales.gradient[scales.time] += now.keep.slope * overlap
                for k in range(n):
                    gradient[k - stride * n] += keep * gradient[k]
                    gradient[k] *= fresh
            own = noise + t * self.n_modes
            if self.scores.shape[0]:
                slopes = simd_colour_centred_adjoint(
                    n, own, &self.scores[t * self.n_modes], sd, &self.slope[0], gradient
                )
            else:
                slopes = simd_colour_adjoint(n, own, sd, &self.slope[0], gradient)
            scales.gradient[scales.precision] += slopes.precision
            scales.gradient[scales.range] += slopes.range
            scales.gradient[scales.time] += slopes.size * now.fresh.slope / now.fresh.value

    cdef double add_steps(self, floating* steps, floating* product) noexcept nogil:
        """Set product = Q (coefficients + steps). Return the change in the log prior."""
        cdef floating* coefficients = <floating*>&self.coefficients[0]
        if self.periods.n > 1:
            return self.periods.shift(
                self.n_modes, coefficients, steps, <floating*>&self.sd[0], product
            )
        if floating is float:
            return simd_add_steps_single(
                self.size, coefficients, steps, <float*>&self.sd[0], product
            )
        else:
            return simd_add_steps_double(self.size, coefficients, steps, &self.sd[0], product)

    cdef void add_steps_backward(self, Scales* scales, float* steps, float* pull) noexcept nogil:
        """`pull` is the gradient in the product. Set pull = Q pull, and steps = Q (pull - steps).

        The second is the gradient in the coefficients.
        """
        if self.periods.n > 1:
            self.periods.shift_backward(
                scales, self.n_modes, <float*>&self.coefficients[0], steps, pull,
                <float*>&self.sd[0], &self.slope[0], &self.in_field[0], &self.in_shift[0],
            )
            memcpy(steps, &self.in_field[0], self.size * sizeof(float))
            memcpy(pull, &self.in_shift[0], self.size * sizeof(float))
            return
        cdef ModeSlopes slopes = simd_add_steps_adjoint(
            self.size, <float*>&self.coefficients[0], <float*>&self.sd[0], &self.slope[0], steps,
            pull,
        )
        scales.gradient[scales.precision] += slopes.precision
        scales.gradient[scales.range] += slopes.range


cdef inline double _centred(
    Py_ssize_t n, const float* noise, const float* scores, floating* sd, floating* out
) noexcept nogil:
    if floating is float:
        return simd_colour_centred_single(n, noise, scores, sd, out)
    else:
        return simd_colour_centred_double(n, noise, scores, sd, out)


cdef void _cubic(double t, double speed, double* weights, double* slopes) noexcept nogil:
    """Lagrange's weights on the knots -1, 0, 1 and 2, and their derivatives."""
    weights[:] = [
        -t * (t - 1) * (t - 2) / 6, (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2, (t + 1) * t * (t - 1) / 6,
    ]
    slopes[:] = [
        speed * (-t * t / 2 + t - 1 / 3.0), speed * (1.5 * t * t - 2 * t - 0.5),
        speed * (-1.5 * t * t + t + 1), speed * (t * t / 2 - 1 / 6.0),
    ]


def normals(rng, float[::1] values):
    """Fill an array with standard normals."""
    fill_normals(bits_of(rng), values.shape[0], &values[0])


cdef double squares(Py_ssize_t size, const float* values) noexcept nogil:
    return simd_squares(size, values)


cdef void kick_and_turn(
    Py_ssize_t size, float* position, float* momentum, const float* force, double kick, double angle
) noexcept nogil:
    simd_kick_and_turn(size, position, momentum, force, kick, tan(angle / 2), sin(angle))
