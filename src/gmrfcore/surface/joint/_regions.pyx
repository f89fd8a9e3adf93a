"""The likelihood of each source's regions, and their unstructured effects.

A group of regions has one effect. It is drawn about its conditional mean under the Gaussian
stand-in for the likelihood:

    variance = 1 / (precision + sum curvature)
    effect = variance sum curvature (pseudo - predictor) + sqrt(variance) noise

The sources are a linked list. Each public method does its own source, and then those that follow.
"""

import numpy as np

from cython cimport floating
from libc.math cimport exp, log, sqrt
from libc.string cimport memset

from gmrfcore.surface.joint._chart cimport Scales
from gmrfcore.surface.joint._pieces cimport LOGIT, Pieces

cdef double DIFFERENCE = 1e-3  # in the log of a family's parameter, for the force on it


cdef class Regions:
    """One chain's workspace for a tables.SourceTable and a survey.StandIn.

    The pieces have a stage for each of the `n_newton` steps of _slack.pyx, if there are any.
    """

    def __init__(self, source, stand_in, Py_ssize_t n_window, int n_newton, Regions following):
        places, rows = source.places, source.rows
        self.following, self.has_steps = following, n_newton > 0
        self.likelihood = source.problem.observations.kernel()
        self.first, self.n_regions = rows.start, rows.stop - rows.start
        self.groups, self.n_effects = source.groups, source.n_effects
        self.n_all_regions, self.n_all_effects = self.n_regions, self.n_effects
        if following is not None:
            self.n_all_regions += following.n_all_regions
            self.n_all_effects += following.n_all_effects
        # An effect comes out of a mean of risks, but not out of a mean of probabilities.
        self.pieces = Pieces(source.pieces, n_window, n_newton + 2)
        self.is_inside = self.n_effects and self.pieces.link == LOGIT
        self.first_stage = n_newton + 1 if self.is_inside else 0
        self.effect_scale, self.dispersion_scale = places.effect, places.dispersion
        self.parameter_scales = np.array(places.parameters, np.intc)
        is_free = [member.prior is not None for member in source.problem.data.parameters]
        self.free_parameters = np.flatnonzero(is_free).astype(np.intc)
        self.parameters = np.zeros(len(places.parameters) + 1)
        self.usual_curvature, self.dispersed = stand_in.curvature[rows], stand_in.dispersed[rows]
        self.usual_dispersion = np.broadcast_to(stand_in.dispersion, len(stand_in.pseudo))[rows][0]
        if following is None:
            self.work = np.array([stand_in.pseudo, stand_in.curvature, *[0 * stand_in.pseudo] * 4])
        else:
            self.work = following.work
        self.pseudo, self.curvature = &self.work[0, self.first], &self.work[1, self.first]
        self.elasticity, self.gain = &self.work[2, self.first], &self.work[3, self.first]
        self.predictor, self.effect = &self.work[4, self.first], &self.work[5, self.first]
        self.gap, self.score, self.spare = np.zeros((3, self.n_regions))
        self.variance, self.closed, self.drawn, self.pull = np.zeros((4, self.n_effects + 1))
        self.spread, self.totals = np.zeros((2, self.n_effects + 1))
        self._add_curvatures()

    cdef void _add_curvatures(self) noexcept nogil:
        cdef Py_ssize_t i
        memset(&self.totals[0], 0, self.n_effects * sizeof(double))
        for i in range(self.groups.shape[0]):
            self.totals[self.groups[i]] += self.curvature[i]

    cdef void prepare(
        self, const Scales* scales, const double* coefficients, bint exact
    ) noexcept nogil:
        """Set what does not depend on the field."""
        cdef Py_ssize_t i
        cdef double ratio = self.usual_dispersion * exp(-scales.log[self.dispersion_scale])
        cdef double variance, precision = exp(scales.log[self.effect_scale])
        cdef (double*) variances = &self.variance[0], spread = &self.spread[0]
        cdef const double* totals = &self.totals[0]
        self.pieces.prepare(scales, coefficients, exact)
        for i in range(self.parameter_scales.shape[0]):
            self.parameters[i] = exp(scales.log[self.parameter_scales[i]])
        for i in range(self.n_regions if self.free_parameters.shape[0] else 0):
            variance = 1 - self.dispersed[i] + self.dispersed[i] * ratio
            self.curvature[i] = self.usual_curvature[i] / variance
            self.elasticity[i] = self.dispersed[i] * ratio / variance
        if self.free_parameters.shape[0]:
            self._add_curvatures()
        for i in range(self.n_effects):
            variances[i] = 1 / (precision + totals[i])
            spread[i] = sqrt(variances[i])
        for i in range(self.groups.shape[0] if self.has_steps else 0):
            self.gain[i] = self.totals[self.groups[i]] * self.variance[self.groups[i]]
        if self.following is not None:
            self.following.prepare(scales, coefficients, exact)

    cdef double forward(
        self, const Scales* scales, const double* noise, floating* window
    ) noexcept nogil:
        """Set `predictor` and `effect`. Return the effects' log prior and Jacobian, and the
        likelihood. In single precision, terms that the forces do not need are left out.
        """
        cdef const double* parameters = &self.parameters[0]
        self.pieces.forward(window, <double*>NULL, self.predictor, self.first_stage)
        cdef double total = self._add_effects(scales, noise, floating is double)
        if self.is_inside:
            self.pieces.forward(window, self.effect, self.predictor, 0)
        if floating is double and self.free_parameters.shape[0]:
            total += self.likelihood.constant(parameters)
        if floating is double:
            total += self.likelihood.evaluate(self.predictor, parameters, &self.score[0])
        else:
            total += self.likelihood.scores(self.predictor, parameters, &self.score[0])
        if self.following is not None:
            total += self.following.forward(scales, noise + self.n_effects, window)
        return total

    cdef double _add_effects(
        self, const Scales* scales, const double* noise, bint exact
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0, precision = exp(scales.log[self.effect_scale])
        memset(&self.closed[0], 0, self.n_effects * sizeof(double))
        for i in range(self.groups.shape[0]):
            self.gap[i] = self.pseudo[i] - self.predictor[i]
            self.closed[self.groups[i]] += self.curvature[i] * self.gap[i]
        for i in range(self.n_effects):
            self.closed[i] *= self.variance[i]
            self.drawn[i] = self.spread[i] * noise[i]
            total -= precision * (self.closed[i] + self.drawn[i]) ** 2 / 2
            if exact:
                total += log(precision * self.variance[i]) / 2
        for i in range(self.groups.shape[0]):
            self.effect[i] = self.closed[self.groups[i]] + self.drawn[self.groups[i]]
            self.predictor[i] += self.effect[i]
        return total

    cdef void backward(self, Scales* scales, float* window, double* force) noexcept nogil:
        """Add the gradient in the field to `window`. `force` gets that in the noise."""
        cdef Py_ssize_t i
        cdef int k, scale
        cdef double* score = &self.score[0]
        for i in range(self.free_parameters.shape[0]):
            k = self.free_parameters[i]
            scale = self.parameter_scales[k]
            scales.gradient[scale] += (
                self._likelihood_at(k, scales.log[scale] + DIFFERENCE)
                - self._likelihood_at(k, scales.log[scale] - DIFFERENCE)
            ) / (2 * DIFFERENCE)
        if self.is_inside:
            self.pieces.backward(0, score, window)
            memset(score, 0, self.n_regions * sizeof(double))
        self._effects_backward(
            scales, &self.pieces.last_pull[0] if self.is_inside else score, force
        )
        self.pieces.backward(self.first_stage, score, window)
        if self.following is not None:
            self.following.backward(scales, window, force + self.n_effects)

    cdef void _effects_backward(
        self, Scales* scales, const double* in_effects, double* force
    ) noexcept nogil:
        """From the likelihood's gradient in each region's effect. `score` is added to."""
        cdef Py_ssize_t i, g
        cdef double left, share, effect, by_precision = 0, by_dispersion = 0
        cdef double precision = exp(scales.log[self.effect_scale])
        for g in range(self.n_effects):
            self.pull[g] = -precision * (self.closed[g] + self.drawn[g])
        for i in range(self.groups.shape[0]):
            self.pull[self.groups[i]] += in_effects[i]
        for g in range(self.n_effects):
            left, effect = precision * self.variance[g], self.closed[g] + self.drawn[g]
            force[g] = self.spread[g] * self.pull[g]
            by_precision += (1 - left - precision * effect ** 2) / 2
            by_precision -= self.pull[g] * left * (effect - self.drawn[g] / 2)
        for i in range(self.groups.shape[0]):
            g = self.groups[i]
            share = self.curvature[i] * self.variance[g]
            self.score[i] -= share * self.pull[g]
            by_dispersion += self.elasticity[i] * share * (
                self.pull[g] * (self.gap[i] - self.closed[g] - self.drawn[g] / 2) - 0.5
            )
        scales.gradient[self.effect_scale] += by_precision
        scales.gradient[self.dispersion_scale] += by_dispersion

    cdef void finish(self, Scales* scales, double* gradient) noexcept nogil:
        """Add to the gradient in the coefficients, after every other backward pass."""
        self.pieces.finish(scales, gradient)
        if self.following is not None:
            self.following.finish(scales, gradient)

    cdef void try_steps(self, floating* window, double* predictor, int stage) noexcept nogil:
        """The predictors without the effects, of the sources that take slack steps."""
        if self.has_steps:
            self.pieces.forward(window, <double*>NULL, predictor, stage)
        if self.following is not None:
            self.following.try_steps(window, predictor + self.n_regions, stage)

    cdef void try_steps_backward(
        self, int stage, const double* score, float* window
    ) noexcept nogil:
        if self.has_steps:
            self.pieces.backward(stage, score, window)
        if self.following is not None:
            self.following.try_steps_backward(stage, score + self.n_regions, window)

    cdef double _likelihood_at(self, int k, double log_parameter) noexcept nogil:
        """With one of the family's parameters changed."""
        cdef double* parameters = &self.parameters[0]
        cdef double total, usual = parameters[k]
        parameters[k] = exp(log_parameter)
        total = self.likelihood.evaluate(self.predictor, parameters, &self.spare[0])
        total += self.likelihood.constant(parameters)
        parameters[k] = usual
        return total
