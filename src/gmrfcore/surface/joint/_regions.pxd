from cython cimport floating

from gmrfcore.model._likelihood cimport Likelihood
from gmrfcore.surface.joint._chart cimport Scales
from gmrfcore.surface.joint._pieces cimport Pieces


cdef class Regions:
    cdef readonly Regions following
    cdef readonly Pieces pieces
    cdef Likelihood likelihood
    cdef Py_ssize_t first, n_regions, n_effects
    cdef Py_ssize_t n_all_regions, n_all_effects  # with those of the sources that follow
    cdef bint has_steps, is_inside
    cdef int first_stage  # of the pieces: that of the predictors without the effects
    cdef int effect_scale, dispersion_scale  # their places, as are the family's parameters'
    cdef const int[::1] parameter_scales, free_parameters  # the second are among the first
    cdef const int[::1] groups
    cdef double[::1] parameters
    cdef double usual_dispersion
    cdef const double[::1] usual_curvature, dispersed
    # By region, and each goes on through the sources that follow: the stand-in's datum and its
    # precision, that precision's derivative in logarithms in the dispersion, and the share of the
    # gap to the data that the effect closes.
    cdef double[:, ::1] work
    cdef (double*) pseudo, curvature, elasticity, gain, predictor, effect
    cdef double[::1] gap, score, spare
    cdef double[::1] totals, variance, spread, closed, drawn, pull  # by effect

    cdef void prepare(
        self, const Scales* scales, const double* coefficients, bint exact
    ) noexcept nogil
    cdef double forward(
        self, const Scales* scales, const double* noise, floating* window
    ) noexcept nogil
    cdef void backward(self, Scales* scales, float* window, double* force) noexcept nogil
    cdef void finish(self, Scales* scales, double* gradient) noexcept nogil
    cdef void try_steps(self, floating* window, double* predictor, int stage) noexcept nogil
    cdef void try_steps_backward(
        self, int stage, const double* score, float* window
    ) noexcept nogil
    cdef void _add_curvatures(self) noexcept nogil
    cdef double _add_effects(
        self, const Scales* scales, const double* noise, bint exact
    ) noexcept nogil
    cdef void _effects_backward(
        self, Scales* scales, const double* in_effects, double* force
    ) noexcept nogil
    cdef double _likelihood_at(self, int k, double log_parameter) noexcept nogil
