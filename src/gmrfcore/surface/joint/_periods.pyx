"""The prior through time: each cosine coefficient is a stationary autoregression.

Arrays have a row of `size` modes for each period. Their precision Q is that of the autoregression,
over the square of each mode's sd. A model without time has one period.
"""

import numpy as np

from cython cimport floating
from libc.math cimport exp, expm1, log, sqrt

from gmrfcore.surface.joint._chart cimport Scales, Tangent


cdef class Periods:
    """One chain's workspace, for these gaps between periods."""

    def __init__(self, gaps):
        self.n = len(gaps) + 1
        cdef double[::1] room = np.zeros((self.n + 1) * sizeof(Period) // sizeof(double))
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
        for t in range(1, self.n):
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
        for t in range(self.n):
            total.value += self.at[t].own.value
            total.slope += self.at[t].own.slope
        self.conditional = Tangent(log(self.n / total.value), -total.slope / total.value)

    cdef Tangent log_variance(self, const double* weights) noexcept nogil:
        """Of a weighted sum over the periods, for a unit sd."""
        cdef Tangent carried = Tangent(0, 0), total = Tangent(0, 0), keep, fresh
        cdef double part
        cdef int t
        for t in range(self.n - 1, -1, -1):
            keep, fresh = self.at[t + 1].keep, self.at[t].fresh
            carried.slope = keep.slope * carried.value + keep.value * carried.slope
            carried.value = weights[t] + keep.value * carried.value
            part = fresh.value * carried.value
            total.value += part * part
            total.slope += 2 * part * (fresh.slope * carried.value + fresh.value * carried.slope)
        return Tangent(log(total.value), total.slope / total.value)

    cdef void correlate(self, Py_ssize_t size, floating* values) noexcept nogil:
        """From independent rows to the autoregression, in place."""
        cdef floating keep, fresh
        cdef Py_ssize_t t, k
        for t in range(1, self.n):
            keep, fresh = <floating>self.at[t].keep.value, <floating>self.at[t].fresh.value
            for k in range(t * size, (t + 1) * size):
                values[k] = keep * values[k - size] + fresh * values[k]

    cdef double shift(
        self, Py_ssize_t size, floating* field, floating* shift, floating* sd, floating* product
    ) noexcept nogil:
        """Set product = Q (field + shift). Return the change in the log prior."""
        cdef Py_ssize_t t, k, j
        cdef Row row
        cdef double total = 0, of_field, of_shift, precision
        for t in range(self.n):
            row = _row(self.at, t, self.n, size, False)
            for k in range(size):
                j, precision = t * size + k, 1 / (<double>sd[k] * sd[k])
                of_field, of_shift = _times(row, field + j), _times(row, shift + j)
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
        for t in range(self.n):
            row = _row(self.at, t, self.n, size, False)
            change = _row(self.at, t, self.n, size, True)
            for k in range(size):
                j, precision = t * size + k, 1 / (<double>sd[k] * sd[k])
                of_pull, of_shift = _times(row, pull + j), _times(row, shift + j)
                in_shift[j] = <floating>(precision * of_pull)
                in_field[j] = <floating>(precision * (of_pull - of_shift))
                whole, half = field[j] + shift[j], field[j] + shift[j] / 2
                energy = precision * (of_pull * whole - of_shift * half)
                by_level += energy
                by_range += energy * slope[k]
                of_pull, of_shift = _times(change, pull + j), _times(change, shift + j)
                by_time += precision * (of_pull * whole - of_shift * half)
        scales.gradient[scales.precision] += by_level
        scales.gradient[scales.range] -= 2 * by_range
        scales.gradient[scales.time] += by_time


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
    return row.before * values[row.back] + row.own * values[0] + row.after * values[row.ahead]
