from cython cimport floating

from gmrfcore._support.covariance cimport MOST_LEVELS
from gmrfcore.surface.joint._chart cimport Scales


cdef class Outcomes:
    cdef int n, n_times
    cdef const int[::1] precisions, partials  # their places among the scales
    # Row-major: L and B^-1, and the gradients in B and in L.
    cdef double[MOST_LEVELS * MOST_LEVELS] root, inverse, in_covariance, in_root

    cdef void prepare(self, const Scales* scales) noexcept nogil
    cdef double mean_precision(self) noexcept nogil
    cdef void precision_backward(self, double pull) noexcept nogil
    cdef void colour(self, Py_ssize_t size, floating* values) noexcept nogil
    cdef void colour_backward(self, Py_ssize_t size, float* values, float* gradient) noexcept nogil
    cdef void solve(self, Py_ssize_t size, const floating* values, floating* out) noexcept nogil
    cdef void shift_backward(
        self, Py_ssize_t size, floating* field, floating* shift, floating* in_field,
        floating* in_shift,
    ) noexcept nogil
    cdef void finish(self, Scales* scales) noexcept nogil
