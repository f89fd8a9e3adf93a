from libc.stdint cimport int64_t

cdef enum:
    PADDING = 32  # what the vector kernels may overrun


# A run of columns of L that share their rows, stored as a dense column-major panel.
cdef struct Panel:
    int first  # column
    int width
    int height  # its own columns' rows, then those below
    bint flat  # how its links are stored
    int64_t start  # of its values
    const int* rows
    # Where its update lands. If flat, the offset in the values of each pair of rows below, in
    # row-major order of the lower triangle. Otherwise, for each panel that it updates, the
    # places among that panel's rows of its own rows, from the first in that panel onwards.
    int* links


cdef extern from "simd/column.h" nogil:
    enum:
        LONGEST_COLUMN

    void eliminate_column(double* column, const int* links, double* values, int below)


cdef extern from "simd/solve.h" nogil:
    ctypedef struct SolveStep:
        int64_t start
        int width, height
        const int* rows

    void simd_forward(const SolveStep*, int, const double*, bint, double*, double*)
    void simd_backward(const SolveStep*, int, const double*, bint, double*, double*)


cdef class Structure:
    cdef Panel* panels
    cdef int n_panels
    cdef const int[::1] owner, order
    cdef const int[::1] slots
    cdef const int64_t[::1] targets
    cdef int64_t[::1] pivot_places
    cdef object arguments, links, step_rows
    cdef SolveStep* steps  # the panels again, in an order whose branches are predictable
    cdef readonly int n, tallest
    cdef readonly bint is_large
    cdef bint fetches  # whether a solve loads values before it needs them
    cdef readonly Py_ssize_t size, factor_work

    cdef void expect(self, Py_ssize_t n_values) noexcept
    cdef int _list_steps(self) except -1
    cdef int64_t _link(self, Panel* panel) noexcept nogil
    cdef Py_ssize_t refactor(
        self, const double* entries, double* values, double* work
    ) noexcept nogil
    cdef Py_ssize_t factor(self, double* values, double* work) noexcept nogil
    cdef double logdet(self, const double* values) noexcept nogil
    cdef void diagonal(self, const double* values, double* result) noexcept nogil
    cdef void _update(self, Panel* panel, double* values, double* work) noexcept nogil
    cdef void forward(self, const double* values, double* x, int width, double* work) noexcept nogil
    cdef void backward(
        self, const double* values, double* x, int width, double* work
    ) noexcept nogil


cdef int factor_panel(const Panel* panel, double* values, double* work) noexcept nogil
cdef void subtract_panel(
    const Panel* panel, int row, int n, const int* places, const Panel* target, double* values,
    double* work,
) noexcept nogil


cdef inline int64_t column_start(const Panel* panel, int column) noexcept nogil:
    return panel.start + <int64_t>(column - panel.first) * panel.height


cdef inline int reach(const int* rows, int n_rows, const Panel* target) noexcept nogil:
    """How many of these rows are columns of the target."""
    cdef int n = 1
    while n < n_rows and rows[n] < target.first + target.width:
        n += 1
    return n
