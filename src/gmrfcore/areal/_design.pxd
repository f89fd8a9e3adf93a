from libc.stdint cimport int64_t


cdef class Design:
    cdef int n_rows, n_columns
    cdef const int[::1] starts, columns
    cdef const int64_t[::1] pair_targets
    cdef double[::1] entries
    cdef const double[::1] unscaled
    cdef const Py_ssize_t[::1] scaled, scale_terms
    cdef bint is_simple  # whether each row has one entry

    cdef void scale(self, const double* coefficients) noexcept nogil
    cdef void times(self, const double* x, double level, double* out) noexcept nogil
    cdef void add_transposed(self, const double* by_row, double* out) noexcept nogil
    cdef void add_squares(self, const double* weights, double* factor) noexcept nogil
