"""The prior through time: each cosine coefficient is a stationary autoregression.

Arrays have a row of `size` modes for each period. Their precision Q is that of the autoregression,
over the square of each mode's sd. A model without time has one period. With several outcomes each
time has a period for each, and Q is also a Kronecker product with theirs; see _outcomes.pyx.
"""

import numpy as np

from cython cimport floating
from libc.math cimport exp, expm1, log, sqrt
from libc.string cimport memset

from gmrfcore._support.covariance cimport MOST_LEVELS
from gmrfcore.surface.joint._chart cimport Scales, Tangent


cdef class Periods:
    """One chain's workspace, for these gaps between times, and rows of at most `size`."""

    def __init__(self, gaps, Outcomes outcomes, Py_ssize_t size):
        self.n_times, self.outcomes = len(gaps) + 1, outcomes
        self.n_outcomes = 1 if outcomes is None else outcomes.n
        self.n = self.n_times * self.n_outcomes
        self.first, self.second = np.zeros((2, 1 if outcomes is None else self.n * size))
        cdef double[::1] room = np.zeros((self.n_times + 1) * sizeof(Period) // sizeof(double))
        self.storage, self.at = room, <Period*>&room[0]  # one of zeros follows the last
        for t, gap in enumerate(gaps):
            self.at[t + 1].gap = gap
        self.at[0].fresh.value = 1

    cdef void prepare(self, const Scales* scales) noexcept nogil:
        """`conditional` is the log of a typical period's variance, given the others."""
        cdef Period* now
        cdef Tangent total = Tangent(0, 0)
        cdef double decay, r, change, inverse
        cdef int t
        self.at[0].own = Tangent(1, 0)
        for t in range(1, self.n_times):
            now = &self.at[t]
            decay = now.gap * exp(-scales.log[scales.time])
            r, inverse = exp(-decay), -1 / expm1(-2 * decay)
            change = decay * r
            now.keep = Tangent(r, change)
            now.fresh = Tangent(1 / sqrt(inverse), -r * change * sqrt(inverse))
            now.own = Tangent(inverse, 2 * r * change * inverse ** 2)
            now.before = Tangent(-r * inverse, -change * inverse - r * now.own.slope)
            self.at[t - 1].own.value += r * r * inverse
            self.at[t - 1].own.slope += now.own.slope
        for t in range(self.n_times):
            total.value += self.at[t].own.value
            total.slope += self.at[t].own.slope
        self.conditional = Tangent(log(self.n_times / total.value), -total.slope / total.value)
        if self.outcomes is not None:
            self.outcomes.prepare(scales)
            self.conditional.value -= log(self.outcomes.mean_precision())

    cdef void conditional_backward(self, Scales* scales, double pull) noexcept nogil:
        """From the gradient in `conditional`."""
        scales.gradient[scales.time] += pull * self.conditional.slope
        if self.outcomes is not None:
            self.outcomes.precision_backward(-pull)

    cdef Tangent log_variance(self, const double* weights) noexcept nogil:
        """Of a weighted sum over the periods, for a unit sd."""
        cdef Tangent carried, total = Tangent(0, 0), keep, fresh
        cdef double part, weight
        cdef int t, j, k, n = self.n_outcomes
        for k in range(n):
            carried = Tangent(0, 0)
            for t in range(self.n_times - 1, -1, -1):
                weight = weights[t] if n == 1 else 0
                for j in range(k, n if n > 1 else 0):
                    weight += weights[t * n + j] * self.outcomes.root[j * n + k]
                keep, fresh = self.at[t + 1].keep, self.at[t].fresh
                carried.slope = keep.slope * carried.value + keep.value * carried.slope
                carried.value = weight + keep.value * carried.value
                part = fresh.value * carried.value
                total.value += part * part
                part *= 2 * (fresh.slope * carried.value + fresh.value * carried.slope)
                total.slope += part
        return Tangent(log(total.value), total.slope / total.value)

    cdef void variance_backward(
        self, Scales* scales, const double* weights, double pull
    ) noexcept nogil:
        """From the gradient in that."""
        cdef Tangent own = self.log_variance(weights)
        cdef double[MOST_LEVELS] carried
        cdef int t, k, n = self.n_outcomes
        scales.gradient[scales.time] += pull * own.slope
        if self.outcomes is None:
            return
        cdef double* out = self.outcomes.in_covariance
        pull *= exp(-own.value)
        memset(carried, 0, n * sizeof(double))
        for t in range(self.n_times - 1, -1, -1):
            for k in range(n):
                carried[k] = weights[t * n + k] + self.at[t + 1].keep.value * carried[k]
            for k in range(n * n):
                out[k] += pull * self.at[t].fresh.value ** 2 * carried[k // n] * carried[k % n]

    cdef void correlate(self, Py_ssize_t size, floating* values) noexcept nogil:
        """From independent rows to the autoregression, in place."""
        cdef floating keep, fresh
        cdef Py_ssize_t t, k, stride = size * self.n_outcomes
        for t in range(1, self.n_times):
            keep, fresh = <floating>self.at[t].keep.value, <floating>self.at[t].fresh.value
            for k in range(t * stride, (t + 1) * stride):
                values[k] = keep * values[k - stride] + fresh * values[k]
        if self.outcomes is not None:
            self.outcomes.colour(size, values)

    cdef double shift(
        self, Py_ssize_t size, floating* field, floating* shift, floating* sd, floating* product
    ) noexcept nogil:
        """Set product = Q (field + shift). Return the change in the log prior."""
        cdef Py_ssize_t t, k, j
        cdef Row row
        cdef double total = 0, of_field, of_shift, precision
        cdef floating* solved = shift
        if self.outcomes is not None:
            solved = <floating*>&self.second[0]
            self.outcomes.solve(size, field, <floating*>&self.first[0])
            self.outcomes.solve(size, shift, solved)
            field = <floating*>&self.first[0]
        for t in range(self.n):
            row = _row(self.at, t // self.n_outcomes, self.n_times, size * self.n_outcomes, False)
            for k in range(size):
                j, precision = t * size + k, 1 / (<double>sd[k] * sd[k])
                of_field, of_shift = _times(row, field + j), _times(row, solved + j)
                product[j] = <floating>(precision * (of_field + of_shift))
                total -= precision * shift[j] * (of_field + of_shift / 2)
        return total

    cdef void shift_backward(
        self, Scales* scales, Py_ssize_t size, floating* field, floating* shift, floating* pull,
        floating* sd, floating* slope, floating* in_field, floating* in_shift,
    ) noexcept nogil:
        """The gradient of that change plus pull @ product. `slope` is of log sd in the log range.

        `in_field` gets Q (pull - shift), and `in_shift` Q pull, to which -product is to be added.
        """
        cdef Py_ssize_t t, k, j
        cdef Row row, change
        cdef double by_level = 0, by_range = 0, by_time = 0
        cdef double precision, of_pull, of_shift, whole, half, energy
        cdef floating* solved = shift
        if self.outcomes is not None:
            solved = <floating*>&self.second[0]
            self.outcomes.solve(size, pull, <floating*>&self.first[0])
            self.outcomes.solve(size, shift, solved)
            pull = <floating*>&self.first[0]
        for t in range(self.n):
            row = _row(self.at, t // self.n_outcomes, self.n_times, size * self.n_outcomes, False)
            change = _row(self.at, t // self.n_outcomes, self.n_times, size * self.n_outcomes, True)
            for k in range(size):
                j, precision = t * size + k, 1 / (<double>sd[k] * sd[k])
                of_pull, of_shift = _times(row, pull + j), _times(row, solved + j)
                in_shift[j] = <floating>(precision * of_pull)
                in_field[j] = <floating>(precision * (of_pull - of_shift))
                whole, half = field[j] + shift[j], field[j] + shift[j] / 2
                energy = precision * (of_pull * whole - of_shift * half)
                by_level += energy
                by_range += energy * slope[k]
                if self.n_times > 1:
                    of_pull, of_shift = _times(change, pull + j), _times(change, solved + j)
                    by_time += precision * (of_pull * whole - of_shift * half)
        scales.gradient[scales.precision] += by_level
        scales.gradient[scales.range] -= 2 * by_range
        scales.gradient[scales.time] += by_time
        if self.outcomes is not None:
            self.outcomes.shift_backward(size, field, shift, in_field, in_shift)


# A row of the tridiagonal matrix, and how far its neighbours are in an array.
cdef struct Row:
    double before, own, after
    Py_ssize_t back, ahead


cdef inline Row _row(Period* at, Py_ssize_t t, int n, Py_ssize_t size, bint slope) noexcept nogil:
    cdef Py_ssize_t back = -size * (t > 0), ahead = size * (t < n - 1)
    if slope:
        return Row(at[t].before.slope, at[t].own.slope, at[t + 1].before.slope, back, ahead)
    return Row(at[t].before.value, at[t].own.value, at[t + 1].before.value, back, ahead)


cdef inline double _times(Row row, floating* values) noexcept nogil:
    if row.back == row.ahead:  # one period
        return row.own * values[0]
    return row.before * values[row.back] + row.own * values[0] + row.after * values[row.ahead]
