"""The priors of hyperparameters and the Jacobians of their coordinates, for every sampler.

The quantity x that has the prior follows from its coordinate c by one of four codings:

    LOG        x = exp(c)
    LOGIT      x = floor + (1 - floor) / (1 + exp(-c))
    LOG_TIME   x = exp(-exp(-c))
    LINEAR     x = floor c
"""

from dataclasses import asdict

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, exp, expm1, log, sqrt

from gmrfcore.priors import log_terms


cdef class Table:
    """A row for each of some free hyperparameters. It never changes, so threads may share it."""

    def __init__(self, free):
        self.n = len(free)
        self.rows = <Row*>PyMem_Malloc(self.n * sizeof(Row))
        if self.rows == NULL:
            raise MemoryError
        for k, member in enumerate(free):
            names = "coding", "low", "high", "floor", "power"
            row = {name: getattr(member, name) for name in names}
            self.rows[k] = row | {"prior": asdict(log_terms(member.prior))}

    def __dealloc__(self):
        PyMem_Free(self.rows)

    def log_density(self, const double[:] theta):
        """Of all the coordinates."""
        return sum([self.bounded_log_prior(k, theta[k]) for k in range(self.n)])

    cdef double log_prior(self, int k, double coordinate, double* slope) noexcept nogil:
        """The log density of a coordinate that is within its bounds. It sets the derivative."""
        cdef const Row* row = &self.rows[k]
        cdef double x, gap, decay
        if row.coding == LOG:
            x = exp(coordinate)
            slope[0] = _slope(&row.prior, x) + 1
            return _log_density(&row.prior, x, 1 - x) + coordinate
        if row.coding == LINEAR:
            x = row.floor * (coordinate or 1e-100)
            slope[0] = _slope(&row.prior, x) / x * row.floor
            return _log_density(&row.prior, x, 1 - x) + log(row.floor)
        if row.coding == LOG_TIME:
            decay = exp(-coordinate)
            x = exp(-decay)
            slope[0] = (_slope(&row.prior, x) + 1) * decay - 1
            return _log_density(&row.prior, x, -expm1(-decay)) - decay - coordinate
        gap, decay = (1 - row.floor) / (1 + exp(coordinate)), 1 + exp(-coordinate)
        x = row.floor + gap * exp(coordinate)
        slope[0] = (_slope(&row.prior, x) / x * gap - 2) / decay + 1
        return _log_density(&row.prior, x, gap) + log(gap / decay)

    cdef double bounded_log_prior(self, int k, double coordinate) noexcept nogil:
        """The same, and minus infinity beyond the bounds or at NaN."""
        cdef double slope
        if not self.rows[k].low < coordinate < self.rows[k].high:
            return -INFINITY
        return self.log_prior(k, coordinate, &slope)


cdef inline double _log_density(const Prior* prior, double x, double complement) noexcept nogil:
    """The caller knows 1 - x more exactly than a subtraction would give it."""
    cdef double total = prior.constant + prior.square * (x - prior.centre) ** 2
    total += prior.linear * x
    if x > 0:
        total += prior.log * log(x) + prior.inverse / x
        total += prior.inverse_root / sqrt(x)
    if prior.log_complement:
        total += prior.log_complement * log(complement)
    return total


cdef inline double _slope(const Prior* prior, double x) noexcept nogil:
    """x times the derivative of the log density."""
    cdef double slope = x * (2 * prior.square * (x - prior.centre) + prior.linear) + prior.log
    if x > 0:
        slope -= prior.inverse / x + prior.inverse_root / (2 * sqrt(x))
    return slope - (prior.log_complement * x / (1 - x) if prior.log_complement else 0)
