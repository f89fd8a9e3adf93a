"""The kernel of each family. _likelihood.pyx says what the methods are."""

from libc.math cimport INFINITY, M_PI, NAN, exp, expm1, floor, lgamma, log, log1p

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


cdef class Gaussian(Likelihood):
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
