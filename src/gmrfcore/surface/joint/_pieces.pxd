from cython cimport floating

from gmrfcore.surface.joint._pixels cimport PixelSums

cdef enum Link:
    LOG, LOGIT, IDENTITY


cdef class Pieces:
    cdef Link link
    cdef Py_ssize_t n_regions, n_pieces, n_betas, n_window
    cdef const int[::1] starts, nodes, betas_on_pieces
    cdef const double[::1] weights
    cdef const float[::1] weights_single
    cdef const int[::1] design_starts, design_columns
    cdef const double[::1] design
    cdef const double[:, ::1] covariates
    cdef double[::1] values
    cdef float[:, ::1] slopes
    cdef double[:, ::1] norms
    cdef PixelSums pixels
    cdef double[::1] own_betas
    cdef double[:, :, ::1] tilted

    cdef double offset(self, Py_ssize_t region, const double* betas) noexcept nogil
    cdef void prepare(self, const double* betas, bint exact) noexcept nogil
    cdef void _average_pixels(
        self, floating* values, double* predictor, int stage
    ) noexcept nogil
    cdef void forward(
        self, floating* window, const double* betas, double* predictor, int stage
    ) noexcept nogil
    cdef void backward(
        self, int stage, const double* score, float* window, double* betas
    ) noexcept nogil
