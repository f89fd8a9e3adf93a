"""From the field to the predictors of one source's regions, and back.

A region is a sum over pieces, each with a node, a weight and its own covariates:

    betas = (own + loading * shared) @ coefficients
    value = loading * field[node] + covariates @ betas + design @ betas
    predictor = link(sum weight * inverse_link(value))

With rasters, a piece is itself a sum over pixels; see _pixels.pyx. A gradient calls `prepare`, then
`forward` and `backward` for each stage, and then `finish`.
"""

import numpy as np
from scipy import sparse

from cython cimport floating
from libc.math cimport log
from libc.string cimport memset

from gmrfcore._support.exp cimport exponentiate, simd_bytes
from gmrfcore.surface.joint._chart cimport Scales
from gmrfcore.surface.joint._quads cimport QUAD

from gmrfcore._support.memory import aligned_zeros

LINKS = {"log": LOG, "logit": LOGIT, "identity": IDENTITY}
simd_bytes()


cdef class Sparse:
    """A matrix A, by rows."""

    def __init__(self, matrix):
        rows = sparse.csr_array(matrix, dtype=float)
        self.starts, self.columns = rows.indptr.astype(np.intc), rows.indices.astype(np.intc)
        self.values, self.n_rows = rows.data, rows.shape[0]

    cdef void times(self, const double* x, double* out) noexcept nogil:
        """out = A x."""
        cdef Py_ssize_t i, k
        cdef double total
        for i in range(self.n_rows):
            total = 0
            for k in range(self.starts[i], self.starts[i + 1]):
                total += self.values[k] * x[self.columns[k]]
            out[i] = total

    cdef void add_transposed(self, double factor, const double* x, double* out) noexcept nogil:
        """out += factor A' x."""
        cdef Py_ssize_t i, k
        cdef double value
        for i in range(self.n_rows):
            value = factor * x[i]
            for k in range(self.starts[i], self.starts[i + 1]):
                out[self.columns[k]] += self.values[k] * value


