"""The kernel of each family. _likelihood.pyx says what the methods are."""

import numpy as np

from libc.math cimport (
    INFINITY, M_PI, NAN, erfc, exp, expm1, fabs, floor, lgamma, log, log1p, sqrt
)
from scipy.special.cython_special cimport gammainc, gammaincc, stdtr

from gmrfcore._support.exp cimport simd_bytes, simd_exp_double
from gmrfcore.model._likelihood cimport Likelihood

simd_bytes()


# A law of counts with P(y + 1) / P(y) = (a + b y) / (y + 1), and the score slope (y - mean).
cdef struct Recurrence:
    double a, b, mean, slope


cdef class Counts(Likelihood):
    """A family with a Recurrence, from which the probability of an interval follows."""

    cdef Recurrence recurrence(
        self, double exposure, double odds, const double* parameters
    ) noexcept nogil:
        """`odds` is exp(predictor)."""
        return Recurrence(NAN, NAN, NAN, NAN)

    cdef double log_interval(
        self, double low, double high, double exposure, double predictor,
        const double* parameters, double* score,
    ) noexcept nogil:
        """Summed outwards from the largest term."""
        cdef Recurrence law = self.recurrence(exposure, exp(predictor), parameters)
        cdef double a = law.a, b = law.b, y, term, peak, total = 1, moment, below
        if not (law.mean < 1e15 and a < INFINITY):
            score[0] = 0
            return 0 if high == INFINITY else NAN
        if high == INFINITY:  # the tail may be long, so take the complement where that is accurate
            below = self.log_interval(0, low - 1, exposure, predictor, parameters, score)
            if below < -1e-4 or (b > 0.9999 and below < -1e-11):
                score[0] *= exp(below) / expm1(below)
                return log(-expm1(below))
            if b > 0.9999:  # the probability is lost in rounding, and the sum endless
                return NAN
        peak = min(max(floor((a - b) / (1 - b)), low), high)
        moment, y, term = peak, peak, 1
        while y < high and term > 1e-17 * total:
            term *= (a + b * y) / (y + 1)
            y += 1
            total += term
            moment += term * y
        y, term = peak, 1
        while y > low and term > 1e-17 * total:
            y -= 1
            term *= (y + 1) / (a + b * y)
            total += term
            moment += term * y
        score[0] = law.slope * (moment / total - law.mean)
        return self.log_density(peak, exposure, predictor, parameters) + log(total)


