from gmrfcore._band cimport Band
from gmrfcore.surface.joint._chart cimport Blend, Scales, Tangent
from gmrfcore.surface.joint._periods cimport Periods


cdef class Matheron:
    cdef Periods periods
    cdef Blend blend
    cdef int n_functionals, n_modes, first_own, last_own, first_given, n_betas
    cdef const double[::1] weights
    cdef const float[:, ::1] functionals_single, variances
    cdef const double[:, ::1] functionals, on_betas, on_given, eigenvalues, noise_shares
    cdef const double[:, :, ::1] grams
    cdef const double[::1] data, drift, beta_variances, level_curve, step_curve, rough_curve
    cdef const double[::1] drift_curve
    cdef Tangent level, step, rough, share, unseen
    cdef double size, convexity
    cdef const int[::1] noise_scales
    cdef int steps_noise, rough_noise  # the last two sources of noise; see kriging.PatternPlan
    cdef double[::1] sizes, pulls  # by source
    cdef double[::1] factor, noise, observed, alpha, gamma, adjoint
    cdef double[::1] gain, spread_alpha, spread_gamma, spread_adjoint
    cdef double[::1] by_mode, by_functional

    cdef double forward(
        self, const Scales* scales, const double* noise, double* modes, double* betas, bint exact
    ) noexcept nogil
    cdef void backward(
        self, Scales* scales, const double* noise, double* modes, double* betas, double* force
    ) noexcept nogil
    cdef void _prepare(self, const Scales* scales, double* w) noexcept nogil
    cdef double _factorize(self, const Scales* scales, bint exact) noexcept nogil
    cdef double _eigenvalue(self, int k) noexcept nogil
    cdef void _solve(self, double* x) noexcept nogil
    cdef void _apply(self, bint exact, const double* by_mode, double* out) noexcept nogil
    cdef void _spread(self, bint exact, const double* by_functional, double* out) noexcept nogil
    cdef void _size_backward(self, Scales* scales, const double* by_knot) noexcept nogil
    cdef void _pulls_backward(self, Scales* scales, double by_drift) noexcept nogil
    cdef void _noise_backward(self, Scales* scales, const double* noise) noexcept nogil
    cdef Band _band(self) noexcept nogil
