"""Cholesky factors for other compiled packages. cython_api.pxd declares and describes them."""

import numpy as np
from scipy import sparse

from cpython.ref cimport Py_DECREF, Py_INCREF
from libc.math cimport NAN
from libc.stdint cimport int64_t
from libc.string cimport memset

from gmrfcore._band cimport padded
from gmrfcore.linalg._plan cimport Plan
from gmrfcore.linalg._steps cimport run_step

from gmrfcore._support.memory import aligned_zeros
from gmrfcore.linalg import factor as factors
from gmrfcore.linalg.pattern import Pattern


cdef class _Workspace:
    """What a factor_t points to."""

    cdef Plan plan
    cdef int n
    cdef bint is_valid
    cdef const int[::1] order
    cdef const int64_t[::1] sources, targets  # among the caller's values, and among ours
    cdef double[::1] values, work, vector

    def __init__(self, matrix, backend):
        matrix.check_format(full_check=True)
        entries, pattern = matrix.tocoo(copy=True), Pattern(matrix)
        if matrix.count_nonzero() != (matrix + matrix.T).count_nonzero():
            raise ValueError("The pattern is not symmetric: give both triangles.")
        analysis = factors.analyze(pattern, backend)
        position = np.argsort(analysis.order).astype(np.intc)
        rows, columns = position[entries.row], position[entries.col]
        self.sources = lower = np.flatnonzero(rows >= columns).astype(np.int64)
        self.targets = analysis.locate(rows[lower], columns[lower])
        self.n, self.order = pattern.n, analysis.order
        self.vector = aligned_zeros(padded(self.n))
        self.plan = Plan(analysis)
        self.values, self.work = aligned_zeros(self.plan.size), np.zeros(self.plan.factor_work)

    cdef int refactor(self, const double* entries) noexcept nogil:
        cdef double* values = &self.values[0]
        cdef Py_ssize_t k, failed
        memset(values, 0, self.values.shape[0] * sizeof(double))
        for k in range(self.sources.shape[0]):
            values[self.targets[k]] += entries[self.sources[k]]
        failed = self.plan.factor(values, &self.work[0])
        self.is_valid = not failed
        return self.order[min(failed, self.n) - 1] + 1 if failed else 0

    cdef double logdet(self) noexcept nogil:
        return self.plan.logdet(&self.values[0]) if self.is_valid else NAN

    cdef void solve(self, double* x, bint lower, bint upper) noexcept nogil:
        cdef double* vector = &self.vector[0]
        cdef Py_ssize_t k
        for k in range(self.vector.shape[0]):
            vector[k] = 0 if k >= self.n else x[self.order[k]] if self.is_valid else NAN
        if lower:
            self.plan.substitute(&self.values[0], vector, 1, False, &self.work[0])
        if upper:
            self.plan.substitute(&self.values[0], vector, 1, True, &self.work[0])
        for k in range(self.n):
            x[self.order[k]] = vector[k]


cdef factor_t analyze(
    int n, const int* indptr, const int* indices, backend_t backend
) except NULL nogil:
    with gil:
        return _new_factor(n, indptr, indices, backend)


cdef factor_t _new_factor(int n, const int* indptr, const int* indices, int backend) except NULL:
    if n < 1 or indptr == NULL or indices == NULL or indptr[n] < 1 or not AUTO <= backend <= SPARSE:
        raise ValueError("analyze needs a pattern with entries, and one of AUTO, BAND and SPARSE.")
    starts, columns = np.array(<int[:n + 1]><int*>indptr), np.array(<int[:indptr[n]]><int*>indices)
    matrix = sparse.csr_array((np.ones(len(columns)), columns, starts), (n, n))
    workspace = _Workspace(matrix, ("auto", "band", "sparse")[backend])
    Py_INCREF(workspace)
    return <factor_t>workspace


cdef void release(factor_t factor) noexcept nogil:
    if factor != NULL:
        with gil:
            Py_DECREF(<object>factor)


cdef int refactor(factor_t factor, const double* values) noexcept nogil:
    return (<_Workspace>factor).refactor(values)


cdef double logdet(factor_t factor) noexcept nogil:
    return (<_Workspace>factor).logdet()


cdef void solve(factor_t factor, double* x) noexcept nogil:
    (<_Workspace>factor).solve(x, True, True)


cdef void solve_lower(factor_t factor, double* x) noexcept nogil:
    (<_Workspace>factor).solve(x, True, False)


cdef void solve_upper(factor_t factor, double* x) noexcept nogil:
    (<_Workspace>factor).solve(x, False, True)


cdef api int _run_step(
    int64_t key, int step, const double* factor, Py_ssize_t n_factor, const double* given,
    Py_ssize_t n_given, double* result, Py_ssize_t n_result,
) noexcept nogil:
    """What Numba calls for gmrfcore.pytensor. It is not in the .pxd, since it may change."""
    return run_step(key, step, factor, n_factor, given, n_given, result, n_result)