cdef class Poisson(Counts):
    cdef double sum_rows(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        cdef Py_ssize_t i, n = self.observed.shape[0]
        cdef (const double*) y = &self.observed[0], exposure = &self.exposure[0]
        cdef double total = 0, mean
        simd_exp_double(n, predictor, score)
        for i in range(n):
            mean = exposure[i] * score[i]
            total += y[i] * predictor[i] - mean
            score[i] = y[i] - mean
        return total

    cdef double log_density(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        return _count_terms(y, predictor) + y * log(exposure) - exposure * exp(predictor)

    cdef Recurrence recurrence(
        self, double exposure, double odds, const double* parameters
    ) noexcept nogil:
        return Recurrence(exposure * odds, 0, exposure * odds, 1)


cdef class ZeroInflatedPoisson(Likelihood):
    """The parameter is the probability of a structural zero."""

    cdef Poisson poisson

    def __init__(self, observations):
        super().__init__(observations)
        self.poisson = Poisson(observations)

    cdef double sum_rows(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        cdef Py_ssize_t i, n = self.observed.shape[0]
        cdef (const double*) y = &self.observed[0], exposure = &self.exposure[0]
        cdef double total = 0, mean
        simd_exp_double(n, predictor, score)
        for i in range(n):
            mean = exposure[i] * score[i]
            score[i] = y[i] - mean
            if y[i]:
                total += y[i] * predictor[i] - mean
            elif exposure[i]:
                total += _inflated(-mean, parameters[0], score + i)
        return total

    cdef double constant(self, const double* parameters) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.observed.shape[0]):
            total += self.observed[i] > 0
        return total * log1p(-parameters[0])

    cdef double log_density(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        cdef double total = self.poisson.log_density(y, exposure, predictor, NULL), score = 0
        return total + log1p(-parameters[0]) if y else _inflated(total, parameters[0], &score)

    cdef double log_interval(
        self, double low, double high, double exposure, double predictor,
        const double* parameters, double* score,
    ) noexcept nogil:
        cdef double total = self.poisson.log_interval(low, high, exposure, predictor, NULL, score)
        return total + log1p(-parameters[0]) if low else _inflated(total, parameters[0], score)


cdef class Binomial(Counts):
    cdef double sum_rows(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        cdef Py_ssize_t i, n = self.observed.shape[0]
        cdef (const double*) y = &self.observed[0], exposure = &self.exposure[0]
        cdef double total = 0
        simd_exp_double(n, predictor, score)
        for i in range(n):
            total += y[i] * predictor[i]
            total -= exposure[i] * (log1p(score[i]) if predictor[i] < 40 else predictor[i])
            score[i] = y[i] - exposure[i] * (score[i] / (1 + score[i]))
        return total

    cdef double scores(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        cdef Py_ssize_t i, n = self.observed.shape[0]
        cdef (const double*) y = &self.observed[0], exposure = &self.exposure[0]
        if self.intervals.shape[0]:
            return self.evaluate(predictor, parameters, score)
        simd_exp_double(n, predictor, score)
        for i in range(n):
            score[i] = y[i] - exposure[i] + exposure[i] / (1 + score[i])
        return score[0]

    cdef double log_density(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        return _log_binomial(y, exposure, predictor)

    cdef Recurrence recurrence(
        self, double exposure, double odds, const double* parameters
    ) noexcept nogil:
        return Recurrence(exposure * odds, -odds, exposure * odds / (1 + odds), 1)


cdef class NegativeBinomial(Counts):
    """The parameter is the size."""

    cdef double sum_rows(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        cdef Py_ssize_t i, n = self.observed.shape[0]
        cdef (const double*) y = &self.observed[0], exposure = &self.exposure[0]
        cdef double total = 0, mean, size = parameters[0]
        simd_exp_double(n, predictor, score)
        for i in range(n):
            mean = exposure[i] * score[i] / size
            total += y[i] * min(predictor[i], 700) - (y[i] + size) * log1p(mean)
            score[i] = (y[i] - size * mean) / (1 + mean)
        return total

    cdef double constant(self, const double* parameters) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.observed.shape[0]):
            total += _log_rising(parameters[0], self.observed[i])
        return total

    cdef double log_density(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        cdef double size = parameters[0], total = _count_terms(y, predictor) + y * log(exposure)
        total += _log_rising(size, y)
        return total - (y + size) * log1p(exposure * exp(predictor) / size)

    cdef Recurrence recurrence(
        self, double exposure, double odds, const double* parameters
    ) noexcept nogil:
        cdef double size = parameters[0], mean = exposure * odds, b = mean / (mean + size)
        return Recurrence(size * b, b, mean, size / (mean + size))


cdef class BetaBinomial(Likelihood):
    """The parameter is the size. The beta's own are size p and size (1 - p)."""

    cdef double sum_rows(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        cdef Py_ssize_t i, n = self.observed.shape[0]
        cdef (const double*) y = &self.observed[0], exposure = &self.exposure[0]
        cdef double total = 0, size = parameters[0], p, q, failures
        simd_exp_double(n, predictor, score)
        for i in range(n):
            if not exposure[i]:
                score[i] = 0
                continue
            p, q, failures = score[i] / (1 + score[i]), 1 / (1 + score[i]), exposure[i] - y[i]
            total += y[i] * min(predictor[i], 700) + exposure[i] * log(q)  # where the exp stops
            total += _log_rising(size * p, y[i]) + _log_rising(size * q, failures)
            score[i] = q * _rising_slope(size * p, y[i]) - p * _rising_slope(size * q, failures)
        return total

    cdef double constant(self, const double* parameters) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.observed.shape[0]):
            total -= _log_rising(parameters[0], self.exposure[i])
        return total

    cdef double log_density(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        cdef double a = parameters[0] / (1 + exp(-predictor))
        cdef double b = parameters[0] / (1 + exp(predictor))
        cdef double total = _log_binomial(y, exposure, predictor) + _log_rising(a, y)
        return total + _log_rising(b, exposure - y) - _log_rising(parameters[0], exposure)

    cdef double log_interval(
        self, double low, double high, double exposure, double predictor,
        const double* parameters, double* score,
    ) noexcept nogil:
        """It may have a peak at each end, so every term is summed, or all of the others."""
        cdef double below
        if high == exposure and 0 < low < exposure - low:
            below = self.log_interval(0, low - 1, exposure, predictor, parameters, score)
            if below < -1e-4:
                score[0] *= exp(below) / expm1(below)
                return log(-expm1(below))
        cdef double p = 1 / (1 + exp(-predictor)), q = 1 / (1 + exp(predictor))
        cdef double a = parameters[0] * p, b = parameters[0] * q, y = low, term = 1, total = 1
        cdef double level = self.log_density(low, exposure, predictor, parameters)
        cdef double slope = q * _rising_slope(a, low) - p * _rising_slope(b, exposure - low)
        cdef double moment = slope, left
        while y < high and (term > 1e-17 * total or a < 1 or b < 1):
            left = exposure - y - 1
            term *= (left + 1) * (y + a) / ((y + 1) * (left + b))
            slope += q * a / (a + y) + p * b / (b + left)
            y, total, moment = y + 1, total + term, moment + term * slope
            if total > 1e100:
                level, term, moment, total = level + log(total), term / total, moment / total, 1
        score[0] = moment / total
        return level + log(total)


cdef class Continuous(Likelihood):
    """A family that its predictor shifts, on the link's scale. Its tails give an interval."""

    cdef double tail(
        self, double y, double exposure, double predictor, const double* parameters, bint upper
    ) noexcept nogil:
        """The probability above y, or below it."""
        return NAN

    cdef double score_at(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        """Of the value y."""
        return NAN

    cdef double log_height(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        """The log density on the link's scale."""
        return self.log_density(y, exposure, predictor, parameters)

    cdef (double, double) _end(
        self, double y, double exposure, double predictor, const double* parameters, bint upper
    ) noexcept nogil:
        """The logs of a tail, by Mills's ratio where it underflows, and of the height."""
        cdef double height = self.log_height(y, exposure, predictor, parameters)
        cdef double tail = self.tail(y, exposure, predictor, parameters, upper)
        if not height > -INFINITY:
            return log(tail), -INFINITY
        if tail < 1e-290:
            return height - log(fabs(self.score_at(y, exposure, predictor, parameters))), height
        return log(tail), height

    cdef double log_interval(
        self, double low, double high, double exposure, double predictor,
        const double* parameters, double* score,
    ) noexcept nogil:
        cdef bint upper = self.score_at(low, exposure, predictor, parameters) > 0
        cdef double from_low, from_high, at_low, at_high, total
        from_low, at_low = self._end(low, exposure, predictor, parameters, upper)
        from_high, at_high = self._end(high, exposure, predictor, parameters, upper)
        total = max(from_low, from_high) + log(-expm1(-fabs(from_low - from_high)))
        score[0] = exp(at_low - total) - exp(at_high - total)
        return total


cdef class Gamma(Continuous):
    """The parameter is the shape, and the mean exposure exp(predictor)."""

    cdef double[::1] log_ratios

    def __init__(self, observations):
        super().__init__(observations)
        y, exposure = observations.values, observations.exposure
        self.log_ratios = np.log(np.divide(y, exposure, np.ones(len(y)), where=exposure > 0))

    cdef double sum_rows(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        cdef Py_ssize_t i, n = self.observed.shape[0]
        cdef double total = 0, excess
        for i in range(n):
            score[i] = self.log_ratios[i] - predictor[i]
        simd_exp_double(n, score, score)
        for i in range(n):
            excess, score[i] = score[i] - 1, 0
            if self.exposure[i]:
                total += self.log_ratios[i] - predictor[i] - excess
                score[i] = parameters[0] * excess
        return parameters[0] * total

    cdef double constant(self, const double* parameters) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.observed.shape[0]):
            total += self.exposure[i] > 0
        return total * _log_peak(parameters[0])

    cdef double log_density(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        return self.log_height(y, exposure, predictor, parameters) - log(y)

    cdef double log_height(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        cdef double gap = log(y / exposure) - predictor
        return _log_peak(parameters[0]) + parameters[0] * (gap - expm1(gap))

    cdef double score_at(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        return parameters[0] * (y / exposure * exp(-predictor) - 1)

    cdef double tail(
        self, double y, double exposure, double predictor, const double* parameters, bint upper
    ) noexcept nogil:
        cdef double shape = parameters[0], x = shape * y / exposure * exp(-predictor)
        return gammaincc(shape, x) if upper else gammainc(shape, x)


cdef class StudentT(Continuous):
    """The parameters are the degrees of freedom, and 1 / scale^2 where the exposure is 1."""

    cdef double sum_rows(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        cdef Py_ssize_t i, n = self.observed.shape[0]
        cdef (const double*) y = &self.observed[0], exposure = &self.exposure[0]
        cdef double total = 0, df = parameters[0], unit = parameters[1] / df, pull, square
        for i in range(n):
            pull = unit * exposure[i] * (y[i] - predictor[i])
            square = pull * (y[i] - predictor[i])
            total -= log1p(square)
            score[i] = (df + 1) * pull / (1 + square)
        return (df + 1) / 2 * total

    cdef double constant(self, const double* parameters) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.observed.shape[0]):
            total += self.exposure[i] > 0
        return total * (_log_rising(parameters[0] / 2, 0.5) + log(parameters[1]) / 2)

    cdef double log_density(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        cdef double df = parameters[0], precision = parameters[1] * exposure
        cdef double total = _log_rising(df / 2, 0.5) + log(precision / (2 * M_PI)) / 2
        return total - (df + 1) / 2 * log1p(precision * (y - predictor) ** 2 / df)

    cdef double score_at(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        cdef double gap = y - predictor
        return (parameters[0] + 1) / (gap + parameters[0] / (parameters[1] * exposure * gap))

    cdef double tail(
        self, double y, double exposure, double predictor, const double* parameters, bint upper
    ) noexcept nogil:
        cdef double z = sqrt(parameters[1] * exposure) * (y - predictor)
        return stdtr(parameters[0], -z if upper else z)

    cdef double least_curvature(self, double score, const double* parameters) noexcept nogil:
        """In the tails, where it is convex, this is the weight that least squares would give."""
        return score * score / (parameters[0] + 1)


cdef class Gaussian(Continuous):
    """The parameter is the precision of a row whose exposure is 1."""

    cdef double sum_rows(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil:
        cdef Py_ssize_t i, n = self.observed.shape[0]
        cdef (const double*) y = &self.observed[0], exposure = &self.exposure[0]
        cdef double total = 0, precision = parameters[0]
        for i in range(n):
            score[i] = precision * exposure[i] * (y[i] - predictor[i])
            total -= score[i] * (y[i] - predictor[i]) / 2
        return total

    cdef double constant(self, const double* parameters) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0, each = log(parameters[0]) / 2
        for i in range(self.observed.shape[0]):
            total += each * (self.exposure[i] > 0)
        return total

    cdef double log_density(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        cdef double precision = parameters[0] * exposure
        return (log(precision / (2 * M_PI)) - precision * (y - predictor) ** 2) / 2

    cdef double score_at(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil:
        return parameters[0] * exposure * (y - predictor)

    cdef double tail(
        self, double y, double exposure, double predictor, const double* parameters, bint upper
    ) noexcept nogil:
        cdef double z = sqrt(parameters[0] * exposure / 2) * (y - predictor)
        return erfc(z if upper else -z) / 2

    cdef double least_curvature(self, double score, const double* parameters) noexcept nogil:
        return 0


cdef inline double _count_terms(double y, double predictor) noexcept nogil:
    return -lgamma(y + 1) + (y * predictor if y else 0)


cdef inline double _log_binomial(double y, double trials, double predictor) noexcept nogil:
    cdef double total = _count_terms(y, predictor) + (lgamma(trials + 1) - lgamma(trials - y + 1))
    return total - trials * (log1p(exp(predictor)) if predictor < 40 else predictor)


cdef inline double _inflated(double log_poisson, double zero, double* score) noexcept nogil:
    """The log probability of an event that structural zeros add to, from its Poisson one."""
    cdef double counted = (1 - zero) * exp(log_poisson)
    score[0] = score[0] * counted / (zero + counted) if counted else 0
    return log(zero + counted)


cdef inline double _log_rising(double size, double y) noexcept nogil:
    """log(Gamma(size + y) / Gamma(size) / size^y); by Stirling where lgamma would cancel."""
    if y == 0:
        return 0
    if size < 1e4:
        return lgamma(size + y) - lgamma(size) - y * log(size)
    return (size + y - 0.5) * log1p(y / size) - y - y / (12 * size * (size + y))


cdef inline double _rising_slope(double size, double y) noexcept nogil:
    """size (digamma(size + y) - digamma(size)), for a whole y. Past 12 it takes the series."""
    cdef double total = 0, x = size, end = size + y
    while y > 0 and x < 12:
        total, x, y = total + size / x, x + 1, y - 1
    if y > 0:
        total += size * (log1p(y / x) + y / (2 * x * end) + _digamma_tail(x) - _digamma_tail(end))
    return total


cdef inline double _digamma_tail(double x) noexcept nogil:
    cdef double r = 1 / (x * x)
    return r * (1 / 12.0 - r * (1 / 120.0 - r * (1 / 252.0 - r / 240)))


cdef inline double _log_peak(double shape) noexcept nogil:
    """log(shape^shape exp(-shape) / Gamma(shape)); by Stirling where that would cancel."""
    if shape < 1e4:
        return shape * (log(shape) - 1) - lgamma(shape)
    return log(shape / (2 * M_PI)) / 2 - 1 / (12 * shape)
