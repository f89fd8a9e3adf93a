"""Products with a design matrix A."""


cdef class Design:
    """One thread's copy of a design.DesignTable."""

    def __init__(self, table):
        self.n_rows, self.n_columns = table.matrix.shape
        self.starts, self.columns = table.matrix.indptr, table.matrix.indices
        self.entries = table.matrix.data.copy()
        self.pair_targets, self.unscaled = table.pair_targets, table.matrix.data[table.scaled]
        self.scaled, self.scale_terms = table.scaled, table.scale_terms
        self.is_simple = table.matrix.indptr.tolist() == list(range(self.n_rows + 1))

    cdef void scale(self, const double* coefficients) noexcept nogil:
        """Set the entries that follow the hyperparameters."""
        cdef Py_ssize_t k
        for k in range(self.scaled.shape[0]):
            self.entries[self.scaled[k]] = self.unscaled[k] * coefficients[self.scale_terms[k]]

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
        cdef Py_ssize_t i, j, k, pair = 0
        cdef double weight
        for i in range(self.n_rows):
            for k in range(self.starts[i], self.starts[i + 1]):
                weight = weights[i] * self.entries[k]
                for j in range(self.starts[i], k + 1):
                    factor[self.pair_targets[pair]] += weight * self.entries[j]
                    pair += 1
