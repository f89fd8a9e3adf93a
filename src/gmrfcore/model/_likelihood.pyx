"""The log likelihood of a vector of linear predictors, for every sampler.

_families.pyx has a subclass for each family. `parameters` are the family's own, in its order. A row
with no exposure contributes nothing, unless it is listed in `intervals`: its value lies from `low`
to `high`. A score is the derivative of the log likelihood in the predictor.
"""

import numpy as np

from libc.math cimport NAN, fabs

# Where a likelihood is nearly straight, its stand-in's centre is at most this far away.
cdef double FURTHEST_CENTRE = 10


cdef class Likelihood:
    """One chain's view of an observations.Observations."""

    def __init__(self, observations):
        self.observed, self.exposure = observations.values, observations.exposure
        self.intervals = intervals = np.flatnonzero(observations.censored).astype(np.intc)
        self.low, self.high = np.ascontiguousarray(observations.bounds[:, intervals])
        self.interval_exposure = observations.expected[intervals]
        self.shifted, self.other_score = np.zeros((2, len(observations.values)))

    cdef double evaluate(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        """Fill in the scores, and return the log likelihood less `constant`."""
        cdef Py_ssize_t i, k
        cdef double total = self.sum_rows(predictor, parameters, score)
        for k in range(self.intervals.shape[0]):
            i = self.intervals[k]
            total += self.log_interval(
                self.low[k], self.high[k], self.interval_exposure[k], predictor[i], parameters,
                score + i,
            )
        return total

    cdef double scores(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        """The same, for a force. What it returns is only finite where the log likelihood is."""
        return self.evaluate(predictor, parameters, score)

    def expand(self, const double[::1] mean, const double[::1] sd, parameters):
        """Return Gaussian pseudo-observations of the predictor, and their precisions."""
        result = np.empty((2, mean.shape[0]))
        cdef double[:, ::1] view = result
        cdef double[::1] own = np.append(parameters, 0.0)
        self.linearize(&mean[0], &sd[0], &own[0], &view[0, 0], &view[1, 0])
        return result

    cdef void linearize(
        self, const double* mean, const double* sd, const double* parameters, double* pseudo,
        double* curvature,
    ) noexcept nogil:
        """The line through the scores at mean - sd and mean + sd."""
        cdef Py_ssize_t i, n = self.observed.shape[0]
        cdef double score
        for i in range(n):
            pseudo[i] = mean[i] - sd[i]
            self.shifted[i] = mean[i] + sd[i]
        self.scores(pseudo, parameters, curvature)
        self.scores(&self.shifted[0], parameters, &self.other_score[0])
        for i in range(n):
            score = (curvature[i] + self.other_score[i]) / 2
            curvature[i] = (curvature[i] - self.other_score[i]) / (2 * sd[i])
            curvature[i] = max(curvature[i], self.least_curvature(score, parameters))
            pseudo[i] = mean[i] + score / curvature[i] if curvature[i] > 0 else mean[i]

    def pointwise(self, double[:, ::1] predictors, parameters):
        """Overwrite each draw (a row) with its normalised log likelihood, row by row."""
        cdef Py_ssize_t draw, i, k
        cdef double score
        cdef double[:, ::1] own = np.pad(np.array(parameters, float, order="C"), [(0, 0), (0, 1)])
        with nogil:
            for draw in range(predictors.shape[0]):
                for k in range(self.intervals.shape[0]):
                    self.shifted[k] = self.log_interval(
                        self.low[k], self.high[k], self.interval_exposure[k],
                        predictors[draw, self.intervals[k]], &own[draw, 0], &score,
                    )
                for i in range(predictors.shape[1]):
                    predictors[draw, i] = 0 if self.exposure[i] == 0 else self.log_density(
                        self.observed[i], self.exposure[i], predictors[draw, i], &own[draw, 0]
                    )
                for k in range(self.intervals.shape[0]):
                    predictors[draw, self.intervals[k]] = self.shifted[k]

    cdef double sum_rows(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        """`evaluate` without the intervals. A row with no exposure gets a score of 0."""
        return NAN

    cdef double constant(self, const double* parameters) noexcept nogil:
        """The terms that `sum_rows` leaves out, and that involve the parameters."""
        return 0

    cdef double log_density(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        """Of one value, normalised."""
        return NAN

    cdef double log_interval(
        self, double low, double high, double exposure, double predictor,
        const double* parameters, double* score,
    ) noexcept nogil:
        """log P(low <= value <= high). It sets the score."""
        return NAN

    cdef double least_curvature(self, double score, const double* parameters) noexcept nogil:
        """A floor for the precision of a pseudo-observation."""
        return fabs(score) / FURTHEST_CENTRE
