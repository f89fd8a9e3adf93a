from libc.stdint cimport int64_t


# What each step reads, and its result. Q is the symmetric part of the matrix with these values.
cpdef enum Step:
    FACTOR = 0  # given = values; the factor
    LOGDET = 1  # factor; log det Q
    SOLVE = 2  # factor, given = b with n rows, row-major; Q^-1 b
    INVERSE = 3  # factor; Q^-1 on the pattern

cpdef enum Status:
    DONE = 0
    MISMATCH = 1  # an unknown key or step, or an array of the wrong length
    NO_MEMORY = 2


cdef int run_step(
    int64_t key, int step, const double* factor, Py_ssize_t n_factor, const double* given,
    Py_ssize_t n_given, double* result, Py_ssize_t n_result,
) noexcept nogil
