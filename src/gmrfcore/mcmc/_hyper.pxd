from numpy.random cimport bitgen_t


cdef double student_step(
    int n, const double* theta, const double* centre, const double* root, double persistence,
    bitgen_t* bits, double* proposal,
) noexcept nogil
cpdef double tuned(double step, double excess, double count) noexcept nogil
cpdef double acceptance(double log_ratio) noexcept nogil
