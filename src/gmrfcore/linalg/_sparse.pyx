"""A supernodal Cholesky on a fixed pattern, and its solves.

This one is right-looking, on one thread. _schedule.pyx shares the same steps among several.
"""

import numpy as np

cimport numpy as cnp
from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm

from gmrfcore._support.arrays cimport doubles, new_doubles
from gmrfcore._support.blocks cimport (
    on_cache_line, simd_block_factor, simd_block_subtract, simd_bytes,
)


cdef extern from "simd/panel.h" nogil:
    void simd_panel_product(const double*, Py_ssize_t, int, int, int, double*, Py_ssize_t)

cdef enum:
    MOST_FLAT_ROWS = 40
    FLAT_LEAD = 56
    WIDEST_NARROW = 5  # in the factorisation
    WIDEST_FOR_LOOPS = 7  # in solves of several vectors
    RUN = 30_000  # values that stay in the cache
    MOST_CACHED = 150_000  # values, beyond which solves fetch them ahead

# Where the k-th pair of the lower triangle is, in a product of FLAT_LEAD rows.
cdef unsigned short[MOST_FLAT_ROWS * MOST_FLAT_ROWS] pair_place
for _k, (_row, _column) in enumerate(zip(*np.tril_indices(MOST_FLAT_ROWS))):
    pair_place[_k] = _column * FLAT_LEAD + _row
simd_bytes()
cnp.import_array()


