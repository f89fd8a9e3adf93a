from gmrfcore.surface._totals cimport Totals
from gmrfcore.surface.joint._density cimport Point
from gmrfcore.surface.joint._pieces cimport Pieces


cdef class Recorder:
    cdef Pieces pieces
    cdef Totals totals
    cdef bint is_uniform, has_effects
    cdef int link
    cdef const int[::1] nodes, betas_on_nodes, share_starts, share_regions
    cdef const double[::1] shares
    cdef const double[:, ::1] design, covariates
    cdef readonly double[::1] field, factor
    cdef readonly double level
    cdef double[::1] risk

    cdef void add(self, Point point) noexcept nogil
    cdef void lognormal_ratio(self, Point point, double* ratio) noexcept nogil
    cdef double _set_factors(self, Point point) noexcept nogil
