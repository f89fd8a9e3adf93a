from gmrfcore.surface._totals cimport Totals
from gmrfcore.surface.joint._density cimport Point
from gmrfcore.surface.joint._pieces cimport Pieces, Sparse


cdef class Recorder:
    cdef Recorder following
    cdef readonly Pieces pieces
    cdef Totals totals
    cdef bint is_uniform, has_ratio
    cdef int link
    cdef Py_ssize_t first, n_rows
    cdef const int[::1] nodes, betas_on_nodes
    cdef Sparse design, shares
    cdef const double[:, ::1] covariates
    cdef readonly double[::1] field, factor
    cdef readonly double level, loading
    cdef double[::1] risk

    cdef void add(self, Point point, double* ratio) noexcept nogil
    cdef void _add_surface(self, Point point) noexcept nogil
    cdef void _lognormal_ratio(self, Point point, double* ratio) noexcept nogil
    cdef double _set_factors(self, Point point) noexcept nogil
