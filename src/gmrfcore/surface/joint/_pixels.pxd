from cython cimport floating
from libc.stdint cimport int64_t


cdef class PixelSums:
    cdef bint logit
    cdef int n_betas
    cdef const int64_t[::1] starts
    cdef const int[:, ::1] pieces
    cdef const float[:, ::1] weights
    cdef const float[:, :, ::1] covariates
    cdef double[::1] base, values
    cdef double[:, ::1] sums  # by stage: floats or doubles, as the last call to `add_up` chose
    cdef readonly double[::1] risk, complement, slope

    cdef void add_up(self, const floating* field, const double* betas, int stage) noexcept nogil
    cdef void pull(
        self, int stage, const float* by_piece, const int* places, double* gradient
    ) noexcept nogil
