from gmrfcore.linalg._sparse cimport Structure


cdef Py_ssize_t invert_work(Structure structure) noexcept nogil
cdef void invert_panels(
    Structure structure, const double* values, double* inverse, double* work
) noexcept nogil
