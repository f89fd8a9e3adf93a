# Small covariance matrices, from the hyperparameters of a levels.Covariance. All are row-major.

from libc.math cimport sqrt

cdef enum:
    MOST_LEVELS = 16


cdef inline void covariance_root(
    int n, const double* precisions, const double* partials, double* root
) noexcept nogil:
    """The lower Cholesky factor."""
    cdef int j, k
    cdef double left
    for j in range(n):
        left = 1 / sqrt(precisions[j])
        for k in range(j):
            root[j * n + k], root[k * n + j] = left * (2 * partials[0] - 1), 0
            left *= 2 * sqrt(partials[0] * (1 - partials[0]))
            partials += 1
        root[j * n + j] = left


cdef inline void invert_root(int n, const double* root, double* precision) noexcept nogil:
    """precision = (root root')^-1."""
    cdef double[MOST_LEVELS * MOST_LEVELS] inverse
    cdef int i, j, k
    cdef double total
    for j in range(n):
        for k in range(j + 1):
            total = j == k
            for i in range(k, j):
                total -= root[j * n + i] * inverse[i * n + k]
            inverse[j * n + k] = total / root[j * n + j]
    for j in range(n):
        for k in range(j + 1):
            total = 0
            for i in range(j, n):
                total += inverse[i * n + j] * inverse[i * n + k]
            precision[j * n + k] = precision[k * n + j] = total
