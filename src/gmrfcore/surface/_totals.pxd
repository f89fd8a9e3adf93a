cdef class Totals:
    cdef object owner
    cdef double[::1] mean, squares, above_one
    cdef long long count

    cdef void add(self, const double* risk) noexcept nogil
