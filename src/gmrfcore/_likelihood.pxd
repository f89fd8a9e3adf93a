cdef extern from "simd/exp.h" nogil:
    int simd_bytes()
    void simd_exp_single(Py_ssize_t, const float*, float*)
    void simd_exp_double(Py_ssize_t, const double*, double*)


cdef class Likelihood:
    cdef const double[::1] observed, expected

    cdef double evaluate(self, const double* predictor, double* score) noexcept nogil
