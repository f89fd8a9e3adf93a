"""Products with a design matrix A."""


cdef class Design:
    """A design.DesignTable."""

    def __init__(self, table):
        self.n_rows, self.n_columns = table.matrix.shape
        self.starts, self.columns = table.matrix.indptr, table.matrix.indices
        self.entries, self.pair_starts = table.matrix.data, table.pair_starts
        self.pair_targets, self.pair_products = table.pair_targets, table.pair_products
        self.is_simple = table.matrix.indptr.tolist() == list(range(self.n_rows + 1))

    cdef void times(self, const double* x, double level, double* out) noexcept nogil:
        """out = level + A x."""
        cdef Py_ssize_t i, k
        cdef double total
        if self.is_simple:
            for i in range(self.n_rows):
                out[i] = level + self.entries[i] * x[self.columns[i]]
            return
        for i in range(self.n_rows):
            total = level
            for k in range(self.starts[i], self.starts[i + 1]):
                total += self.entries[k] * x[self.columns[k]]
            out[i] = total

    cdef void add_transposed(self, const double* by_row, double* out) noexcept nogil:
        """out += A' by_row."""
        cdef Py_ssize_t i, k
        cdef double value
        if self.is_simple:
            for i in range(self.n_rows):
                out[self.columns[i]] += by_row[i] * self.entries[i]
            return
        for i in range(self.n_rows):
            value = by_row[i]
            for k in range(self.starts[i], self.starts[i + 1]):
                out[self.columns[k]] += value * self.entries[k]

    cdef void add_squares(self, const double* weights, double* factor) noexcept nogil:
        """Add A' diag(weights) A to the values that are about to be factorised."""
        cdef Py_ssize_t i, k
        cdef double weight
        for i in range(self.n_rows):
            weight = weights[i]
            for k in range(self.pair_starts[i], self.pair_starts[i + 1]):
                factor[self.pair_targets[k]] += weight * self.pair_products[k]
