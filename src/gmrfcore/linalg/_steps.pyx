"""A factorisation and its uses as pure functions of arrays, for JAX's and PyTensor's programs.

The factor is an array that the program owns, and each call has its own scratch memory, so any
number of threads may run these at once. The factor of a matrix that is not positive definite is
marked as such, and whatever is computed from it is NaN.

A program names its pattern by a key, not an address, so that it can be cached on disk. Nothing
tells us when the last program that holds a key has gone, so a registered pattern is never freed.
"""

import numpy as np

from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_release_lock,
    PyThread_type_lock,
)
from cpython.ref cimport Py_INCREF
from libc.float cimport DBL_EPSILON
from libc.math cimport NAN, isfinite, isnan
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memset

from gmrfcore._band cimport padded
from gmrfcore.linalg._plan cimport Plan

cdef enum:
    HEADER = 8  # a cache line before L's values, which starts with the log determinant or NaN
    MOST_COLUMNS = 32  # that are solved at once

cdef void* newest = NULL  # the head of the list of registered patterns
cdef PyThread_type_lock lock = PyThread_allocate_lock()


cdef class Steps:
    """The steps on one analysed pattern."""

    cdef Plan plan
    cdef int64_t key
    cdef void* older
    cdef const int[::1] order
    # Of each entry of L's triangle: its place and its mirror's among the values, and in L.
    cdef const int[::1] slots, mirrors
    cdef const int64_t[::1] targets
    # Of each diagonal entry, in the order of L: its place among the values, and in L.
    cdef const int[::1] diagonal
    cdef const int64_t[::1] pivots
    cdef readonly Py_ssize_t n_values, n_factor

    def __init__(self, analysis):
        pattern, nodes = analysis.pattern, np.arange(analysis.pattern.n, dtype=np.intc)
        slots, rows, columns = pattern.lower_triangle(analysis.order)
        self.plan, self.order = Plan(analysis), analysis.order
        self.slots, self.mirrors = slots, pattern.mirror[slots]
        self.targets = analysis.locate(rows, columns)
        self.diagonal, self.pivots = pattern.diagonal[analysis.order], analysis.locate(nodes, nodes)
        self.n_values, self.n_factor = len(pattern.indices), HEADER + padded(self.plan.size)

    def register(self, int64_t key):
        """Let programs find these steps by the key, from now on. Call it once."""
        global newest
        Py_INCREF(self)
        PyThread_acquire_lock(lock, WAIT_LOCK)
        self.key, self.older = key, newest
        newest = <void*>self
        PyThread_release_lock(lock)

    cdef int run(
        self, int step, const double* factor, Py_ssize_t n_factor, const double* given,
        Py_ssize_t n_given, double* result, Py_ssize_t n_result,
    ) noexcept nogil:
        cdef Py_ssize_t k
        if step == FACTOR:
            if n_given != self.n_values or n_result != self.n_factor:
                return MISMATCH
            return self.factorize(given, result)
        if n_factor != self.n_factor or not (
            (step == LOGDET and n_result == 1)
            or (step == SOLVE and n_result == n_given and n_given % self.plan.n == 0)
            or (step == INVERSE and n_result == self.n_values)
        ):
            return MISMATCH
        if step == LOGDET or isnan(factor[0]):
            for k in range(n_result):
                result[k] = factor[0]
            return DONE
        if step == SOLVE:
            return self.solve(factor + HEADER, given, result, n_given // self.plan.n)
        return self.invert(factor + HEADER, result)

    cdef int factorize(self, const double* values, double* factor) noexcept nogil:
        cdef double* lower = factor + HEADER
        cdef double* work = <double*>malloc(
            (padded(self.plan.n) + self.plan.factor_work) * sizeof(double)
        )
        cdef double entry, zero_if_finite = 0
        cdef Py_ssize_t k
        if work == NULL:
            return NO_MEMORY
        memset(factor, 0, self.n_factor * sizeof(double))
        for k in range(self.slots.shape[0]):
            entry = 0.5 * values[self.slots[k]] + 0.5 * values[self.mirrors[k]]
            lower[self.targets[k]] = entry
            zero_if_finite += 0 * entry
        if (
            isfinite(zero_if_finite)
            and not self.plan.factor(lower, work)
            and not self.is_singular(values, lower, work)
        ):
            factor[0] = self.plan.logdet(lower)
        else:
            factor[0] = NAN
        free(work)
        return DONE

    cdef bint is_singular(
        self, const double* values, const double* lower, double* x
    ) noexcept nogil:
        """The test of `Factor._refuse_singular`, so that both refuse the same matrices."""
        cdef Py_ssize_t k, weakest = -1, n = self.plan.n
        cdef double square, least = 1e-2, size = 0
        for k in range(n):
            square = lower[self.pivots[k]] * lower[self.pivots[k]]
            if square < least * values[self.diagonal[k]]:
                weakest, least = k, square / values[self.diagonal[k]]
        if weakest < 0:
            return False
        memset(x, 0, padded(n) * sizeof(double))
        x[weakest] = 1
        self.plan.substitute(lower, x, 1, True, x + padded(n))
        for k in range(n):
            size += x[k] * values[self.diagonal[k]] * x[k]
        return not size * 16 * DBL_EPSILON < 1

    cdef int solve(
        self, const double* lower, const double* b, double* x, Py_ssize_t n_columns
    ) noexcept nogil:
        cdef Py_ssize_t block, first, row, column, n_rows = padded(self.plan.n)
        cdef int count, width = self.plan.padded_width(<int>min(max(n_columns, 1), MOST_COLUMNS))
        cdef double* sides = <double*>calloc(
            (n_rows + self.plan.column_work) * width, sizeof(double)
        )
        if sides == NULL:
            return NO_MEMORY
        for block in range((n_columns + width - 1) // width):
            first = block * width
            count = <int>min(width, n_columns - first)
            if block:
                memset(sides, 0, n_rows * width * sizeof(double))
            for row in range(self.plan.n):
                for column in range(count):
                    sides[row * width + column] = b[self.order[row] * n_columns + first + column]
            self.plan.substitute(lower, sides, width, False, sides + n_rows * width)
            self.plan.substitute(lower, sides, width, True, sides + n_rows * width)
            for row in range(self.plan.n):
                for column in range(count):
                    x[self.order[row] * n_columns + first + column] = sides[row * width + column]
        free(sides)
        return DONE

    cdef int invert(self, const double* lower, double* result) noexcept nogil:
        cdef double* inverse = <double*>malloc(
            (self.plan.size + self.plan.invert_work) * sizeof(double)
        )
        cdef Py_ssize_t k
        if inverse == NULL:
            return NO_MEMORY
        self.plan.invert(lower, inverse, inverse + self.plan.size)
        for k in range(self.slots.shape[0]):
            result[self.slots[k]] = result[self.mirrors[k]] = inverse[self.targets[k]]
        free(inverse)
        return DONE


cdef int run_step(
    int64_t key, int step, const double* factor, Py_ssize_t n_factor, const double* given,
    Py_ssize_t n_given, double* result, Py_ssize_t n_result,
) noexcept nogil:
    """Fill `result`, and return a Status. A step ignores an array that it does not read."""
    PyThread_acquire_lock(lock, WAIT_LOCK)
    cdef void* steps = newest
    PyThread_release_lock(lock)
    while steps != NULL and (<Steps>steps).key != key:
        steps = (<Steps>steps).older
    if steps == NULL:
        return MISMATCH
    return (<Steps>steps).run(step, factor, n_factor, given, n_given, result, n_result)


def run(
    int64_t key, int step, const double[::1] factor, const double[::1] given, double[::1] result
):
    """`run_step`, from Python."""
    cdef int status = DONE
    if factor.shape[0] and given.shape[0] and result.shape[0]:
        with nogil:
            status = run_step(
                key, step, &factor[0], factor.shape[0], &given[0], given.shape[0], &result[0],
                result.shape[0],
            )
    elif result.shape[0]:
        status = MISMATCH
    return status
