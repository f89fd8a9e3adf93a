"""Cosine transforms between a lattice's coefficients and the window that holds its regions."""

from cython cimport floating

from gmrfcore._support.memory import aligned_zeros


cdef extern from "simd/cosine.h" nogil:
    int simd_bytes()
    void simd_synthesize_single(CosineAxis*, CosineAxis*, const float*, float*, float*, void*)
    void simd_synthesize_double(CosineAxis*, CosineAxis*, const double*, double*, double*, void*)
    void simd_analyze_single(CosineAxis*, CosineAxis*, const float*, float*, float*, void*)
    void simd_analyze_double(CosineAxis*, CosineAxis*, const double*, double*, double*, void*)

STRIP_WIDTH = STRIP
simd_bytes()


cdef CosineAxis _axis(tables):
    cdef const int[::1] radices = tables.radices, scrambled = tables.scrambled
    cdef const int[::1] slots = tables.slots
    cdef const double[::1] roots = tables.roots, shifts = tables.shifts
    return CosineAxis(
        tables.n, tables.n_window, &radices[0], &scrambled[0], &slots[0], &roots[0], &shifts[0]
    )


cdef class Transform:
    """One thread's workspace for the transforms of a cosine.CosineLayout."""

    def __init__(self, layout):
        self.layout = layout  # keeps the tables alive
        self.rows, self.columns = _axis(layout.rows), _axis(layout.columns)
        self.n_periods, self.n_modes = layout.n_periods, layout.n_modes
        self.n_places = layout.n_places
        self.halfway = aligned_zeros(layout.n_halfway)
        self.scratch = aligned_zeros(16 * (4 * max(self.rows.n, self.columns.n) + 2))

    def synthesize(self, const float[::1] coefficients, float[::1] window):
        """The field in the window."""
        with nogil:
            self.to_window(<float*>&coefficients[0], &window[0])

    def synthesize_exactly(self, const double[::1] coefficients, double[::1] window):
        """The field in the window, in double precision."""
        with nogil:
            self.to_window(<double*>&coefficients[0], &window[0])

    def analyze(self, const float[::1] window, float[::1] coefficients):
        """The transpose of synthesize."""
        with nogil:
            self.to_coefficients(<float*>&window[0], &coefficients[0])

    cdef void to_window(self, floating* coefficients, floating* window) noexcept nogil:
        cdef floating* halfway = <floating*>&self.halfway[0]
        cdef void* scratch = &self.scratch[0]
        cdef (CosineAxis*) rows = &self.rows, columns = &self.columns
        for _ in range(self.n_periods):
            if floating is float:
                simd_synthesize_single(rows, columns, coefficients, halfway, window, scratch)
            else:
                simd_synthesize_double(rows, columns, coefficients, halfway, window, scratch)
            coefficients, window = coefficients + self.n_modes, window + self.n_places

    cdef void to_coefficients(self, floating* window, floating* coefficients) noexcept nogil:
        cdef floating* halfway = <floating*>&self.halfway[0]
        cdef void* scratch = &self.scratch[0]
        cdef (CosineAxis*) rows = &self.rows, columns = &self.columns
        for _ in range(self.n_periods):
            if floating is float:
                simd_analyze_single(rows, columns, window, halfway, coefficients, scratch)
            else:
                simd_analyze_double(rows, columns, window, halfway, coefficients, scratch)
            coefficients, window = coefficients + self.n_modes, window + self.n_places
