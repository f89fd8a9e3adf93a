"""The log density that trajectories move in, and its gradient.

A position is standard normal `noise` for the cosine modes, and the `others`: more noise, and the
hyperparameters' coordinates. Six stages take it to the likelihood, and the gradient goes back
through them in reverse. docs/lattice-sampler.md has the equations of each.

    chart     coordinates -> hyperparameters
    modes     noise -> a field from the prior
    kriging   that field and the betas -> conditioned on a Gaussian stand-in for the data
    slack     -> shifted, site by site, to what the counts still demand
    pieces    -> the predictors of each source's regions
    regions   -> unstructured effects, and the likelihood

Forces are found in single precision. Any function of the position is a valid force, because the
Metropolis test uses the double-precision density.
"""

import numpy as np

from cython cimport floating
from libc.math cimport exp, isfinite
from libc.string cimport memcpy, memset

from gmrfcore.surface.joint._modes cimport squares

from gmrfcore._support.memory import aligned_zeros


cdef class Point:
    """What a position means. The field is in the window, and leaves out the regression.

    Beyond the nodes inside it takes no slack steps, so there it is that of the `coefficients`.
    """

    def __init__(self, Density density):
        self.scales, self.betas = np.zeros_like(density.chart.fixed), np.zeros_like(density.betas)
        self.field = aligned_zeros(density.n_window)
        self.coefficients = aligned_zeros(density.modes.size, np.float32)
        self.predictor, self.effect = np.zeros((2, density.regions.n_all_regions))


