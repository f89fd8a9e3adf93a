# exp of an array, in vectors. A module that uses it calls simd_bytes when it is imported.

from cython cimport floating


cdef extern from "simd/exp.h" nogil:
    int simd_bytes()
    void simd_exp_single(Py_ssize_t, const float*, float*)
    void simd_exp_double(Py_ssize_t, const double*, double*)


cdef inline void exponentiate(Py_ssize_t n, floating* values) noexcept nogil:
    if floating is float:
        simd_exp_single(n, values, values)
    else:
        simd_exp_double(n, values, values)
