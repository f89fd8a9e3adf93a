from cython cimport floating

from gmrfcore.surface.joint._chart cimport Scales, Tangent
from gmrfcore.surface.joint._outcomes cimport Outcomes


# Of one period: x = keep * (x of the period before) + fresh * noise. `own` and `before` are its
# row of the tridiagonal precision. Slopes are in the log of the correlation time.
cdef struct Period:
    double gap
    Tangent keep, fresh, own, before


cdef class Periods:
    cdef int n, n_times, n_outcomes
    cdef Outcomes outcomes  # or None
    cdef double[::1] first, second  # workspace, of floats or doubles
    cdef Period* at
    cdef Tangent conditional
    cdef object storage

    cdef void prepare(self, const Scales* scales) noexcept nogil
    cdef Tangent log_variance(self, const double* weights) noexcept nogil
    cdef void variance_backward(
        self, Scales* scales, const double* weights, double pull
    ) noexcept nogil
    cdef void conditional_backward(self, Scales* scales, double pull) noexcept nogil
    cdef void correlate(self, Py_ssize_t size, floating* values) noexcept nogil
    cdef double shift(
        self, Py_ssize_t size, floating* field, floating* shift, floating* sd, floating* product
    ) noexcept nogil
    cdef void shift_backward(
        self, Scales* scales, Py_ssize_t size, floating* field, floating* shift, floating* pull,
        floating* sd, floating* slope, floating* in_field, floating* in_shift,
    ) noexcept nogil