cdef class Pieces:
    """One chain's workspace for a tables.PieceTable.

    Each stage remembers the derivatives of one call to `forward` in single precision. The pieces
    are at their places among the `quads`.
    """

    def __init__(self, table, Py_ssize_t n_window, int n_stages):
        self.link = LINKS[table.link]
        self.quads = quads = Quads(table.starts, table.nodes, table.weights)
        self.covariates = quads.by_place(table.covariates)
        self.design, self.own, self.shared = map(Sparse, (table.design, table.own, table.shared))
        self.betas_on_pieces, self.n_layers = table.betas_on_pieces, len(table.betas_on_pieces)
        self.n_regions, self.n_betas = table.design.shape
        self.n_places, self.n_window = self.quads.size, n_window
        self.loading, self.loading_unit, self.loading_scale = table.loading
        self.betas, self.shared_betas, self.layer_betas, self.beta_pull = np.zeros(
            (4, self.n_betas + 1)
        )
        self.offsets, self.offset_pull, self.last_pull, self.by_region = np.zeros(
            (4, self.n_regions)
        )
        self.values, self.layers, self.weights = aligned_zeros((3, self.n_places))
        self.piece_pull = np.zeros(self.n_places, np.float32)
        self.slopes, self.fields = np.zeros((2, n_stages, self.n_places), np.float32)
        self.norms = np.ones((n_stages, self.n_regions))
        if table.pixels is not None:
            self.pixels = PixelSums(table.pixels, self.link == LOGIT, quads, n_stages)

    cdef void set_betas(self, const double* scales, const double* coefficients) noexcept nogil:
        """Set the loading, the betas, and what they add to every piece of each region."""
        cdef Py_ssize_t k
        if self.loading_unit:
            self.loading = self.loading_unit * scales[self.loading_scale]
        self.own.times(coefficients, &self.betas[0])
        self.shared.times(coefficients, &self.shared_betas[0])
        for k in range(self.n_betas):
            self.betas[k] += self.loading * self.shared_betas[k]
        self.design.times(&self.betas[0], &self.offsets[0])

    cdef void prepare(
        self, const Scales* scales, const double* coefficients, bint exact
    ) noexcept nogil:
        """Do what does not depend on the field, once for all stages, and clear the gradients."""
        cdef Py_ssize_t k, piece
        cdef double* own = &self.layer_betas[0]
        cdef double* layers = &self.layers[0]
        cdef const double* covariate
        self.set_betas(scales.log, coefficients)
        self.loading_pull = 0
        memset(&self.beta_pull[0], 0, self.n_betas * sizeof(double))
        memset(&self.offset_pull[0], 0, self.n_regions * sizeof(double))
        if not self.n_layers:
            return
        memset(&self.piece_pull[0], 0, self.n_places * sizeof(float))
        for k in range(self.n_layers):
            own[k] = self.betas[self.betas_on_pieces[k]]
        if self.pixels is None:
            memset(layers, 0, self.n_places * sizeof(double))
            for k in range(self.n_layers):
                covariate = &self.covariates[k, 0]
                for piece in range(self.n_places):
                    layers[piece] += own[k] * covariate[piece]
        elif self.link == LOG and exact:
            self._weigh(&self.weights[0])
        elif self.link == LOG:
            self._weigh(<float*>&self.weights[0])

    cdef void _weigh(self, floating* weights) noexcept nogil:
        """Under the log link, the pixels' sums go into the weights."""
        cdef Py_ssize_t piece
        cdef (const double*) own = &self.quads.weights[0], risk = &self.pixels.risk[0]
        self.pixels.add_up(<floating*>NULL, &self.layer_betas[0], 0)
        for piece in range(self.n_places):
            weights[piece] = <floating>(own[piece] * risk[piece])

    cdef void forward(
        self, floating* window, const double* effects, double* predictor, int stage
    ) noexcept nogil:
        """`effects` may be NULL. Under the logit link, each goes into its region's pieces."""
        cdef Py_ssize_t i, piece
        cdef const int* starts = &self.quads.starts[0]
        cdef const double* layers = &self.layers[0]
        cdef double* totals = &self.by_region[0]
        cdef float* fields = &self.fields[stage, 0]
        cdef floating* values
        cdef const floating* weights
        if self.link == IDENTITY:  # the layers drop out, as their mean in each region is zero
            self.quads.times(window, totals)
            for i in range(self.n_regions):
                predictor[i] = self.offsets[i] + self.loading * totals[i]
                fields[i] = <float>totals[i]
            return
        if floating is float:
            values, weights = &self.slopes[stage, 0], &self.quads.weights_single[0]
            if self.loading_unit:
                self.quads.take(<floating>1, window, fields)
        else:
            values, weights = &self.values[0], &self.quads.weights[0]

        self.quads.take(<floating>self.loading, window, values)
        for piece in range(self.n_places if self.n_layers and self.pixels is None else 0):
            values[piece] += <floating>layers[piece]
        for i in range(self.n_regions):
            predictor[i] = self.offsets[i] + (effects[i] if effects != NULL else 0)
            if self.link == LOGIT:  # the other links let the offset out of the sum
                for piece in range(starts[i], starts[i + 1]):
                    values[piece] += <floating>predictor[i]
        if self.pixels is not None and self.link == LOGIT:
            self._average_pixels(values, predictor, stage)
            return
        exponentiate(self.n_places, values)

        # The derivative of a predictor in a piece's value is left as values * norm.
        if self.link == LOGIT:
            self._share_odds(weights, values, predictor, stage)
            return
        weights = weights if self.pixels is None else <floating*>&self.weights[0]
        self.quads.weigh(weights, values, totals)
        for i in range(self.n_regions):
            predictor[i] += log(totals[i])
            self.norms[stage, i] = 1 / totals[i]

    cdef void _share_odds(
        self, const floating* weights, floating* odds, double* predictor, int stage
    ) noexcept nogil:
        """The end of `forward` under the logit link. The odds become weight p (1 - p)."""
        cdef floating* complements = <floating*>&self.weights[0]
        cdef double* failures = &self.by_region[0]
        cdef Py_ssize_t i, piece
        for piece in range(self.n_places):
            complements[piece] = 1 / (1 + odds[piece])
            odds[piece] *= complements[piece]
        self.quads.weigh(weights, odds, predictor)
        self.quads.weigh(complements, odds, failures)
        self.quads.weigh(weights, complements, failures)
        for i in range(self.n_regions):
            self.norms[stage, i] = 1 / predictor[i] + 1 / failures[i]
            predictor[i] = log(predictor[i] / failures[i])

    cdef void _average_pixels(
        self, floating* values, double* predictor, int stage
    ) noexcept nogil:
        """The same with pixels, since nothing comes out of their sum."""
        cdef Py_ssize_t i, piece
        cdef const double* weights = &self.quads.weights[0]
        cdef double success, failure
        self.pixels.add_up(values, &self.layer_betas[0], stage)
        for i in range(self.n_regions):
            success = failure = 0
            for piece in range(self.quads.starts[i], self.quads.starts[i + 1]):
                success += weights[piece] * self.pixels.risk[piece]
                failure += weights[piece] * self.pixels.complement[piece]
                values[piece] = <floating>(weights[piece] * self.pixels.slope[piece])
            predictor[i], self.norms[stage, i] = log(success / failure), 1 / success + 1 / failure

    cdef void backward(self, int stage, const double* score, float* window) noexcept nogil:
        """Add the gradient of score @ predictor to `window`, and to those that `finish` gathers.

        It reads the derivatives that this stage's `forward` left, and overwrites them. `last_pull`
        gets the gradient in the `effects`.
        """
        cdef Py_ssize_t i, piece
        cdef const int* starts = &self.quads.starts[0]
        cdef float* slopes = &self.slopes[stage, 0]
        cdef float* piece_pull = &self.piece_pull[0]
        cdef const float* fields = &self.fields[stage, 0]
        cdef double total = 0
        if self.link == IDENTITY:
            self.quads.add_transposed(self.loading, score, window)
            for i in range(self.n_regions):
                self.offset_pull[i] += score[i]
                total += score[i] * fields[i]
            self.loading_pull += total
            return
        for i in range(self.n_regions):
            self.by_region[i] = score[i] * self.norms[stage, i]
        self.quads.spread(&self.by_region[0], <float>self.loading, slopes, window)
        for i in range(self.n_regions):
            self.last_pull[i] = score[i]
            if self.link == LOGIT:
                self.last_pull[i] = _sum(starts[i + 1] - starts[i], slopes + starts[i])
            self.offset_pull[i] += self.last_pull[i]
        for piece in range(self.n_places if self.loading_unit else 0):
            total += <double>slopes[piece] * fields[piece]
        self.loading_pull += total
        if self.pixels is not None and self.link == LOGIT:  # each stage tilts them differently
            self.pixels.pull(stage, slopes, &self.betas_on_pieces[0], &self.beta_pull[0])
        elif self.n_layers:
            for piece in range(self.n_places):
                piece_pull[piece] += slopes[piece]

    cdef void finish(self, Scales* scales, double* gradient) noexcept nogil:
        """Add what all the stages found to the gradients in the coefficients and the loading."""
        cdef Py_ssize_t k
        cdef double* pull = &self.beta_pull[0]
        cdef const float* piece_pull = &self.piece_pull[0]
        for k in range(self.n_layers if self.pixels is None else 0):
            pull[self.betas_on_pieces[k]] += _dot(self.n_places, &self.covariates[k, 0], piece_pull)
        if self.pixels is not None and self.link == LOG:
            self.pixels.pull(0, piece_pull, &self.betas_on_pieces[0], pull)
        self.design.add_transposed(1, &self.offset_pull[0], pull)
        self.own.add_transposed(1, pull, gradient)
        self.shared.add_transposed(self.loading, pull, gradient)
        for k in range(self.n_betas):
            self.loading_pull += pull[k] * self.shared_betas[k]
        scales.gradient[self.loading_scale] += self.loading_unit * self.loading_pull


cdef inline double _sum(Py_ssize_t n, const float* values) noexcept nogil:
    """Of whole quads, as the next is."""
    cdef float[QUAD] sums = [0, 0, 0, 0]
    cdef Py_ssize_t quad, lane
    for quad in range(n // QUAD):
        for lane in range(QUAD):
            sums[lane] += values[QUAD * quad + lane]
    return (<double>sums[0] + sums[1]) + (<double>sums[2] + sums[3])


cdef inline double _dot(Py_ssize_t n, const double* first, const float* second) noexcept nogil:
    cdef double[QUAD] sums = [0, 0, 0, 0]
    cdef Py_ssize_t quad, lane
    for quad in range(n // QUAD):
        for lane in range(QUAD):
            sums[lane] += first[QUAD * quad + lane] * second[QUAD * quad + lane]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])
