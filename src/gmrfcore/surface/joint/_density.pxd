from cython cimport floating

from gmrfcore.surface.joint._chart cimport Chart, Scales
from gmrfcore.surface.joint._cosine cimport Transform
from gmrfcore.surface.joint._kriging cimport Kriging
from gmrfcore.surface.joint._modes cimport Modes
from gmrfcore.surface.joint._pieces cimport Sparse
from gmrfcore.surface.joint._regions cimport Regions
from gmrfcore.surface.joint._slack cimport Slack


# Where each part of a position's `others` starts. All but the last are noise.
cdef struct Parts:
    Py_ssize_t betas, kriging, slack, effects, chart, size


cdef class Point:
    cdef readonly double[::1] scales, betas, field, predictor, effect
    cdef readonly float[::1] coefficients
    cdef readonly double density


cdef class Density:
    cdef Chart chart
    cdef Modes modes
    cdef Kriging kriging
    cdef Transform transform
    cdef Slack slack
    cdef readonly Regions regions
    cdef Py_ssize_t n_betas, n_window
    cdef readonly Parts parts
    cdef Scales* scales
    cdef const double[::1] beta_centre, prior_mean, prior_precision
    cdef Sparse beta_basis
    cdef const int[::1] beta_scales
    cdef double[::1] white, white_gradient, betas, beta_gradient
    cdef readonly double[::1] given
    cdef float[::1] window

    cdef void evaluate(self, const float* noise, const double* others, Point point) noexcept nogil
    cdef bint force(self, const float* noise, const double* others, double* force) noexcept nogil
    cdef double _forward(
        self, const float* noise, const double* others, floating* window
    ) noexcept nogil
    cdef void _backward(
        self, const float* noise, const double* others, double* force
    ) noexcept nogil
