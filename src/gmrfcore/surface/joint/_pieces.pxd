from cython cimport floating

from gmrfcore.surface.joint._chart cimport Scales
from gmrfcore.surface.joint._pixels cimport PixelSums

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
    cdef Py_ssize_t n_regions, n_pieces, n_betas, n_layers, n_window
    cdef const int[::1] starts, nodes, betas_on_pieces
    cdef const double[::1] weights
    cdef const float[::1] weights_single
    cdef Sparse design, own, shared
    cdef const double[:, ::1] covariates
    cdef int loading_scale
    cdef double loading, loading_unit, loading_pull
    cdef readonly double[::1] betas
    cdef double[::1] shared_betas, layer_betas, beta_pull
    cdef double[::1] offsets, offset_pull, last_pull  # by region
    cdef double[::1] values, layers  # by piece
    cdef float[::1] piece_pull
    cdef float[:, ::1] slopes, fields
    cdef double[:, ::1] norms
    cdef PixelSums pixels
    cdef double[:, :, ::1] tilted

    cdef void set_betas(self, const double* scales, const double* coefficients) noexcept nogil
    cdef void prepare(
        self, const Scales* scales, const double* coefficients, bint exact
    ) noexcept nogil
    cdef void _add_up(self, floating* window, double* predictor, float* means) noexcept nogil
    cdef void _average_pixels(
        self, floating* values, double* predictor, int stage
    ) noexcept nogil
    cdef void forward(
        self, floating* window, const double* effects, double* predictor, int stage
    ) noexcept nogil
    cdef void backward(self, int stage, const double* score, float* window) noexcept nogil
    cdef void finish(self, Scales* scales, double* gradient) noexcept nogil
