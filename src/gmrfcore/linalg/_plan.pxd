from gmrfcore._band cimport Band
from gmrfcore.linalg._sparse cimport Structure


cdef class Plan:
    cdef Structure structure  # None for a band
    cdef Py_ssize_t n, bandwidth
    # In doubles: a factor; the work of `factor`, of `substitute` for each column, and of `invert`.
    cdef Py_ssize_t size, factor_work, column_work, invert_work

    cdef Band _band(self, const double* values) noexcept nogil
    cdef Py_ssize_t factor(self, double* values, double* work) noexcept nogil
    cdef double logdet(self, const double* values) noexcept nogil
    cdef int padded_width(self, int width) noexcept nogil
    cdef void substitute(
        self, const double* values, double* x, int width, bint transpose, double* work
    ) noexcept nogil
    cdef void invert(self, const double* values, double* inverse, double* work) noexcept nogil
