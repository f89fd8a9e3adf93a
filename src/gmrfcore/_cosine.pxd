cdef extern from "simd/cosine.h" nogil:
    enum: STRIP

    ctypedef struct CosineAxis:
        int n
        int n_window
        const int* radices
        const int* scrambled
        const int* slots
        const double* roots
        const double* shifts

    int simd_bytes()
    void simd_scale_modes(
        int, int, const double*, double, const float*, const double*, int, double*, float*, float*
    )
    void simd_advance_modes(
        Py_ssize_t, double*, double*, const float*, const float*, float*, double, double, double
    )
    double simd_place_single(Py_ssize_t, const double*, const float*, const float*, float*)
    double simd_place_double(Py_ssize_t, const double*, const double*, const float*, double*)


cdef class Transform:
    cdef CosineAxis rows, columns
    cdef object layout
    cdef double[::1] halfway, scratch

    cdef void synthesize_single(self, const float* coefficients, float* window) noexcept nogil
    cdef void synthesize_double(self, const double* coefficients, double* window) noexcept nogil
    cdef void analyze_single(self, const float* window, float* coefficients) noexcept nogil
