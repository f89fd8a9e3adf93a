from cython cimport floating

from gmrfcore.surface.joint._chart cimport Scales, Tangent
from gmrfcore.surface.joint._cosine cimport Transform
from gmrfcore.surface.joint._modes cimport Modes
from gmrfcore.surface.joint._pieces cimport Pieces
from gmrfcore.surface.joint._regions cimport Regions


cdef class Slack:
    cdef Transform transform
    cdef Modes modes
    cdef Pieces pieces
    cdef Regions regions
    cdef Py_ssize_t n_steps
    cdef int n_newton
    cdef double stiffness
    cdef const int[::1] chosen, starts, nodes
    cdef const double[::1] shares, unit_variance, own, reach, step_curve
    cdef Tangent level
    cdef double[::1] variance, follow, spread, step, product, gap
    cdef double[:, ::1] iterates
    cdef double[::1] pull, follow_pull, seen, by_region
    # Floats or doubles, as the last call to `forward` chose.
    cdef double[::1] trial, step_modes, product_modes

    cdef double forward(
        self, const Scales* scales, const double* noise, const double* betas, floating* window
    ) noexcept nogil
    cdef void backward(
        self, Scales* scales, const double* noise, float* window, double* betas, double* force
    ) noexcept nogil
    cdef void _newton(self, const double* betas, floating* window) noexcept nogil
    cdef void _newton_backward(self, float* window, double* betas) noexcept nogil
    cdef void _scatter(self, const double* by_step, floating* window) noexcept nogil
    cdef double _gather(self, Py_ssize_t k, floating* window) noexcept nogil
