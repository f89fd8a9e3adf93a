"""Condition one pattern in time on a Gaussian stand-in for the data, by Matheron's rule.

With F the functionals, S the modes' variances and K = F S F' + noise:

    drawn = F prior_draw + sqrt(noise) e       what the data would be under that draw
    alpha = K^-1 (data - drawn)
    shift = S F' alpha

The betas are further modes of unit variance, apart from any that are given, and move the data.
`drawn` is an auxiliary variable with density N(0, K), which keeps the map one to one. So the target
is exact whatever F, S and K are, and it is standard normal in the noise if the stand-in is right.
"""

import numpy as np

from libc.math cimport NAN, exp, log, sqrt
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemv, sgemv

from gmrfcore._band cimport Band, band_at, band_factor, band_logdet, band_size, band_solve, padded
from gmrfcore.surface.joint._chart cimport Scales, blended
from gmrfcore.surface.joint._periods cimport Periods

from gmrfcore._support.memory import aligned_zeros


cdef class Matheron:
    """One chain's workspace for a kriging.PatternPlan. `weights` make it from the periods."""

    def __init__(self, plan, Periods periods, weights):
        self.periods, self.weights, self.on_given = periods, weights, plan.on_given
        self.n_functionals, self.n_modes = plan.functionals.shape
        self.n_betas = plan.on_betas.shape[1]
        own, given = (np.flatnonzero(part.any(axis=0)) for part in (plan.on_betas, plan.on_given))
        self.first_own, self.last_own = own.min(initial=self.n_betas), own.max(initial=-1) + 1
        self.first_given = given.min(initial=self.n_betas)
        self.functionals_single = plan.functionals
        self.functionals = plan.functionals.astype(float)
        self.on_betas, self.beta_variances = plan.on_betas, plan.beta_variances
        self.variances, self.grams, self.eigenvalues = plan.variances, plan.grams, plan.eigenvalues
        self.data, self.drift, self.noise_shares = plan.data, plan.drift, plan.noise_shares
        self.level_curve, self.step_curve = plan.level_curve, plan.step_curve
        self.drift_curve = plan.rough_curve if plan.drift_curve is None else plan.drift_curve
        self.rough_curve, self.noise_scales = plan.rough_curve, plan.noise_scales
        self.steps_noise, self.rough_noise = len(plan.noise_scales) + 1, len(plan.noise_scales) + 2
        self.sizes, self.pulls = np.ones((2, plan.noise_shares.shape[1]))
        self.factor = aligned_zeros(
            band_size(band_at(NULL, self.n_functionals, self.n_functionals - 1))
        )
        (
            self.noise, self.observed, self.alpha, self.gamma, self.adjoint, self.by_functional
        ) = np.zeros((6, padded(self.n_functionals)))
        (
            self.gain, self.spread_alpha, self.spread_gamma, self.spread_adjoint, self.by_mode
        ) = np.zeros((5, self.n_modes))

    cdef double forward(
        self, const Scales* scales, const double* noise, double* modes, double* betas, bint exact
    ) noexcept nogil:
        """From a draw from the prior, move the betas, and turn `modes` into their shift.

        Returns the log Jacobian and the auxiliary density.
        """
        cdef int f, j, k
        cdef double total = self._factorize(scales, exact)
        self._apply(exact, modes, &self.observed[0])
        for k in range(self.n_functionals):
            self.observed[k] += sqrt(self.noise[k]) * noise[k]
            for j in range(self.first_own, self.last_own):
                self.observed[k] += self.on_betas[k, j] * betas[j]
            self.gamma[k] = self.observed[k]
            self.alpha[k] = self.data[k] - self.drift[k] * self.convexity - self.observed[k]
            for j in range(self.first_given, self.n_betas):
                self.alpha[k] -= self.on_given[k, j] * betas[j]
        self._solve(&self.alpha[0])
        self._solve(&self.gamma[0])
        for k in range(self.n_functionals):
            total -= self.observed[k] * self.gamma[k] / 2
            for j in range(self.first_own, self.last_own):
                betas[j] += self.on_betas[k, j] * self.alpha[k]

        self._spread(exact, &self.alpha[0], &self.spread_alpha[0])
        for f in range(self.n_modes):
            modes[f] = self.gain[f] * self.spread_alpha[f]
        return total

    cdef void _prepare(self, const Scales* scales, double* w) noexcept nogil:
        """Set S and the sizes of the noise. `w` gets the weights of three knots' Gram matrices."""
        cdef int f, j, knot = scales.blend.first
        self.share = self.periods.log_variance(&self.weights[0])
        self.level = blended(&scales.blend, &self.level_curve[0])
        self.level.value += self.share.value
        self.step = blended(&scales.blend, &self.step_curve[0])
        self.rough = blended(&scales.blend, &self.rough_curve[0])
        for j in range(self.noise_scales.shape[0]):
            self.sizes[1 + j] = exp(-scales.log[self.noise_scales[j]])
        self.step.value += self.periods.conditional.value
        self.unseen = blended(&scales.blend, &self.drift_curve[0])
        self.convexity = exp(self.unseen.value - scales.log[scales.precision])
        self.sizes[self.steps_noise] = exp(self.step.value - scales.log[scales.precision])
        self.sizes[self.rough_noise] = exp(
            self.rough.value + self.share.value - scales.log[scales.precision]
        )
        self.size, self.blend = exp(self.level.value - scales.log[scales.precision]), scales.blend
        for j in range(3):
            w[j] = scales.blend.weight[j] * self.size
        for f in range(self.n_modes):
            self.gain[f] = (
                w[0] * self.variances[knot, f] + w[1] * self.variances[knot + 1, f]
                + w[2] * self.variances[knot + 2, f]
            )

    cdef double _factorize(self, const Scales* scales, bint exact) noexcept nogil:
        """Set the noise and the factor of K. If `exact`, return log(det noise / det K) / 2."""
        cdef Band band = self._band()
        cdef int i, j, k, n = self.n_functionals, knot = scales.blend.first
        cdef double[3] w
        cdef double total = 0
        cdef double* column
        cdef (const double*) first, second, third
        self._prepare(scales, w)
        for k in range(padded(n)):
            column = band.values + k * band.stride
            memset(column + max(k, n), 0, (padded(n) - max(k, n)) * sizeof(double))
            if k >= n:
                continue
            first, second = &self.grams[knot, k, 0], &self.grams[knot + 1, k, 0]
            third = &self.grams[knot + 2, k, 0]
            for i in range(k, n):
                column[i] = w[0] * first[i] + w[1] * second[i] + w[2] * third[i]
            self.noise[k] = 0
            for j in range(self.sizes.shape[0]):
                self.noise[k] += self.noise_shares[k, j] * self.sizes[j]
            total += log(self.noise[k]) if exact else 0
            # The margin keeps K positive definite however small the noise becomes.
            column[k] = column[k] * (1 + 1e-10) + self.noise[k] + self.beta_variances[k]
        if band_factor(band) != 0:
            return NAN
        return (total - band_logdet(band)) / 2 if exact else 0

    cdef void backward(
        self, Scales* scales, const double* noise, double* modes, double* betas, double* force
    ) noexcept nogil:
        """Carry the gradients in the shift and in `betas` back to the prior draw, in place.

        `force` gets the gradient in the noise.
        """
        cdef int f, j, k, knot = scales.blend.first
        cdef double in_gain
        cdef double[3] by_knot = [0, 0, 0]
        for f in range(self.n_modes):
            self.spread_adjoint[f] = self.gain[f] * modes[f]
        self._apply(False, &self.spread_adjoint[0], &self.adjoint[0])
        for k in range(self.n_functionals):
            for j in range(self.first_own, self.last_own):
                self.adjoint[k] += self.on_betas[k, j] * betas[j]
        self._solve(&self.adjoint[0])

        # The gradient in `drawn` is -(adjoint + gamma).
        for k in range(self.n_functionals):
            force[k] = -(self.adjoint[k] + self.gamma[k]) * sqrt(self.noise[k])
            for j in range(self.first_own, self.last_own):
                betas[j] -= self.on_betas[k, j] * (self.adjoint[k] + self.gamma[k])
            for j in range(self.first_given, self.n_betas):
                betas[j] -= self.on_given[k, j] * self.adjoint[k]
        self._spread(False, &self.adjoint[0], &self.spread_adjoint[0])
        self._spread(False, &self.gamma[0], &self.spread_gamma[0])
        for f in range(self.n_modes):
            in_gain = (modes[f] - self.spread_adjoint[f]) * self.spread_alpha[f]
            modes[f] = -self.spread_adjoint[f] - self.spread_gamma[f]
            in_gain += self.spread_gamma[f] ** 2 / 2
            for j in range(3):
                by_knot[j] += in_gain * self.variances[knot + j, f]

        # The force of log det K comes from its eigenvalues by knot, which is close and quick.
        cdef double eigenvalue
        for k in range(self.n_functionals):
            eigenvalue = self._eigenvalue(k)
            self.by_functional[k] = 1 / eigenvalue
            for j in range(3):
                by_knot[j] -= self.eigenvalues[knot + j, k] / (2 * eigenvalue)
        self._size_backward(scales, by_knot)
        self._noise_backward(scales, noise)

    cdef void _size_backward(self, Scales* scales, const double* by_knot) noexcept nogil:
        """From the gradient in the weights of the knots to that in the scales."""
        cdef int j
        cdef double size = self.size, by_level = 0
        for j in range(3):
            by_level += size * scales.blend.weight[j] * by_knot[j]
            scales.gradient[scales.range] += size * scales.blend.slope[j] * by_knot[j]
        scales.gradient[scales.range] += by_level * self.level.slope
        scales.gradient[scales.precision] -= by_level
        self.periods.variance_backward(scales, &self.weights[0], by_level)

    cdef void _noise_backward(self, Scales* scales, const double* noise) noexcept nogil:
        """The gradient in the scales through `sizes`. `by_functional` has the diagonal of K^-1."""
        cdef double* pulls = &self.pulls[0]
        cdef double pull, by_drift = 0
        cdef int j, k
        self.pulls[:] = 0
        for k in range(self.n_functionals):
            pull = self.gamma[k] ** 2 + 1 / self.noise[k] - self.by_functional[k]
            pull -= (self.adjoint[k] + self.gamma[k]) * noise[k] / sqrt(self.noise[k])
            pull = pull / 2 - self.adjoint[k] * self.alpha[k]
            for j in range(self.sizes.shape[0]):
                pulls[j] += pull * self.noise_shares[k, j] * self.sizes[j]
            by_drift -= self.adjoint[k] * self.drift[k] * self.convexity
        self._pulls_backward(scales, by_drift)

    cdef void _pulls_backward(self, Scales* scales, double by_drift) noexcept nogil:
        """From the gradients in the logs of `sizes` and of the drift to that in the scales."""
        cdef double* pulls = &self.pulls[0]
        cdef int j
        self.periods.variance_backward(scales, &self.weights[0], pulls[self.rough_noise])
        self.periods.conditional_backward(scales, pulls[self.steps_noise])
        scales.gradient[scales.precision] -= by_drift
        scales.gradient[scales.range] += by_drift * self.unseen.slope
        for j in range(self.noise_scales.shape[0]):
            scales.gradient[self.noise_scales[j]] -= pulls[1 + j]
        scales.gradient[scales.precision] -= pulls[self.steps_noise] + pulls[self.rough_noise]
        scales.gradient[scales.range] += pulls[self.steps_noise] * self.step.slope
        scales.gradient[scales.range] += pulls[self.rough_noise] * self.rough.slope

    cdef double _eigenvalue(self, int k) noexcept nogil:
        """Roughly, of K."""
        cdef double total = self.noise[k] + self.beta_variances[k]
        cdef int j
        for j in range(3):
            total += self.size * self.blend.weight[j] * self.eigenvalues[self.blend.first + j, k]
        return total

    def determinant_gap(self):
        """Half of log det K, less what the forces take it to be."""
        logs = [log(self._eigenvalue(k)) for k in range(self.n_functionals)]
        return (band_logdet(self._band()) - sum(logs)) / 2

    cdef Band _band(self) noexcept nogil:
        return band_at(&self.factor[0], self.n_functionals, self.n_functionals - 1)

    cdef void _solve(self, double* x) noexcept nogil:
        cdef int k
        for k in range(self.n_functionals, padded(self.n_functionals)):
            x[k] = 0
        band_solve(self._band(), x, 1, False)
        band_solve(self._band(), x, 1, True)

    cdef void _apply(self, bint exact, const double* by_mode, double* out) noexcept nogil:
        """out = F by_mode."""
        if exact:
            _product("T", self.n_modes, self.n_functionals, &self.functionals[0, 0], by_mode, out)
        else:
            _product_single(
                "T", self.n_modes, self.n_functionals, &self.functionals_single[0, 0], by_mode,
                out, <float*>&self.by_mode[0], <float*>&self.by_functional[0],
            )

    cdef void _spread(self, bint exact, const double* by_functional, double* out) noexcept nogil:
        """out = F' by_functional."""
        if exact:
            _product(
                "N", self.n_modes, self.n_functionals, &self.functionals[0, 0], by_functional, out
            )
        else:
            _product_single(
                "N", self.n_modes, self.n_functionals, &self.functionals_single[0, 0],
                by_functional, out, <float*>&self.by_functional[0], <float*>&self.by_mode[0],
            )


cdef void _product(
    char* transpose, int n_rows, int n_columns, const double* matrix, const double* x, double* out
) noexcept nogil:
    cdef int one = 1
    cdef double unit = 1, zero = 0
    dgemv(
        transpose, &n_rows, &n_columns, &unit, <double*>matrix, &n_rows, <double*>x, &one, &zero,
        out, &one,
    )


cdef void _product_single(
    char* transpose, int n_rows, int n_columns, const float* matrix, const double* x, double* out,
    float* x_single, float* out_single,
) noexcept nogil:
    cdef int k, one = 1, n_in = n_rows if transpose[0] == b"T" else n_columns
    cdef float unit = 1, zero = 0
    for k in range(n_in):
        x_single[k] = <float>x[k]
    memset(out_single, 0, (n_rows + n_columns - n_in) * sizeof(float))
    sgemv(
        transpose, &n_rows, &n_columns, &unit, <float*>matrix, &n_rows, x_single, &one, &zero,
        out_single, &one,
    )
    for k in range(n_rows + n_columns - n_in):
        out[k] = out_single[k]
