from cython cimport floating

from gmrfcore.surface.joint._chart cimport Scales, Tangent
from gmrfcore.surface.joint._cosine cimport Transform
from gmrfcore.surface.joint._modes cimport Modes
from gmrfcore.surface.joint._pieces cimport Sparse
from gmrfcore.surface.joint._quads cimport Quads
from gmrfcore.surface.joint._regions cimport Regions


cdef class Slack:
    cdef Transform transform
    cdef Modes modes
    cdef Sparse members, informants
    cdef Quads steps  # the transpose of B
    cdef Regions regions
    cdef Py_ssize_t n_steps, n_window
    cdef int n_newton
    cdef double stiffness
    cdef const int[::1] effect_scales, dispersion_scales
    cdef const double[::1] unit_variance, own, reach, step_curve
    cdef Tangent level
    cdef double[::1] variance, follow, spread, step, product, gap
    cdef double[:, ::1] iterates
    cdef double[::1] pull, follow_pull, seen, information, by_step, by_region
    # Floats or doubles, as the last call to `forward` chose.
    cdef double[::1] trial, step_modes, product_modes

    cdef double forward(
        self, const Scales* scales, const double* noise, floating* window
    ) noexcept nogil
    cdef void backward(
        self, Scales* scales, const double* noise, float* window, double* force
    ) noexcept nogil
    cdef void _newton(self, floating* window) noexcept nogil
    cdef void _newton_backward(self, float* window) noexcept nogil
