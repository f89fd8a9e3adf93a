from gmrfcore.model._likelihood cimport Likelihood
from gmrfcore.surface.joint._chart cimport Scales


cdef class Regions:
    cdef Likelihood likelihood
    cdef Py_ssize_t n_regions
    cdef bint has_effect
    cdef int effect_scale, dispersion_scale  # their places, as are the family's parameters'
    cdef const int[::1] parameter_scales, free_parameters  # the second are among the first
    cdef double[::1] parameters
    cdef double usual_dispersion
    cdef const double[::1] pseudo, usual_curvature, dispersed
    # By region: the stand-in's precision, and its derivative in logarithms in the dispersion;
    # the share of the gap to the pseudo-datum that the effect closes, and the effect's sd.
    cdef double[::1] curvature, elasticity, gain, spread
    cdef double[::1] predictor, effect, score, spare

    cdef void prepare(self, const Scales* scales) noexcept nogil
    cdef double forward(
        self, const Scales* scales, const double* noise, bint exact
    ) noexcept nogil
    cdef void backward(self, Scales* scales, const double* noise, double* force) noexcept nogil
    cdef double _likelihood_at(self, int k, double log_parameter) noexcept nogil
