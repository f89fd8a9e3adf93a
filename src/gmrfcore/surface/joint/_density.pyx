"""The log density that trajectories move in, and its gradient.

A position is standard normal `noise` for the cosine modes, and the `others`: more noise, and the
hyperparameters' coordinates. Six stages take it to the likelihood, and the gradient goes back
through them in reverse. docs/lattice-sampler.md has the equations of each.

    chart     coordinates -> hyperparameters
    modes     noise -> a field from the prior
    kriging   that field and the betas -> conditioned on a Gaussian stand-in for the data
    slack     -> shifted, region by region, to what the counts still demand
    pieces    -> the regions' predictors
    regions   -> unstructured effects, and the likelihood

Forces are found in single precision. Any function of the position is a valid force, because the
Metropolis test uses the double-precision density.
"""

import numpy as np

from cython cimport floating
from libc.math cimport isfinite
from libc.string cimport memcpy, memset

from gmrfcore.surface.joint._modes cimport squares

from gmrfcore._support.memory import aligned_zeros


cdef class Point:
    """What a position means. The field is in the window, and leaves out the regression.

    Beyond the nodes inside it takes no slack steps, so there it is that of the `coefficients`.
    """

    def __init__(self, Density density):
        self.scales, self.betas = np.zeros_like(density.chart.fixed), np.zeros_like(density.betas)
        self.field = aligned_zeros(density.pieces.n_window)
        self.coefficients = aligned_zeros(density.modes.size, np.float32)
        self.predictor, self.effect = np.zeros((2, density.pieces.n_regions))


cdef class Density:
    """One chain's stages. `slack` may be None, and `betas` is a betas.BetaBasis."""

    def __init__(
        self, *, Chart chart, Modes modes, Kriging kriging, Transform transform, Slack slack,
        Pieces pieces, Regions regions, betas,
    ):
        self.chart, self.modes, self.kriging, self.transform = chart, modes, kriging, transform
        self.slack, self.pieces, self.regions = slack, pieces, regions
        self.scales = &chart.scales
        self.beta_centre, self.beta_basis = betas.centre, betas.basis
        self.prior_mean, self.prior_precision = betas.prior_mean, betas.prior_precision
        self.betas, self.beta_gradient = np.zeros((2, pieces.n_betas + 1))
        self.white, self.white_gradient = np.zeros((2, betas.basis.shape[1] + 1))
        self.given = np.zeros(betas.n_given)
        self.window = aligned_zeros(pieces.n_window, np.float32)
        self.parts.betas = 0
        self.parts.kriging = betas.n_white
        self.parts.slack = self.parts.kriging + kriging.n_functionals
        self.parts.effects = self.parts.slack + (slack.n_steps if slack is not None else 0)
        self.parts.chart = self.parts.effects + pieces.n_regions * regions.has_effect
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
        memcpy(&point.betas[0], &self.betas[0], self.pieces.n_betas * sizeof(double))
        for k in range(self.pieces.n_regions):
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
        cdef Py_ssize_t j, k, n_betas = self.pieces.n_betas
        cdef double total = self.chart.forward(others + self.parts.chart)
        self.regions.prepare(self.scales)
        self.modes.forward(self.scales, noise, coefficients)
        memcpy(&self.white[0], others + self.parts.betas, self.parts.kriging * sizeof(double))
        for k in range(self.given.shape[0]):
            self.white[self.parts.kriging + k] = self.given[k]
        total += self.kriging.forward(
            self.scales, others + self.parts.kriging, coefficients, &self.white[0]
        )
        for k in range(n_betas):
            self.betas[k] = self.beta_centre[k]
            for j in range(self.beta_basis.shape[1]):
                self.betas[k] += self.beta_basis[k, j] * self.white[j]
            total -= self.prior_precision[k] * (self.betas[k] - self.prior_mean[k]) ** 2 / 2
        self.transform.to_window(coefficients, window)
        self.pieces.prepare(&self.betas[0], floating is double)
        if self.slack is not None:
            total += self.slack.forward(
                self.scales, others + self.parts.slack, &self.betas[0], window
            )
        self.pieces.forward(window, &self.betas[0], &self.regions.predictor[0], 0)
        return total + self.regions.forward(
            self.scales, others + self.parts.effects, floating is double
        )

    cdef void _backward(
        self, const float* noise, const double* others, double* force
    ) noexcept nogil:
        cdef float* window = &self.window[0]
        cdef double* beta_gradient = &self.beta_gradient[0]
        cdef double* beta_force = &self.white_gradient[0]
        cdef Py_ssize_t j, k, n_betas = self.pieces.n_betas
        self.regions.backward(self.scales, others + self.parts.effects, force + self.parts.effects)
        memset(window, 0, self.pieces.n_window * sizeof(float))
        for k in range(n_betas):
            beta_gradient[k] = self.prior_precision[k] * (self.prior_mean[k] - self.betas[k])
        self.pieces.backward(0, &self.regions.score[0], window, beta_gradient)
        if self.slack is None:
            self.transform.to_coefficients(window, &self.modes.gradient[0])
        else:
            self.slack.backward(
                self.scales, others + self.parts.slack, window, beta_gradient,
                force + self.parts.slack,
            )
        for j in range(self.parts.kriging):
            beta_force[j] = 0
            for k in range(n_betas):
                beta_force[j] += self.beta_basis[k, j] * beta_gradient[k]
        self.kriging.backward(
            self.scales, others + self.parts.kriging, beta_force, force + self.parts.kriging
        )
        memcpy(force + self.parts.betas, beta_force, self.parts.kriging * sizeof(double))
        self.modes.backward(self.scales, noise)
        self.chart.backward(force + self.parts.chart)
