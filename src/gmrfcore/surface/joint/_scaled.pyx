"""Matheron's rule where hyperparameters scale the betas, or a loading scales a source.

Each functional has a ratio r of its source's loading to the usual one. With R = diag(r), and D the
variances of the betas:

    G = on_betas + (R - I) shared        K = R F S F' R + G D G' + noise
    drawn = R F prior_draw + G betas + sqrt(noise) e
    alpha = K^-1 (data - drawn)          shift = S F' R alpha          betas += D G' alpha

No table of eigenvalues covers so many hyperparameters, so the force of log det K comes from the
inverse of K. Only the upper triangles of K and of its adjoint are used.
"""

import numpy as np

from libc.math cimport NAN, exp, log, sqrt
from scipy.linalg.cython_blas cimport dsymm, dsyrk
from scipy.linalg.cython_lapack cimport dpotrf, dpotri, dpotrs

from gmrfcore.surface.joint._chart cimport Scales
from gmrfcore.surface.joint._matheron cimport Matheron
from gmrfcore.surface.joint._periods cimport Periods


cdef class Scaled(Matheron):
    """One chain's workspace for a kriging.PatternPlan that has a `scaling`."""

    cdef int n_own, width
    cdef const double[:, ::1] shared
    cdef const double[::1] shared_data, units
    cdef const int[::1] loading_scales, beta_scales
    cdef double[:, ::1] matrix  # K, then its factor, then its adjoint
    cdef double[:, ::1] signals, product  # G sqrt(D), and that adjoint times it
    cdef double[::1] ratio, ratio_pull, target_slope, on_field, on_shift  # by functional
    cdef double[::1] sd, drawn_betas, beta_pull  # by beta of its own

    def __init__(self, plan, Periods periods, weights):
        Matheron.__init__(self, plan, periods, weights)
        own, n = plan.scaling, self.n_functionals
        self.first_own, self.last_own, self.n_own = own.first, own.last, own.last - own.first
        self.shared, self.shared_data, self.width = own.on_betas, own.data, max(self.n_own, 1)
        self.units, self.loading_scales = own.units, own.loading_scales
        self.beta_scales, self.matrix = own.beta_scales, np.zeros((n, n))
        self.signals, self.product = np.zeros((2, n, self.width))
        self.ratio, self.ratio_pull, self.target_slope, self.on_field, self.on_shift = np.zeros(
            (5, n)
        )
        self.sd, self.drawn_betas, self.beta_pull = np.zeros((3, self.width))

    cdef double forward(
        self, const Scales* scales, const double* noise, double* modes, double* betas, bint exact
    ) noexcept nogil:
        cdef int f, j, k
        cdef double r, target, slope, drift, total = self._factorize(scales, exact)
        cdef double* own = betas + self.first_own
        self._apply(exact, modes, &self.on_field[0])
        for j in range(self.n_own):
            self.drawn_betas[j] = own[j] / self.sd[j]
        for k in range(self.n_functionals):
            r, target, slope = self.ratio[k], self.data[k], self.shared_data[k]
            self.observed[k] = r * self.on_field[k] + sqrt(self.noise[k]) * noise[k]
            for j in range(self.n_own):
                self.observed[k] += self.signals[k, j] * self.drawn_betas[j]
            for j in range(self.last_own, self.n_betas):
                target -= self.on_given[k, j] * betas[j]
                slope -= self.shared[k, j] * betas[j]
            drift = self.drift[k] * self.convexity
            self.alpha[k] = target + (r - 1) * slope - r * r * drift - self.observed[k]
            self.gamma[k], self.target_slope[k] = self.observed[k], slope - 2 * r * drift
        self._solve(&self.alpha[0])
        self._solve(&self.gamma[0])
        for k in range(self.n_functionals):
            total -= self.observed[k] * self.gamma[k] / 2
            self.on_shift[k] = self.ratio[k] * self.alpha[k]
            for j in range(self.n_own):
                own[j] += self.sd[j] * self.signals[k, j] * self.alpha[k]
        self._spread(exact, &self.on_shift[0], &self.spread_alpha[0])
        for f in range(self.n_modes):
            modes[f] = self.gain[f] * self.spread_alpha[f]
        return total

    cdef double _factorize(self, const Scales* scales, bint exact) noexcept nogil:
        cdef int i, j, k, info, n = self.n_functionals, knot = scales.blend.first
        cdef double[3] w
        cdef double r, unit = 1, total = 0
        cdef double* row
        cdef double* ratio = &self.ratio[0]
        cdef (const double*) first, second, third
        self._prepare(scales, w)
        for j in range(self.n_own):
            self.sd[j] = exp(-scales.log[self.beta_scales[j]] / 2)
        for k in range(n):
            ratio[k] = self.units[k] * scales.log[self.loading_scales[k]] if self.units[k] else 1
        for k in range(n):
            r, row, first = ratio[k], &self.matrix[k, 0], &self.grams[knot, k, 0]
            second, third = &self.grams[knot + 1, k, 0], &self.grams[knot + 2, k, 0]
            for i in range(k, n):
                row[i] = r * ratio[i] * (w[0] * first[i] + w[1] * second[i] + w[2] * third[i])
            for j in range(self.n_own):
                i = self.first_own + j
                self.signals[k, j] = self.on_betas[k, i] + (r - 1) * self.shared[k, i]
                self.signals[k, j] *= self.sd[j]
            self.noise[k] = 0
            for j in range(self.sizes.shape[0]):
                self.noise[k] += self._noise_part(k, j) * (r * r if j >= self.steps_noise else 1)
        row = &self.matrix[0, 0]
        dsyrk("L", "T", &n, &self.width, &unit, &self.signals[0, 0], &self.width, &unit, row, &n)
        for k in range(n):  # the margin keeps K positive definite however small the noise becomes
            self.matrix[k, k] = self.matrix[k, k] * (1 + 1e-12) + self.noise[k]
        dpotrf("L", &n, row, &n, &info)
        for k in range(n if exact else 0):
            total += log(self.noise[k]) / 2 - log(self.matrix[k, k])
        return NAN if info else total

    cdef inline double _noise_part(self, int k, int source) noexcept nogil:
        """At the usual loading."""
        return self.noise_shares[k, source] * self.sizes[source]

    cdef void _solve(self, double* x) noexcept nogil:
        cdef int info, one = 1, n = self.n_functionals
        dpotrs("L", &n, &one, &self.matrix[0, 0], &n, x, &n, &info)

    cdef void backward(
        self, Scales* scales, const double* noise, double* modes, double* betas, double* force
    ) noexcept nogil:
        cdef int f, j, k, knot = scales.blend.first
        cdef double r, in_drawn, in_noise, part, by_drift = 0
        cdef double[3] by_knot = [0, 0, 0]
        for f in range(self.n_modes):
            self.spread_adjoint[f] = self.gain[f] * modes[f]
            for j in range(3):
                by_knot[j] += modes[f] * self.spread_alpha[f] * self.variances[knot + j, f]
        self._apply(False, &self.spread_adjoint[0], &self.on_shift[0])
        for j in range(self.n_own):
            self.beta_pull[j] = self.sd[j] * betas[self.first_own + j]
        for k in range(self.n_functionals):
            self.adjoint[k] = self.ratio[k] * self.on_shift[k]
            self.ratio_pull[k] = self.alpha[k] * self.on_shift[k]
            for j in range(self.n_own):
                self.adjoint[k] += self.signals[k, j] * self.beta_pull[j]
        self._solve(&self.adjoint[0])
        self._matrix_backward(scales, by_knot)
        self._betas_backward(scales, betas)

        self.pulls[:] = 0
        for k in range(self.n_functionals):
            r, in_drawn = self.ratio[k], -self.adjoint[k] - self.gamma[k]
            force[k], self.on_shift[k] = in_drawn * sqrt(self.noise[k]), r * in_drawn
            in_noise = self.matrix[k, k] + (1 + force[k] * noise[k]) / (2 * self.noise[k])
            for j in range(self.sizes.shape[0]):
                part = in_noise * self._noise_part(k, j)
                self.pulls[j] += part * (r * r if j >= self.steps_noise else 1)
                self.ratio_pull[k] += 2 * r * part * (j >= self.steps_noise)
            by_drift -= self.adjoint[k] * self.drift[k] * self.convexity * r * r
            part = in_drawn * self.on_field[k] + self.adjoint[k] * self.target_slope[k]
            scales.gradient[self.loading_scales[k]] += self.units[k] * (self.ratio_pull[k] + part)
        self._spread(False, &self.on_shift[0], modes)
        self._size_backward(scales, by_knot)
        self._pulls_backward(scales, by_drift)

    cdef void _matrix_backward(self, const Scales* scales, double* by_knot) noexcept nogil:
        """Turn the factor into the gradient in K. Add that through R F S F' R."""
        cdef int i, j, k, info, n = self.n_functionals
        cdef double weight, total, part
        cdef double* row
        cdef const double* gram
        cdef (double*) alpha = &self.alpha[0], gamma = &self.gamma[0], adjoint = &self.adjoint[0]
        cdef (double*) ratio = &self.ratio[0], ratio_pull = &self.ratio_pull[0]
        dpotri("L", &n, &self.matrix[0, 0], &n, &info)
        for k in range(n):
            row = &self.matrix[k, 0]
            for i in range(k, n):
                part = gamma[k] * gamma[i] - adjoint[k] * alpha[i] - alpha[k] * adjoint[i]
                row[i] = (part - row[i]) / 2
            for j in range(3):
                gram = &self.grams[scales.blend.first + j, k, 0]
                weight = 2 * self.size * scales.blend.weight[j]
                total = part = row[k] * gram[k] * ratio[k]
                for i in range(k + 1, n):
                    total += row[i] * gram[i] * ratio[i]
                    ratio_pull[i] += weight * ratio[k] * row[i] * gram[i]
                ratio_pull[k] += weight * total
                by_knot[j] += ratio[k] * (2 * total - part)

    cdef void _betas_backward(self, Scales* scales, double* betas) noexcept nogil:
        """The gradients in the betas, and those in the scales and the ratios through G and D."""
        cdef int i, j, k, n = self.n_functionals
        cdef double in_drawn, moved, unit = 1, zero = 0
        dsymm(
            "R", "L", &self.width, &n, &unit, &self.matrix[0, 0], &n, &self.signals[0, 0],
            &self.width, &zero, &self.product[0, 0], &self.width,
        )
        for k in range(n):
            in_drawn = -self.adjoint[k] - self.gamma[k]
            for j in range(self.n_own):
                i = self.first_own + j
                moved = self.alpha[k] * self.beta_pull[j] + self.product[k, j]
                betas[i] += in_drawn * self.signals[k, j] / self.sd[j]
                scales.gradient[self.beta_scales[j]] -= moved * self.signals[k, j]
                moved += self.product[k, j] + in_drawn * self.drawn_betas[j]
                self.ratio_pull[k] += moved * self.sd[j] * self.shared[k, i]
            for j in range(self.last_own, self.n_betas):
                moved = self.on_given[k, j] + (self.ratio[k] - 1) * self.shared[k, j]
                betas[j] -= moved * self.adjoint[k]

    def determinant_gap(self):
        """These forces are exact."""
        return 0.0
