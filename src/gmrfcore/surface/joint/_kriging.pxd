from cython cimport floating

from gmrfcore.surface.joint._chart cimport Scales
from gmrfcore.surface.joint._matheron cimport Matheron
from gmrfcore.surface.joint._modes cimport Modes


cdef class Kriging:
    cdef Modes modes
    cdef int n_functionals, n_modes, n_periods
    cdef const int[::1] block, starts
    cdef const double[:, ::1] patterns, inverse
    cdef list owners
    cdef Matheron lead
    cdef size_t[::1] matherons
    cdef double[::1] sd, slope
    # Periods by the block's modes.
    cdef double[::1] prior_draw, shift, product, zeros, by_pattern, in_field, in_shift

    cdef double forward(
        self, const Scales* scales, const double* noise, floating* coefficients, double* betas
    ) noexcept nogil
    cdef void backward(
        self, Scales* scales, const double* noise, double* betas, double* force
    ) noexcept nogil
    cdef void _turn(
        self, const double* matrix, char* transpose, double* rows, double* out
    ) noexcept nogil