cdef class Density:
    """One chain's stages. `slack` may be None, and `betas` is a betas.BetaBasis."""

    def __init__(
        self, *, Chart chart, Modes modes, Kriging kriging, Transform transform, Slack slack,
        Regions regions, betas,
    ):
        self.chart, self.modes, self.kriging, self.transform = chart, modes, kriging, transform
        self.slack, self.regions, self.scales = slack, regions, &chart.scales
        self.n_betas, self.n_window = len(betas.centre), regions.pieces.n_window
        self.beta_centre, self.beta_basis = betas.centre, Sparse(betas.basis)
        self.beta_scales = np.array(betas.scales, np.intc)
        self.prior_mean, self.prior_precision = betas.prior_mean, betas.prior_precision
        self.betas, self.beta_gradient = np.zeros((2, self.n_betas + 1))
        self.white, self.white_gradient = np.zeros((2, betas.basis.shape[1] + 1))
        self.given = np.zeros(betas.n_given)
        self.window = aligned_zeros(self.n_window, np.float32)
        self.parts.betas = 0
        self.parts.kriging = betas.n_white
        self.parts.slack = self.parts.kriging + kriging.n_functionals
        self.parts.effects = self.parts.slack + (slack.n_steps if slack is not None else 0)
        self.parts.chart = self.parts.effects + regions.n_all_effects
        self.parts.size = self.parts.chart + chart.n_free

    def point(self, const float[::1] noise, const double[::1] others):
        """Return the Point of a position."""
        point = Point(self)
        self.evaluate(&noise[0], &others[0], point)
        return point

    def determinant_gap(self):
        """At the last `point`: what the forces are the gradient of, less the log density."""
        return sum([owner.determinant_gap() for owner in self.kriging.owners])

    def forces(self, const float[::1] noise, const double[::1] others):
        """Return the forces on both parts of a position, as `force` finds them."""
        cdef double[::1] force = np.zeros(self.parts.size)
        self.force(&noise[0], &others[0], &force[0])
        return np.array(self.modes.gradient), np.asarray(force)

    cdef void evaluate(self, const float* noise, const double* others, Point point) noexcept nogil:
        cdef Py_ssize_t k
        point.density = self._forward(noise, others, &point.field[0])
        point.density -= squares(self.modes.size, noise) / 2
        for k in range(self.modes.size):
            point.coefficients[k] = <float>self.modes.coefficients[k]
        for k in range(point.scales.shape[0]):
            point.scales[k] = self.scales.log[k]
        memcpy(&point.betas[0], &self.betas[0], self.n_betas * sizeof(double))
        for k in range(self.regions.n_all_regions):
            point.predictor[k], point.effect[k] = self.regions.predictor[k], self.regions.effect[k]

    cdef bint force(self, const float* noise, const double* others, double* force) noexcept nogil:
        """The gradient, less that of a standard normal for all noise. False if it is not finite.

        That on the modes' noise is left in `modes.gradient`.
        """
        cdef Py_ssize_t k
        if not isfinite(self._forward(noise, others, &self.window[0])):
            return False
        self._backward(noise, others, force)
        for k in range(self.parts.chart):
            force[k] += others[k]
        return True

    cdef double _forward(
        self, const float* noise, const double* others, floating* window
    ) noexcept nogil:
        """The log density, less the standard normal one of the modes' noise."""
        cdef floating* coefficients = <floating*>&self.modes.coefficients[0]
        cdef Py_ssize_t k, n_scaled = self.beta_scales.shape[0], n_plain = self.n_betas - n_scaled
        cdef double* scaled = &self.white[self.parts.kriging - n_scaled]
        cdef double total = self.chart.forward(others + self.parts.chart)
        total += self.modes.forward(self.scales, noise, coefficients)
        memcpy(&self.white[0], others + self.parts.betas, self.parts.kriging * sizeof(double))
        for k in range(n_scaled):  # this Jacobian cancels their prior's constant
            scaled[k] *= exp(-self.scales.log[self.beta_scales[k]] / 2)
        for k in range(self.given.shape[0]):
            self.white[self.parts.kriging + k] = self.given[k]
        total += self.kriging.forward(
            self.scales, others + self.parts.kriging, coefficients, &self.white[0]
        )
        self.beta_basis.times(&self.white[0], &self.betas[0])
        for k in range(n_plain):
            self.betas[k] += self.beta_centre[k]
            total -= self.prior_precision[k] * (self.betas[k] - self.prior_mean[k]) ** 2 / 2
        for k in range(n_scaled):
            total -= exp(self.scales.log[self.beta_scales[k]]) * scaled[k] ** 2 / 2
        self.transform.to_window(coefficients, window)
        self.regions.prepare(self.scales, &self.betas[0], floating is double)
        if self.slack is not None:
            total += self.slack.forward(self.scales, others + self.parts.slack, window)
        return total + self.regions.forward(self.scales, others + self.parts.effects, window)

    cdef void _backward(
        self, const float* noise, const double* others, double* force
    ) noexcept nogil:
        cdef float* window = &self.window[0]
        cdef double* beta_gradient = &self.beta_gradient[0]
        cdef double* beta_force = &self.white_gradient[0]
        cdef Py_ssize_t j, k, n_scaled = self.beta_scales.shape[0]
        cdef int scale
        memset(window, 0, self.n_window * sizeof(float))
        self.regions.backward(self.scales, window, force + self.parts.effects)
        if self.slack is None:
            self.transform.to_coefficients(window, &self.modes.gradient[0])
        else:
            self.slack.backward(
                self.scales, others + self.parts.slack, window, force + self.parts.slack
            )
        for k in range(self.n_betas - n_scaled):
            beta_gradient[k] = self.prior_precision[k] * (self.prior_mean[k] - self.betas[k])
        for k in range(n_scaled):
            j, scale = self.n_betas - n_scaled + k, self.beta_scales[k]
            beta_gradient[j] = -exp(self.scales.log[scale]) * self.betas[j]
            self.scales.gradient[scale] += beta_gradient[j] * self.betas[j] / 2
        self.regions.finish(self.scales, beta_gradient)
        memset(beta_force, 0, self.white.shape[0] * sizeof(double))
        self.beta_basis.add_transposed(1, beta_gradient, beta_force)
        self.kriging.backward(
            self.scales, others + self.parts.kriging, beta_force, force + self.parts.kriging
        )
        for k in range(n_scaled):
            j, scale = self.parts.kriging - n_scaled + k, self.beta_scales[k]
            beta_force[j] *= exp(-self.scales.log[scale] / 2)
            self.scales.gradient[scale] -= beta_force[j] * others[self.parts.betas + j] / 2
        memcpy(force + self.parts.betas, beta_force, self.parts.kriging * sizeof(double))
        self.modes.backward(self.scales, noise)
        self.chart.backward(force + self.parts.chart)
