"""The band and sparse kernels behind one interface, on the caller's storage and without the GIL."""

from libc.string cimport memset

from gmrfcore._band cimport (
    Band, band_at, band_factor, band_invert, band_invert_work, band_logdet, band_solve, padded,
)
from gmrfcore.linalg._inverse cimport invert_panels, invert_work


cdef class Plan:
    """A band or sparse `Analysis`. It holds no values and never changes, so threads may share it.

    Everything is in the order of L, and `values` are laid out as `Analysis.locate` says.
    """

    def __init__(self, analysis):
        self.n = analysis.pattern.n
        if analysis.name == "band":
            self.bandwidth, self.size = analysis.bandwidth, analysis.size
            self.factor_work = self.column_work = 1
            self.invert_work = band_invert_work(self._band(NULL))
        else:
            self.structure = analysis.structure
            self.size, self.factor_work = self.structure.size, self.structure.factor_work
            self.column_work, self.invert_work = self.structure.tallest, invert_work(self.structure)

    cdef Band _band(self, const double* values) noexcept nogil:
        return band_at(<double*>values, self.n, self.bandwidth)

    cdef Py_ssize_t factor(self, double* values, double* work) noexcept nogil:
        """In place. Return 0, or one plus the column of a bad pivot."""
        if self.structure is None:
            return band_factor(self._band(values))
        return self.structure.factor(values, work)

    cdef double logdet(self, const double* values) noexcept nogil:
        if self.structure is None:
            return band_logdet(self._band(values))
        return self.structure.logdet(values)

    cdef int padded_width(self, int width) noexcept nogil:
        """The least number of columns, from `width` up, that `substitute` takes."""
        return <int>padded(width) if self.structure is None and width > 1 else width

    cdef void substitute(
        self, const double* values, double* x, int width, bint transpose, double* work
    ) noexcept nogil:
        """x = L^-1 x, or L^-T x. It is row-major, with padded(n) rows that are zero past n."""
        if self.structure is None:
            band_solve(self._band(values), x, width, transpose)
        elif transpose:
            self.structure.backward(values, x, width, work)
        else:
            self.structure.forward(values, x, width, work)

    cdef void invert(self, const double* values, double* inverse, double* work) noexcept nogil:
        """Fill `inverse` with (L L^T)^-1 on the pattern of L."""
        memset(work, 0, self.invert_work * sizeof(double))
        if self.structure is None:
            memset(inverse, 0, self.size * sizeof(double))
            band_invert(self._band(values), inverse, work)
        else:
            invert_panels(self.structure, values, inverse, work)
