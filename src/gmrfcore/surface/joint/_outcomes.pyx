"""The prior between outcomes: their covariance B = L L', over the variance of the first.

Arrays have a row of `size` modes for each time and outcome, with the outcomes of a time together.
The stages add to the gradients in B and in L, and `finish` carries those to the scales.
"""

import numpy as np

from cython cimport floating
from libc.math cimport exp, sqrt, tanh
from libc.string cimport memset
from scipy.linalg.cython_blas cimport daxpy, ddot, saxpy, sdot

from gmrfcore._support.covariance cimport MOST_LEVELS, covariance_root, invert_root
from gmrfcore.surface.joint._chart cimport Scales


cdef inline void _add(Py_ssize_t n, double factor, const floating* x, floating* out) noexcept nogil:
    cdef int size = <int>n, step = 1
    cdef floating own = <floating>factor
    if floating is float:
        saxpy(&size, &own, <float*>x, &step, out, &step)
    else:
        daxpy(&size, &own, <double*>x, &step, out, &step)


cdef inline double _dot(Py_ssize_t n, floating* x, floating* y) noexcept nogil:
    cdef int size = <int>n, step = 1
    if floating is float:
        return sdot(&size, x, &step, y, &step)
    else:
        return ddot(&size, x, &step, y, &step)


cdef inline void _scale(Py_ssize_t n, double factor, floating* x) noexcept nogil:
    cdef Py_ssize_t k
    cdef floating own = <floating>factor
    for k in range(n):
        x[k] *= own


cdef class Outcomes:
    """One chain's workspace, for the places of a levels.Covariance's members among the scales."""

    def __init__(self, precisions, partials, int n_times):
        self.n, self.n_times = len(precisions), n_times
        self.precisions, self.partials = np.array(precisions, np.intc), np.array(partials, np.intc)

    cdef void prepare(self, const Scales* scales) noexcept nogil:
        cdef double[MOST_LEVELS] precisions
        cdef double[MOST_LEVELS * MOST_LEVELS] partials
        cdef Py_ssize_t k
        for k in range(self.n):
            precisions[k] = exp(scales.log[self.precisions[k]] - scales.log[self.precisions[0]])
        for k in range(self.partials.shape[0]):
            partials[k] = 1 / (1 + exp(-scales.log[self.partials[k]]))
        covariance_root(self.n, precisions, partials, self.root)
        invert_root(self.n, self.root, self.inverse)
        for k in range(self.n * self.n):
            self.in_covariance[k] = self.in_root[k] = 0

    cdef double mean_precision(self) noexcept nogil:
        """Of an outcome, given the others."""
        cdef double total = 0
        cdef int k
        for k in range(self.n):
            total += self.inverse[k * (self.n + 1)]
        return total / self.n

    cdef void precision_backward(self, double pull) noexcept nogil:
        """From the gradient in the log of that."""
        cdef int j, k, n = self.n
        cdef double share
        pull /= n * self.mean_precision()
        for j in range(n):
            for k in range(n):
                share = -pull * self.inverse[j * n + k]
                _add(n, share, &self.inverse[k * n], &self.in_covariance[j * n])

    cdef void colour(self, Py_ssize_t size, floating* values) noexcept nogil:
        """values = L values."""
        cdef int _time, j, k, n = self.n
        for _time in range(self.n_times):
            for j in range(n - 1, -1, -1):
                _scale(size, self.root[j * n + j], values + j * size)
                for k in range(j):
                    _add(size, self.root[j * n + k], values + k * size, values + j * size)
            values += n * size

    cdef void colour_backward(self, Py_ssize_t size, float* values, float* gradient) noexcept nogil:
        """Undo `colour`, and carry the gradient back through it."""
        cdef int _time, j, k, n = self.n
        for _time in range(self.n_times):
            for j in range(n):
                for k in range(j):
                    _add(size, -self.root[j * n + k], values + k * size, values + j * size)
                _scale(size, 1 / self.root[j * n + j], values + j * size)
            for k in range(n):
                for j in range(k, n):
                    self.in_root[j * n + k] += _dot(size, gradient + j * size, values + k * size)
                _scale(size, self.root[k * n + k], gradient + k * size)
                for j in range(k + 1, n):
                    _add(size, self.root[j * n + k], gradient + j * size, gradient + k * size)
            values, gradient = values + n * size, gradient + n * size

    cdef void solve(self, Py_ssize_t size, const floating* values, floating* out) noexcept nogil:
        """out = B^-1 values."""
        cdef int _time, j, k, n = self.n
        memset(out, 0, self.n_times * n * size * sizeof(floating))
        for _time in range(self.n_times):
            for j in range(n):
                for k in range(n):
                    _add(size, self.inverse[j * n + k], values + k * size, out + j * size)
            values, out = values + n * size, out + n * size

    cdef void shift_backward(
        self, Py_ssize_t size, floating* field, floating* shift, floating* in_field,
        floating* in_shift,
    ) noexcept nogil:
        """The part of `Periods.shift_backward` that goes through B, from what that has found."""
        cdef int time, n = self.n
        cdef Py_ssize_t j, k, own, other
        cdef double total
        for time in range(self.n_times):
            for j in range(n):
                for k in range(n):
                    own, other = (time * n + j) * size, (time * n + k) * size
                    total = _dot(size, in_shift + own, shift + other) / 2
                    total += _dot(size, in_field + own, shift + other) / 2
                    total += _dot(size, in_field + own, field + other)
                    _add(n, -total, &self.inverse[k * n], &self.in_covariance[j * n])

    cdef void finish(self, Scales* scales) noexcept nogil:
        cdef int j, k, first, n = self.n
        cdef double later, left, z
        cdef (double*) root, pull
        for j in range(1, n):
            root, pull, first = &self.root[j * n], &self.in_root[j * n], j * (j - 1) // 2
            for k in range(n):
                later = self.in_covariance[j * n + k] + self.in_covariance[k * n + j]
                _add(j + 1, later, &self.root[k * n], pull)
            # `left` is the squared length of the row from k on, and `later` its part of the pull.
            later, left = root[j] * pull[j], root[j] ** 2
            for k in range(j - 1, -1, -1):
                z, left = tanh(scales.log[self.partials[first + k]] / 2), left + root[k] ** 2
                scales.gradient[self.partials[first + k]] += (
                    pull[k] * sqrt(left) * (1 - z * z) - later * z
                ) / 2
                later += root[k] * pull[k]
            scales.gradient[self.precisions[j]] -= later / 2
            scales.gradient[self.precisions[0]] += later / 2
