# Plain vectors of doubles.

from scipy.linalg.cython_blas cimport daxpy, ddot


cdef inline double dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    cdef int size = <int>n, step = 1
    return ddot(&size, <double*>x, &step, <double*>y, &step)


cdef inline void add(Py_ssize_t n, double factor, const double* x, double* out) noexcept nogil:
    """out += factor x."""
    cdef int size = <int>n, step = 1
    daxpy(&size, &factor, <double*>x, &step, out, &step)


cdef inline double* zeros(Py_ssize_t size, list owner) except NULL:
    """New memory, which lasts as long as `owner`."""
    import numpy
    cdef double[::1] array = numpy.zeros(size + 1)
    owner.append(array)
    return &array[0]
