"""A sparse matrix W from the window to rows, whose products work on four nodes at once.

A region's nodes lie in runs. So a row is stored as the *quads* that it touches, each of four
adjacent nodes, and has a weight of zero at those that are not its own. An array *by place* has a
value for each node of each row's quads.
"""

import numpy as np

from cython cimport floating


cdef class Quads:
    """From a matrix by rows. `places` says where each of its entries went."""

    def __init__(self, starts, nodes, weights):
        self.n_rows, n_quads = len(starts) - 1, int(nodes.max(initial=0)) // QUAD + 1
        rows = np.repeat(np.arange(self.n_rows, dtype=np.int64), np.diff(starts))
        keys, quads = np.unique(rows * n_quads + nodes // QUAD, return_inverse=True)
        self.size, self.places = QUAD * len(keys), QUAD * quads + nodes % QUAD
        firsts = np.searchsorted(keys // n_quads, np.arange(len(starts))).astype(np.intc)
        self.firsts, self.starts = firsts, QUAD * firsts
        self.nodes = QUAD * (keys % n_quads).astype(np.intc)
        padded = np.bincount(self.places, weights, self.size)
        self.weights, self.weights_single = padded, padded.astype(np.float32)

    def by_place(self, values):
        """From values by entry, on the last axis."""
        padded = np.zeros((*values.shape[:values.ndim - 1], self.size))
        padded[..., self.places] = values
        return padded

    cdef void take(self, floating scale, const floating* window, floating* values) noexcept nogil:
        """Set the values by place to the window's, times `scale`."""
        cdef const int* nodes = &self.nodes[0]
        cdef floating[QUAD] own
        cdef Py_ssize_t quad, lane
        for quad in range(self.nodes.shape[0]):
            for lane in range(QUAD):
                own[lane] = scale * window[nodes[quad] + lane]
            for lane in range(QUAD):
                values[QUAD * quad + lane] = own[lane]

    cdef void times(self, const floating* window, double* by_row) noexcept nogil:
        """by_row = W window."""
        cdef const int* nodes = &self.nodes[0]
        cdef const floating* weights = _weights_like(self, window)
        cdef floating[QUAD] sums
        cdef Py_ssize_t row, quad, lane
        for row in range(self.n_rows):
            for lane in range(QUAD):
                sums[lane] = 0
            for quad in range(self.firsts[row], self.firsts[row + 1]):
                if floating is float:
                    add_products_single(sums, weights + QUAD * quad, window + nodes[quad])
                else:
                    add_products_double(sums, weights + QUAD * quad, window + nodes[quad])
            by_row[row] = (sums[0] + sums[2]) + (sums[1] + sums[3])

    cdef void add_transposed(
        self, double factor, const double* by_row, floating* window
    ) noexcept nogil:
        """window += factor W' by_row."""
        cdef const int* nodes = &self.nodes[0]
        cdef const floating* weights = _weights_like(self, window)
        cdef floating value
        cdef Py_ssize_t row, quad
        for row in range(self.n_rows):
            value = <floating>(factor * by_row[row])
            for quad in range(self.firsts[row], self.firsts[row + 1]):
                _add(value, weights + QUAD * quad, window + nodes[quad])

    cdef void weigh(self, const floating* weights, floating* values, double* by_row) noexcept nogil:
        """Multiply the values by these weights, both by place, and add them up by row."""
        cdef floating[QUAD] sums, own
        cdef Py_ssize_t row, quad, lane
        for row in range(self.n_rows):
            for lane in range(QUAD):
                sums[lane] = 0
            for quad in range(self.firsts[row], self.firsts[row + 1]):
                for lane in range(QUAD):
                    own[lane] = weights[QUAD * quad + lane] * values[QUAD * quad + lane]
                for lane in range(QUAD):
                    values[QUAD * quad + lane] = own[lane]
                    sums[lane] += own[lane]
            by_row[row] = (sums[0] + sums[2]) + (sums[1] + sums[3])

    cdef void spread(
        self, const double* by_row, float scale, float* values, float* window
    ) noexcept nogil:
        """Multiply the values by their rows' factors, and add `scale` times them to the window."""
        cdef const int* nodes = &self.nodes[0]
        cdef float[QUAD] own
        cdef float factor
        cdef Py_ssize_t row, quad, lane
        for row in range(self.n_rows):
            factor = <float>by_row[row]
            for quad in range(self.firsts[row], self.firsts[row + 1]):
                for lane in range(QUAD):
                    own[lane] = factor * values[QUAD * quad + lane]
                for lane in range(QUAD):
                    values[QUAD * quad + lane] = own[lane]
                _add(scale, own, window + nodes[quad])


cdef inline const floating* _weights_like(Quads quads, const floating* window) noexcept nogil:
    if floating is float:
        return &quads.weights_single[0]
    else:
        return &quads.weights[0]


cdef inline void _add(floating scale, const floating* values, floating* target) noexcept nogil:
    """Of one quad. Reading all before writing any lets a compiler use a vector."""
    cdef floating[QUAD] own
    cdef Py_ssize_t lane
    for lane in range(QUAD):
        own[lane] = target[lane] + scale * values[lane]
    for lane in range(QUAD):
        target[lane] = own[lane]
