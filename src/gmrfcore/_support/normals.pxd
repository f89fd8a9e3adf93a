# Standard normals in vectors. A module that uses them calls simd_bytes when it is imported.

from cython cimport floating
from libc.stdint cimport uint64_t
from numpy.random cimport bitgen_t


cdef extern from "simd/normals.h" nogil:
    int simd_bytes()
    void simd_normals(Py_ssize_t, const uint64_t*, float*, float*)


cdef inline void fill_normals(bitgen_t* bits, Py_ssize_t size, floating* values) noexcept nogil:
    """From NumPy's bits. Its own normals, one at a time, would cost as much as two gradients."""
    cdef uint64_t[256] words
    cdef float[512] normals
    cdef Py_ssize_t first, k, count
    for first in range(0, size, 512):
        count = (min(size - first, 512) + 1) // 2
        for k in range(count):
            words[k] = bits.next_uint64(bits.state)
        simd_normals(count, words, normals, normals + count)
        for k in range(min(size - first, 512)):
            values[first + k] = normals[k]
