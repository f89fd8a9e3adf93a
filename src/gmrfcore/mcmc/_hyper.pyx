"""Hyperparameters inside compiled samplers: proposals, and the tuning of steps."""

from libc.math cimport exp, log, sqrt
from numpy.random cimport bitgen_t

from gmrfcore._support.random cimport random_standard_gamma, random_standard_normal

cdef enum:
    LEAST_DEGREES = 6


cdef double student_step(
    int n, const double* theta, const double* centre, const double* root, double persistence,
    bitgen_t* bits, double* proposal,
) noexcept nogil:
    """An autoregressive step that leaves a Student-t invariant. Returns the log Hastings ratio.

    It draws the t's scale given theta, then steps under that normal. `root` is lower triangular.
    """
    cdef int i, j
    # In many dimensions a heavy tail would put most proposals at the wrong distance.
    cdef double degrees = max(LEAST_DEGREES, 3 * (n - 4))
    cdef double before = degrees, after = degrees, spread, shape = (degrees + n) / 2
    for i in range(n):
        proposal[i] = theta[i] - centre[i]
        for j in range(i):
            proposal[i] -= root[i * n + j] * proposal[j]
        proposal[i] /= root[i * n + i]
        before += proposal[i] ** 2
    spread = sqrt((1 - persistence ** 2) * before / (2 * random_standard_gamma(bits, shape)))
    for i in range(n):
        proposal[i] = persistence * proposal[i] + spread * random_standard_normal(bits)
        after += proposal[i] ** 2
    for i in range(n - 1, -1, -1):
        proposal[i] = centre[i] + root[i * n + i] * proposal[i]
        for j in range(i):
            proposal[i] += root[i * n + j] * proposal[j]
    return shape * log(after / before)


cpdef double tuned(double step, double excess, double count) noexcept nogil:
    """A step size after one update of stochastic approximation, given the excess acceptance."""
    return step * exp(2 * excess * exp(-0.7 * log(count + 3)))


cpdef double acceptance(double log_ratio) noexcept nogil:
    """The probability of a Metropolis step. NaN is a rejection."""
    return 1 if log_ratio >= 0 else exp(log_ratio) if log_ratio < 0 else 0
