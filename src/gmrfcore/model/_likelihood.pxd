cdef class Likelihood:
    cdef const double[::1] observed, exposure, low, high, interval_exposure
    cdef const int[::1] intervals
    cdef double[::1] shifted, other_score

    cdef double evaluate(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil
    cdef double scores(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil
    cdef void linearize(
        self, const double* mean, const double* sd, const double* parameters, double* pseudo,
        double* curvature,
    ) noexcept nogil

    # What a family gives.
    cdef double sum_rows(
        self, const double* predictor, const double* parameters, double* score
    ) noexcept nogil
    cdef double constant(self, const double* parameters) noexcept nogil
    cdef double log_density(
        self, double y, double exposure, double predictor, const double* parameters
    ) noexcept nogil
    cdef double log_interval(
        self, double low, double high, double exposure, double predictor,
        const double* parameters, double* score,
    ) noexcept nogil
    cdef double least_curvature(self, double score, const double* parameters) noexcept nogil
