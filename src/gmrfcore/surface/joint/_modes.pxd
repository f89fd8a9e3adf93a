from cython cimport floating

from gmrfcore.surface.joint._chart cimport Scales
from gmrfcore.surface.joint._periods cimport Periods


cdef class Modes:
    cdef Periods periods
    cdef Py_ssize_t n_modes, size  # of one period, and of all
    cdef int n_rows
    cdef bint is_stencil
    cdef double first_knot, spacing, shortest, longest
    cdef const double[:, :, :, ::1] spline
    cdef const double[::1] row_terms, column_terms
    cdef const float[:, ::1] log_sds
    cdef double[:, ::1] by_row, slope_by_row
    # These two hold floats or doubles, as the last call to `forward` chose.
    cdef double[::1] sd, coefficients
    cdef float[::1] slope, gradient, in_field, in_shift
    cdef const float[::1] scores

    cdef double forward(
        self, const Scales* scales, const float* noise, floating* out
    ) noexcept nogil
    cdef void backward(self, Scales* scales, const float* noise) noexcept nogil
    cdef double add_steps(self, floating* steps, floating* product) noexcept nogil
    cdef void add_steps_backward(self, Scales* scales, float* steps, float* pull) noexcept nogil
    cdef void _stencil_rows(self, int piece, double t, double speed) noexcept nogil


cdef double squares(Py_ssize_t size, const float* values) noexcept nogil
cdef void kick_and_turn(
    Py_ssize_t size, float* position, float* momentum, const float* force, double kick, double angle
) noexcept nogil
