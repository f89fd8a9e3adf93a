from gmrfcore.model._hyperparameters cimport Table


# A hyperparameter x gives a term the factor x^value (1 - x)^below (1 + x)^above.
cdef struct Powers:
    int value, below, above


cdef class Terms:
    cdef Table free
    cdef const Powers[:, ::1] powers
    cdef const double[:, ::1] series, slopes
    cdef const int[:, ::1] covariances, entries
    cdef const double[::1] fixed, ranks
    cdef double series_reach
    cdef readonly int n_free, n_terms
    cdef int noise, parameters  # the terms with the noise's precision, and the family's first

    cdef double evaluate(self, const double* theta, double* coefficients) noexcept nogil
    cdef void precision_of(
        self, int covariance, const double* coefficients, double* out
    ) noexcept nogil
    cdef double natural(self, Py_ssize_t k, double coordinate) noexcept nogil
    cdef double _logdet(self, int k, double coordinate) noexcept nogil
