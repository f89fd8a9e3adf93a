"""The likelihood of the regions' predictors, and their unstructured effects.

An effect is drawn about its conditional mean under the Gaussian stand-in for the likelihood:

    effect = gain (pseudo - predictor) + spread noise
"""

import numpy as np

from libc.math cimport exp, log, sqrt

from gmrfcore.model._likelihood cimport Likelihood
from gmrfcore.surface.joint._chart cimport Scales

cdef double DIFFERENCE = 1e-3  # in the log of a family's parameter, for the force on it


cdef class Regions:
    """One chain's workspace for a survey.StandIn and a chart.ScaleTable."""

    def __init__(self, stand_in, Likelihood likelihood, table):
        self.likelihood, self.n_regions = likelihood, len(stand_in.pseudo)
        places, free = table.places, [axis.scale for axis in table.axes]
        self.has_effect, self.effect_scale = places.has_effect, places.effect
        self.dispersion_scale = places.dispersion
        self.parameter_scales = np.array(places.parameters, np.intc)
        self.free_parameters = np.flatnonzero(np.isin(places.parameters, free)).astype(np.intc)
        self.parameters = np.zeros(len(places.parameters) + 1)
        self.pseudo, self.usual_curvature = stand_in.pseudo, stand_in.curvature
        self.dispersed, self.usual_dispersion = stand_in.dispersed, stand_in.dispersion
        self.curvature = stand_in.curvature.copy()
        (
            self.elasticity, self.gain, self.spread, self.predictor, self.effect, self.score,
            self.spare,
        ) = np.zeros((7, self.n_regions))

    cdef void prepare(self, const Scales* scales) noexcept nogil:
        """Set what depends on the hyperparameters alone."""
        cdef Py_ssize_t i
        cdef double ratio = self.usual_dispersion * exp(-scales.log[self.dispersion_scale])
        cdef double variance, precision = exp(scales.log[self.effect_scale])
        for i in range(self.parameter_scales.shape[0]):
            self.parameters[i] = exp(scales.log[self.parameter_scales[i]])
        for i in range(self.n_regions if self.free_parameters.shape[0] else 0):
            variance = 1 - self.dispersed[i] + self.dispersed[i] * ratio
            self.curvature[i] = self.usual_curvature[i] / variance
            self.elasticity[i] = self.dispersed[i] * ratio / variance
        for i in range(self.n_regions if self.has_effect else 0):
            variance = 1 / (precision + self.curvature[i])
            self.gain[i], self.spread[i] = self.curvature[i] * variance, sqrt(variance)

    cdef double forward(
        self, const Scales* scales, const double* noise, bint exact
    ) noexcept nogil:
        """Add the effects to `predictor`. Return their log prior and Jacobian, and the likelihood.

        Unless `exact`, terms that the forces do not need are left out.
        """
        cdef Py_ssize_t i
        cdef double total = 0
        cdef const double* parameters = &self.parameters[0]
        cdef double precision = exp(scales.log[self.effect_scale])
        for i in range(self.n_regions if self.has_effect else 0):
            self.effect[i] = self.gain[i] * (self.pseudo[i] - self.predictor[i])
            self.effect[i] += self.spread[i] * noise[i]
            self.predictor[i] += self.effect[i]
            total -= precision * self.effect[i] ** 2 / 2
            if exact:
                total += log(self.spread[i]) + scales.log[self.effect_scale] / 2
        if exact and self.free_parameters.shape[0]:
            total += self.likelihood.constant(parameters)
        return total + self.likelihood.evaluate(&self.predictor[0], parameters, &self.score[0])

    cdef void backward(self, Scales* scales, const double* noise, double* force) noexcept nogil:
        """Leave in `score` the gradient in the predictor as it was before the effects."""
        cdef Py_ssize_t i
        cdef double pull, gain, drawn, closed, precision = exp(scales.log[self.effect_scale])
        cdef int k, scale
        for i in range(self.free_parameters.shape[0]):
            k = self.free_parameters[i]
            scale = self.parameter_scales[k]
            scales.gradient[scale] += (
                self._likelihood_at(k, scales.log[scale] + DIFFERENCE)
                - self._likelihood_at(k, scales.log[scale] - DIFFERENCE)
            ) / (2 * DIFFERENCE)
        for i in range(self.n_regions if self.has_effect else 0):
            pull, gain = self.score[i] - precision * self.effect[i], self.gain[i]
            drawn = self.spread[i] * noise[i]
            closed = self.effect[i] - drawn
            force[i] = self.spread[i] * pull
            self.score[i] -= gain * pull
            scales.gradient[self.effect_scale] += (gain - precision * self.effect[i] ** 2) / 2
            scales.gradient[self.effect_scale] -= pull * (1 - gain) * (closed + drawn / 2)
            scales.gradient[self.dispersion_scale] += self.elasticity[i] * (
                pull * ((1 - gain) * closed - gain * drawn / 2) - gain / 2
            )

    cdef double _likelihood_at(self, int k, double log_parameter) noexcept nogil:
        """With one of the family's parameters changed."""
        cdef double* parameters = &self.parameters[0]
        cdef double total, usual = parameters[k]
        parameters[k] = exp(log_parameter)
        total = self.likelihood.evaluate(&self.predictor[0], parameters, &self.spare[0])
        total += self.likelihood.constant(parameters)
        parameters[k] = usual
        return total
