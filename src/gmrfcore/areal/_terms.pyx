"""The coefficients of the terms of a prior precision matrix, as functions of theta."""

import numpy as np

from libc.math cimport INFINITY, exp

from gmrfcore._support.covariance cimport MOST_LEVELS, covariance_root, invert_root
from gmrfcore.model._hyperparameters cimport LINEAR, LOG, LOGIT, Row, Table


cdef class Terms:
    """A terms.TermTable. It never changes, so threads may share it."""

    def __init__(self, table):
        self.n_free, self.n_terms = len(table.free), len(table.fixed)
        self.noise, self.parameters = table.n_matrices, table.n_matrices + 1
        self.powers, self.fixed = table.powers, table.fixed
        self.series, self.series_reach = table.series, table.series_reach
        self.free, self.ranks = Table(table.free), table.ranks
        self.covariances, self.entries, self.slopes = table.covariances, table.entries, table.slopes

    def log_density(self, const double[::1] theta):
        """Return what `evaluate` does, and the coefficients."""
        cdef double[::1] coefficients = np.empty(self.n_terms), point = np.append(theta, 0)
        return self.evaluate(&point[0], &coefficients[0]), np.asarray(coefficients)

    cdef double evaluate(self, const double* theta, double* coefficients) noexcept nogil:
        """Return the log prior of theta plus half the log determinant of the prior precision."""
        cdef const Row* own
        cdef int k, term
        cdef double[MOST_LEVELS * MOST_LEVELS] precision
        cdef double total = 0, odds, value, below, above, product
        for term in range(self.n_terms):
            coefficients[term] = self.fixed[term]
        for k in range(self.n_free):
            own = &self.free.rows[k]
            total += self.free.bounded_log_prior(k, theta[k])
            if not total > -INFINITY:
                return -INFINITY
            if own.coding == LOGIT:
                odds = exp(theta[k])
                below = (1 - own.floor) / (1 + odds)
                value, above = own.floor + below * odds, 1 + own.floor + below * odds
                total += self._logdet(k, theta[k]) / 2
            elif own.coding == LINEAR:
                for term in range(self.n_terms):
                    if self.slopes[term, k]:
                        coefficients[term] *= exp(self.slopes[term, k] * theta[k])
                continue
            else:
                value, below, above = exp(own.power * theta[k]), 1, 1
                total += self.ranks[k] * own.power * theta[k] / 2
            for term in range(self.n_terms):
                product = _times_power(coefficients[term], value, self.powers[term, k].value)
                product = _times_power(product, below, self.powers[term, k].below)
                coefficients[term] = _times_power(product, above, self.powers[term, k].above)
        for k in range(self.covariances.shape[0]):
            self.precision_of(k, coefficients, precision)
            for term in range(self.n_terms):
                if self.entries[term, 0] == k:
                    coefficients[term] *= precision[self.entries[term, 1]]
        return total

    cdef void precision_of(
        self, int covariance, const double* coefficients, double* out
    ) noexcept nogil:
        """The inverse of one of the covariances between levels."""
        cdef double[MOST_LEVELS * MOST_LEVELS] root
        cdef const double* members = coefficients + self.covariances[covariance, 0]
        cdef int n = self.covariances[covariance, 1]
        covariance_root(n, members, members + n, root)
        invert_root(n, root, out)

    cdef double natural(self, Py_ssize_t k, double coordinate) noexcept nogil:
        """A precision as an sd, and anything else as its place in its range."""
        if self.free.rows[k].coding == LOG:
            return exp(-self.free.rows[k].power * coordinate / 2)
        return 1 / (1 + exp(-coordinate))

    def naturals(self, const double[::1] theta):
        return np.array([self.natural(k, theta[k]) for k in range(self.n_free)])

    cdef double _logdet(self, int k, double coordinate) noexcept nogil:
        """What a correlation adds to the log determinant: a Chebyshev series (Clenshaw)."""
        cdef double x = coordinate / self.series_reach, newer = 0, older = 0
        cdef Py_ssize_t order
        for order in range(self.series.shape[1] - 1, 0, -1):
            newer, older = self.series[k, order] - older + 2 * x * newer, newer
        return self.series[k, 0] - older + x * newer


cdef inline double _times_power(double product, double base, int power) noexcept nogil:
    cdef int _repeat
    for _repeat in range(abs(power)):
        product = product * base if power > 0 else product / base
    return product