cdef class Structure:
    """The panels of a factor. It never changes, so threads may share it.

    `first` and `row_start` bound each panel's columns and its part of `rows`. `slots` are the
    places of the lower triangle among the matrix's entries, and `targets` their places among the
    values of L, which the caller fills in with `locate`.
    """

    def __init__(self, order, owner, first, row_start, rows, slots, targets):
        self.arguments = order, owner, first, row_start, rows, slots, targets
        cdef const int[::1] firsts = first, all_rows = rows
        cdef const int64_t[::1] row_starts = row_start
        cdef Panel* panel
        cdef int k, widest = 0
        cdef int64_t n_links = 0
        self.is_large = np.diff(row_start) @ np.diff(first) >= 1_000_000
        self.order, self.owner, self.slots, self.targets = order, owner, slots, targets
        self.n, self.n_panels = len(order), len(first) - 1
        self.panels = <Panel*>PyMem_Malloc(self.n_panels * sizeof(Panel))
        if self.panels == NULL:
            raise MemoryError
        for k in range(self.n_panels):
            panel = self.panels + k
            panel.first, panel.width = firsts[k], firsts[k + 1] - firsts[k]
            panel.height = <int>(row_starts[k + 1] - row_starts[k])
            panel.rows, panel.start, panel.links = &all_rows[row_starts[k]], self.size, NULL
            # In a large factor no overrun may reach a panel that another thread is writing.
            self.size += <int64_t>panel.height * panel.width + PADDING * self.is_large
            self.tallest, widest = max(self.tallest, panel.height), max(widest, panel.width)
        self.size += PADDING
        self._list_steps()
        self.expect(self.size)
        self.factor_work = (self.tallest + 2 * PADDING) * (
            <Py_ssize_t>max(widest, MOST_FLAT_ROWS) + 2 * PADDING
        )

        for k in range(self.n_panels):
            panel = self.panels + k
            # Flat links take memory, and pay only while the factor stays in the cache.
            panel.flat = not self.is_large and panel.height - panel.width <= MOST_FLAT_ROWS
            n_links += self._link(panel)
        self.links = np.empty(n_links + 1, np.intc)
        cdef int[::1] links = self.links
        n_links = 0
        for k in range(self.n_panels):
            self.panels[k].links = &links[n_links]
            n_links += self._link(self.panels + k)
        self.pivot_places, columns = np.empty(self.n, np.int64), np.arange(self.n, dtype=np.intc)
        self.locate(columns, columns, self.pivot_places)

    cdef void expect(self, Py_ssize_t n_values) noexcept:
        """Before any solve: how many values share the cache, those of other factors included."""
        self.fetches = n_values > MOST_CACHED

    cdef int _list_steps(self) except -1:
        """Within runs that stay in the cache: by their height in the tree, and then by shape.

        Unless the factor is large, its values and rows are then stored in that order.
        """
        cdef int k, above
        cdef Panel* panel
        cdef int[:, ::1] keys = np.zeros((4, self.n_panels), np.intc)
        self.steps = <SolveStep*>PyMem_Calloc(self.n_panels + 2, sizeof(SolveStep))
        if self.steps == NULL:
            raise MemoryError
        for k in range(self.n_panels):
            panel = self.panels + k
            keys[0, k], keys[1, k], keys[3, k] = panel.height, panel.width, panel.start // RUN
            if panel.height > panel.width:
                above = self.owner[panel.rows[panel.width]]
                keys[2, above] = max(keys[2, above], keys[2, k] + 1)
        cdef const Py_ssize_t[::1] order = np.lexsort(keys)
        cdef int[::1] rows = np.empty(0 if self.is_large else np.sum(keys[0]), np.intc)
        cdef int64_t start = 0, n_rows = 0
        self.step_rows = rows
        for k in range(self.n_panels):
            panel = self.panels + order[k]
            if not self.is_large:
                memcpy(&rows[n_rows], panel.rows, panel.height * sizeof(int))
                panel.start, panel.rows = start, &rows[n_rows]
                start, n_rows = start + panel.height * panel.width, n_rows + panel.height
            self.steps[k + 1] = SolveStep(panel.start, panel.width, panel.height, panel.rows)
        return 0

    def __dealloc__(self):
        PyMem_Free(self.panels)
        PyMem_Free(self.steps)

    def __reduce__(self):
        return Structure, self.arguments

    def locate(self, const int[::1] rows, const int[::1] columns, int64_t[::1] offsets):
        """Find entries of L among its values."""
        cdef Py_ssize_t k
        cdef Panel* panel
        with nogil:
            for k in range(rows.shape[0]):
                panel = self.panels + self.owner[columns[k]]
                offsets[k] = column_start(panel, columns[k]) + _place(panel, rows[k], 0)

    cdef int64_t _link(self, Panel* panel) noexcept nogil:
        """Count the panel's links, and fill them in if it has room for them."""
        cdef const int* rows = panel.rows + panel.width
        cdef int a, b, place, below = panel.height - panel.width
        cdef int64_t count = 0
        cdef Panel* target = NULL
        for b in range(below):
            if target == self.panels + self.owner[rows[b]] and not panel.flat:
                continue
            target = self.panels + self.owner[rows[b]]
            place = 0
            for a in range(b, below if panel.links != NULL else b):
                place = _place(target, rows[a], place)
                if panel.flat:
                    panel.links[a * (a + 1) // 2 + b] = <int>column_start(target, rows[b]) + place
                else:
                    panel.links[count + a - b] = place
            count += below - b
        return count

    def factorize(self, entries):
        """Return 0 or one plus the column of a bad pivot; the values of L; and its diagonal."""
        cdef cnp.npy_intp size = self.size
        arrays = new_doubles(size), new_doubles(self.n)
        scratch = new_doubles(self.factor_work)
        cdef const double* given = doubles(entries)
        cdef double* values = doubles(arrays[0])
        cdef double* pivots = doubles(arrays[1])
        cdef double* work = doubles(scratch)
        cdef Py_ssize_t status
        with nogil:
            status = self.refactor(given, values, work)
            self.diagonal(values, pivots)
        return status, arrays[0], arrays[1]

    cdef Py_ssize_t refactor(
        self, const double* entries, double* values, double* work
    ) noexcept nogil:
        """`factor`, from the matrix's entries on its pattern."""
        cdef const int64_t* targets = &self.targets[0]
        cdef const int* slots = &self.slots[0]
        cdef Py_ssize_t k
        memset(values, 0, self.size * sizeof(double))
        for k in range(self.slots.shape[0]):
            values[targets[k]] = entries[slots[k]]
        return self.factor(values, work)

    cdef Py_ssize_t factor(self, double* values, double* work) noexcept nogil:
        cdef int k, failed, below
        cdef Panel* panel
        cdef double* block
        for k in range(self.n_panels):
            panel = self.panels + k
            block, below = values + panel.start, panel.height - panel.width
            if panel.width == 1 and panel.flat and below <= LONGEST_COLUMN:
                if not (0 < block[0] < INFINITY):
                    return panel.first + 1
                eliminate_column(block, panel.links, values, below)
                continue
            failed = factor_panel(panel, values, work)
            if failed:
                return failed
            if panel.flat:
                simd_panel_product(
                    block + panel.width, panel.height, below, below, panel.width, work, FLAT_LEAD
                )
                _scatter_pairs(below * (below + 1) // 2, panel.links, work, values)
            else:
                self._update(panel, values, work)
        return 0

    cdef double logdet(self, const double* values) noexcept nogil:
        """Of L L^T. Pivots are multiplied up, to spare most of the logarithms."""
        cdef const int64_t* places = &self.pivot_places[0]
        cdef int k
        cdef double total = 0, product = 1
        for k in range(self.n):
            product *= values[places[k]]
            if not 1e-100 < product < 1e100:
                total, product = total + log(product), 1
        return 2 * (total + log(product))

    cdef void diagonal(self, const double* values, double* result) noexcept nogil:
        cdef const int64_t* places = &self.pivot_places[0]
        cdef int k
        for k in range(self.n):
            result[k] = values[places[k]]

    cdef void _update(self, Panel* panel, double* values, double* work) noexcept nogil:
        """Subtract the panel's outer product from each later panel that it reaches."""
        cdef const int* places = panel.links
        cdef int n, row = panel.width
        cdef Panel* target
        while row < panel.height:
            target = self.panels + self.owner[panel.rows[row]]
            n = reach(panel.rows + row, panel.height - row, target)
            subtract_panel(panel, row, n, places, target, values, work)
            places += panel.height - row
            row += n

    def solve(self, storage, sides, bint forward, bint backward):
        """L^-1 sides[order]; or the x for which x[order] = L^-T sides; or one after the other."""
        cdef Py_ssize_t size = cnp.PyArray_SIZE(sides)
        cdef int width = <int>(size // self.n), row
        result = cnp.PyArray_EMPTY(
            cnp.PyArray_NDIM(sides), cnp.PyArray_DIMS(sides), cnp.NPY_DOUBLE, 0
        )
        scratch = new_doubles(size * backward + <Py_ssize_t>self.tallest * width)
        cdef const double* values = doubles(storage)
        cdef const double* b = doubles(sides)
        cdef double* x = doubles(result)
        cdef double* work = doubles(scratch)
        cdef double* white = work + <Py_ssize_t>self.tallest * width if backward else x
        cdef Py_ssize_t stride = width
        with nogil:
            if forward:
                for row in range(self.n):
                    _copy(white + row * stride, b + self.order[row] * stride, width)
                self.forward(values, white, width, work)
            else:
                memcpy(white, b, size * sizeof(double))
            if backward:
                self.backward(values, white, width, work)
                for row in range(self.n):
                    _copy(x + self.order[row] * stride, white + row * stride, width)
        return result

    cdef void forward(
        self, const double* values, double* x, int width, double* work
    ) noexcept nogil:
        """x = L^-1 x, for row-major x of this width. work holds tallest * width numbers."""
        cdef int k, i, j, c, below
        cdef Panel* panel
        cdef double* block
        cdef double* own
        cdef double* other
        cdef double value, one = 1, zero = 0
        if width == 1:
            simd_forward(self.steps + 1, self.n_panels, values, self.fetches, x, work)
            return
        for k in range(self.n_panels):
            panel = self.panels + k
            block, own = <double*>values + panel.start, x + <Py_ssize_t>panel.first * width
            if panel.width <= WIDEST_FOR_LOOPS:
                for j in range(panel.width):
                    value = 1 / block[j]
                    for c in range(width):
                        own[j * width + c] *= value
                    for i in range(j + 1, panel.height):
                        other = x + <Py_ssize_t>panel.rows[i] * width
                        _subtract(other, block[i], own + j * width, width)
                    block += panel.height
                continue
            below = panel.height - panel.width
            dtrsm("R", "L", "T", "N", &width, &panel.width, &one, block, &panel.height, own, &width)
            dgemm(
                "N", "T", &width, &below, &panel.width, &one, own, &width, block + panel.width,
                &panel.height, &zero, work, &width,
            )
            for i in range(below):
                other = x + <Py_ssize_t>panel.rows[panel.width + i] * width
                _subtract(other, 1, work + <Py_ssize_t>i * width, width)

    cdef void backward(
        self, const double* values, double* x, int width, double* work
    ) noexcept nogil:
        """x = L^-T x, likewise."""
        cdef int k, i, j, c, below
        cdef Panel* panel
        cdef double* block
        cdef double* own
        cdef double* column
        cdef double* other
        cdef double value, one = 1, minus = -1
        if width == 1:
            simd_backward(self.steps + 1, self.n_panels, values, self.fetches, x, work)
            return
        for k in range(self.n_panels - 1, -1, -1):
            panel = self.panels + k
            block, own = <double*>values + panel.start, x + <Py_ssize_t>panel.first * width
            if panel.width <= WIDEST_FOR_LOOPS:
                for j in range(panel.width - 1, -1, -1):
                    column = block + j * panel.height
                    for i in range(j + 1, panel.height):
                        other = x + <Py_ssize_t>panel.rows[i] * width
                        _subtract(own + j * width, column[i], other, width)
                    value = 1 / column[j]
                    for c in range(width):
                        own[j * width + c] *= value
                continue
            below = panel.height - panel.width
            for i in range(below):
                other = x + <Py_ssize_t>panel.rows[panel.width + i] * width
                _copy(work + <Py_ssize_t>i * width, other, width)
            dgemm(
                "N", "N", &width, &panel.width, &below, &minus, work, &width, block + panel.width,
                &panel.height, &one, own, &width,
            )
            dtrsm("R", "L", "N", "N", &width, &panel.width, &one, block, &panel.height, own, &width)

    def lower_triangle(self, const double[::1] values):
        """The data, indices and column starts of L, with the zeros that the panels store."""
        cdef int64_t[::1] starts = np.zeros(self.n + 1, np.int64)
        cdef int k, j, count
        cdef Panel* panel
        for k in range(self.n_panels):
            panel = self.panels + k
            for j in range(panel.width):
                starts[panel.first + j + 1] = starts[panel.first + j] + panel.height - j
        cdef double[::1] data = np.empty(starts[self.n])
        cdef int[::1] rows = np.empty(starts[self.n], np.intc)
        for k in range(self.n_panels):
            panel = self.panels + k
            for j in range(panel.width):
                count = panel.height - j
                _copy(
                    &data[starts[panel.first + j]],
                    &values[column_start(panel, panel.first + j) + j], count,
                )
                memcpy(&rows[starts[panel.first + j]], panel.rows + j, count * sizeof(int))
        return np.asarray(data), np.asarray(rows), np.asarray(starts)


cdef inline int _place(const Panel* panel, int row, int low) noexcept nogil:
    """Where a row is among a panel's rows, given that it is not before `low`."""
    cdef int middle, high = min(panel.height - 1, low + row - panel.rows[low])
    while low < high:
        middle = (low + high) // 2
        if panel.rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline void _scatter_pairs(
    int n_pairs, const int* links, const double* product, double* values
) noexcept nogil:
    cdef int k
    for k in range(0, n_pairs - 1, 2):
        values[links[k]] -= product[pair_place[k]]
        values[links[k + 1]] -= product[pair_place[k + 1]]
    if n_pairs % 2:
        values[links[n_pairs - 1]] -= product[pair_place[n_pairs - 1]]


cdef inline void _copy(double* target, const double* source, int n) noexcept nogil:
    if n == 1:
        target[0] = source[0]
    else:
        memcpy(target, source, n * sizeof(double))


cdef inline void _subtract(double* y, double scale, const double* x, int n) noexcept nogil:
    cdef int i
    for i in range(n):
        y[i] -= scale * x[i]


cdef int factor_panel(const Panel* panel, double* values, double* work) noexcept nogil:
    """Return 0, or one plus the column of a bad pivot. Its updates must all have been made."""
    cdef double* block = values + panel.start
    cdef double* column
    cdef int i, j, k, height = panel.height
    cdef double scale
    if panel.width > WIDEST_NARROW:
        j = simd_block_factor(block, height, height, panel.width, on_cache_line(work))
        return panel.first + j if j else 0
    for j in range(panel.width):
        column = block + j * height
        for k in range(j):
            _subtract(column + j, block[k * height + j], block + k * height + j, height - j)
        if not (0 < column[j] < INFINITY):
            return panel.first + j + 1
        scale = sqrt(column[j]) * (1 / column[j])
        for i in range(j, height):
            column[i] *= scale
    return 0


cdef void subtract_panel(
    const Panel* panel, int row, int n, const int* places, const Panel* target, double* values,
    double* work,
) noexcept nogil:
    """Update the target, whose columns are the panel's n rows from `row`."""
    cdef double* block = values + panel.start + row
    cdef double* column
    cdef double one = 1, zero = 0
    cdef int a, b, lead = panel.height, width = panel.width, left = lead - row, rest = left - n
    if simd_bytes() > 16 or width < 16:
        simd_block_subtract(
            block, lead, left, n, width, values + target.start, target.height, places,
            on_cache_line(work),
        )
        return
    # With narrow vectors, BLAS makes up for the pass that scatters its product.
    dsyrk("L", "N", &n, &width, &one, block, &lead, &zero, work, &left)
    dgemm("N", "T", &rest, &n, &width, &one, block + n, &lead, block, &lead, &zero, work + n, &left)
    for b in range(n):
        column = values + target.start + places[b] * <Py_ssize_t>target.height
        for a in range(b, left):
            column[places[a]] -= work[b * <Py_ssize_t>left + a]
