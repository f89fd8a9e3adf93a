from cython cimport floating

from gmrfcore.surface.joint._chart cimport Scales
from gmrfcore.surface.joint._pixels cimport PixelSums
from gmrfcore.surface.joint._quads cimport Quads

cdef enum Link:
    LOG, LOGIT, IDENTITY


cdef class Sparse:
    cdef const int[::1] starts, columns
    cdef const double[::1] values
    cdef Py_ssize_t n_rows

    cdef void times(self, const double* x, double* out) noexcept nogil
    cdef void add_transposed(self, double factor, const double* x, double* out) noexcept nogil


cdef class Pieces:
    cdef Link link
    cdef Py_ssize_t n_regions, n_places, n_betas, n_layers, n_window
    cdef Quads quads
    cdef const int[::1] betas_on_pieces
    cdef Sparse design, own, shared
    cdef const double[:, ::1] covariates
    cdef int loading_scale
    cdef double loading, loading_unit, loading_pull
    cdef readonly double[::1] betas
    cdef double[::1] shared_betas, layer_betas, beta_pull
    cdef double[::1] offsets, offset_pull, last_pull, by_region
    cdef double[::1] values, layers, weights  # by place
    cdef float[::1] piece_pull
    cdef float[:, ::1] slopes, fields
    cdef double[:, ::1] norms
    cdef PixelSums pixels

    cdef void set_betas(self, const double* scales, const double* coefficients) noexcept nogil
    cdef void prepare(
        self, const Scales* scales, const double* coefficients, bint exact
    ) noexcept nogil
    cdef void _weigh(self, floating* weights) noexcept nogil
    cdef void _share_odds(
        self, const floating* weights, floating* odds, double* predictor, int stage
    ) noexcept nogil
    cdef void _average_pixels(
        self, floating* values, double* predictor, int stage
    ) noexcept nogil
    cdef void forward(
        self, floating* window, const double* effects, double* predictor, int stage
    ) noexcept nogil
    cdef void backward(self, int stage, const double* score, float* window) noexcept nogil
    cdef void finish(self, Scales* scales, double* gradient) noexcept nogil
