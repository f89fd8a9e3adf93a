from cython cimport floating

cdef enum:
    QUAD = 4


cdef extern from "simd/quad.h" nogil:
    void add_products_single(float* sums, const float* a, const float* b)
    void add_products_double(double* sums, const double* a, const double* b)


cdef class Quads:
    cdef Py_ssize_t n_rows, size
    cdef const int[::1] firsts, starts  # of each row's quads, and of its places
    cdef const int[::1] nodes  # the first of each quad
    cdef const double[::1] weights
    cdef const float[::1] weights_single
    cdef readonly object places

    cdef void take(self, floating scale, const floating* window, floating* values) noexcept nogil
    cdef void times(self, const floating* window, double* by_row) noexcept nogil
    cdef void add_transposed(
        self, double factor, const double* by_row, floating* window
    ) noexcept nogil
    cdef void weigh(self, const floating* weights, floating* values, double* by_row) noexcept nogil
    cdef void spread(
        self, const double* by_row, float scale, float* values, float* window
    ) noexcept nogil
