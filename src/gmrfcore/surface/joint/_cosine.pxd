from cython cimport floating


cdef extern from "simd/cosine_axis.h" nogil:
    enum: STRIP

    ctypedef struct CosineAxis:
        int n
        int n_window
        const int* radices
        const int* scrambled
        const int* slots
        const double* roots
        const double* shifts


cdef class Transform:
    cdef CosineAxis rows, columns
    cdef object layout
    cdef Py_ssize_t n_periods, n_modes, n_places  # the last two of one period
    cdef double[::1] halfway, scratch

    cdef void to_window(self, floating* coefficients, floating* window) noexcept nogil
    cdef void to_coefficients(self, floating* window, floating* coefficients) noexcept nogil
