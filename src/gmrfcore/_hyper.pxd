from numpy.random cimport bitgen_t


cdef class Terms:
    cdef const double[:, ::1] priors, bounds, series
    cdef const double[::1] floors, powers, ranks, fixed
    cdef const int[:, ::1] factors
    cdef readonly int n_free, n_terms

    cdef double log_prior(self, int k, double coordinate) noexcept nogil
    cdef double evaluate(self, const double* theta, double* coefficients) noexcept nogil


cdef double student_step(
    int n, const double* theta, const double* centre, const double* root, double persistence,
    bitgen_t* bits, double* proposal,
) noexcept nogil
cpdef double tuned(double step, double excess, double count) noexcept nogil
cpdef double acceptance(double log_ratio) noexcept nogil
