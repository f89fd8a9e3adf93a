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

    Each stage remembers the derivatives of one call to `forward` in single precision.
    """

    def __init__(self, table, Py_ssize_t n_window, int n_stages):
        self.link = LINKS[table.link]
        self.starts, self.nodes, self.weights = table.starts, table.nodes, table.weights
        self.weights_single, self.covariates = table.weights.astype(np.float32), table.covariates
        self.design, self.own, self.shared = map(Sparse, (table.design, table.own, table.shared))
        self.betas_on_pieces, self.n_layers = table.betas_on_pieces, len(table.betas_on_pieces)
        self.n_regions, self.n_betas = table.design.shape
        self.n_pieces, self.n_window = len(table.nodes), n_window
        self.loading, self.loading_unit, self.loading_scale = table.loading
        self.betas, self.shared_betas, self.layer_betas, self.beta_pull = np.zeros(
            (4, self.n_betas + 1)
        )
        self.offsets, self.offset_pull, self.last_pull = np.zeros((3, self.n_regions))
        self.values, self.layers = aligned_zeros(self.n_pieces), np.zeros(self.n_pieces)
        self.piece_pull = np.zeros(self.n_pieces, np.float32)
        self.slopes, self.fields = np.zeros((2, n_stages, self.n_pieces), np.float32)
        self.norms = np.ones((n_stages, self.n_regions))
        if table.pixels is not None:
            self.pixels = PixelSums(table.pixels, self.link == LOGIT)
            self.tilted = np.zeros((n_stages if self.link == LOGIT else 1, *table.covariates.shape))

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
        memset(&self.piece_pull[0], 0, self.n_pieces * sizeof(float))
        for k in range(self.n_layers):
            own[k] = self.betas[self.betas_on_pieces[k]]
        if self.pixels is None:
            memset(layers, 0, self.n_pieces * sizeof(double))
            for k in range(self.n_layers):
                covariate = &self.covariates[k, 0]
                for piece in range(self.n_pieces):
                    layers[piece] += own[k] * covariate[piece]
        elif self.link == LOG and exact:
            self.pixels.add_up(<double*>NULL, own, &self.tilted[0, 0, 0], self.n_pieces)
        elif self.link == LOG:
            self.pixels.add_up(<float*>NULL, own, &self.tilted[0, 0, 0], self.n_pieces)

    cdef void forward(
        self, floating* window, const double* effects, double* predictor, int stage
    ) noexcept nogil:
        """`effects` may be NULL. Under the logit link, each goes into its region's pieces."""
        cdef Py_ssize_t i, piece, start, count
        cdef const int* nodes = &self.nodes[0]
        cdef const double* layers = &self.layers[0]
        cdef float* fields = &self.fields[stage, 0]
        cdef double total, failure
        cdef floating loading = <floating>self.loading
        cdef floating* values
        cdef const floating* weights
        if self.link == IDENTITY:
            self._add_up(window, predictor, fields)
            return
        if floating is float:
            values, weights = &self.slopes[stage, 0], &self.weights_single[0]
        else:
            values, weights = &self.values[0], &self.weights[0]

        for piece in range(self.n_pieces):
            values[piece] = loading * window[nodes[piece]]
        for piece in range(self.n_pieces if self.loading_unit else 0):
            fields[piece] = <float>window[nodes[piece]]
        for piece in range(self.n_pieces if self.n_layers and self.pixels is None else 0):
            values[piece] += <floating>layers[piece]
        for i in range(self.n_regions):
            predictor[i] = self.offsets[i] + (effects[i] if effects != NULL else 0)
            if self.link == LOGIT:  # the other links let the offset out of the sum
                for piece in range(self.starts[i], self.starts[i + 1]):
                    values[piece] += <floating>predictor[i]
        if self.pixels is not None and self.link == LOGIT:
            self._average_pixels(values, predictor, stage)
            return
        exponentiate(self.n_pieces, values)
        for piece in range(self.n_pieces if self.pixels is not None else 0):
            values[piece] *= <floating>self.pixels.risk[piece]

        # The derivative of a predictor in a piece's value is left as values * norm.
        if self.link == LOG:
            for piece in range(self.n_pieces):
                values[piece] *= weights[piece]
        for i in range(self.n_regions):
            start, count = self.starts[i], self.starts[i + 1] - self.starts[i]
            if self.link == LOG:
                total = _sum(count, values + start)
                predictor[i] += log(total)
                self.norms[stage, i] = 1 / total
            else:
                total = _share_odds(count, weights + start, values + start, &failure)
                predictor[i] = log(total / failure)
                self.norms[stage, i] = 1 / total + 1 / failure

    cdef void _add_up(self, floating* window, double* predictor, float* means) noexcept nogil:
        """Under the identity link the layers drop out, as their mean in each region is zero."""
        cdef Py_ssize_t i, piece
        cdef const int* nodes = &self.nodes[0]
        cdef const double* weights = &self.weights[0]
        cdef double total
        for i in range(self.n_regions):
            total = 0
            for piece in range(self.starts[i], self.starts[i + 1]):
                total += weights[piece] * window[nodes[piece]]
            predictor[i], means[i] = self.offsets[i] + self.loading * total, <float>total

    cdef void _average_pixels(
        self, floating* values, double* predictor, int stage
    ) noexcept nogil:
        """The end of `forward` under the logit link, where nothing comes out of the pixels' sum."""
        cdef Py_ssize_t i, piece
        cdef double success, failure
        self.pixels.add_up(values, &self.layer_betas[0], &self.tilted[stage, 0, 0], self.n_pieces)
        for i in range(self.n_regions):
            success = failure = 0
            for piece in range(self.starts[i], self.starts[i + 1]):
                success += self.weights[piece] * self.pixels.risk[piece]
                failure += self.weights[piece] * self.pixels.complement[piece]
                values[piece] = <floating>(self.weights[piece] * self.pixels.slope[piece])
            predictor[i], self.norms[stage, i] = log(success / failure), 1 / success + 1 / failure

    cdef void backward(self, int stage, const double* score, float* window) noexcept nogil:
        """Add the gradient of score @ predictor to `window`, and to those that `finish` gathers.

        It reads the derivatives that this stage's `forward` left, and overwrites them. `last_pull`
        gets the gradient in the `effects`.
        """
        cdef Py_ssize_t i, k, piece, start, end
        cdef const int* nodes = &self.nodes[0]
        cdef float* slopes = &self.slopes[stage, 0]
        cdef float* piece_pull = &self.piece_pull[0]
        cdef const float* fields = &self.fields[stage, 0]
        cdef float factor, loading = <float>self.loading
        cdef double total = 0
        cdef const float* weights = &self.weights_single[0]
        if self.link == IDENTITY:
            for i in range(self.n_regions):
                factor = <float>score[i] * loading
                for piece in range(self.starts[i], self.starts[i + 1]):
                    window[nodes[piece]] += factor * weights[piece]
                self.offset_pull[i] += score[i]
                total += score[i] * fields[i]
            self.loading_pull += total
            return
        for i in range(self.n_regions):
            start, end = self.starts[i], self.starts[i + 1]
            factor = <float>(score[i] * self.norms[stage, i])
            for piece in range(start, end):
                slopes[piece] *= factor
                window[nodes[piece]] += loading * slopes[piece]
            self.last_pull[i] = score[i]
            if self.link == LOGIT:
                self.last_pull[i] = _sum(end - start, slopes + start)
            self.offset_pull[i] += self.last_pull[i]
        for piece in range(self.n_pieces if self.loading_unit else 0):
            total += <double>slopes[piece] * fields[piece]
        self.loading_pull += total
        if self.pixels is not None and self.link == LOGIT:  # each stage tilts them differently
            for k in range(self.n_layers):
                total = _dot(self.n_pieces, &self.tilted[stage, k, 0], slopes)
                self.beta_pull[self.betas_on_pieces[k]] += total
        elif self.n_layers:
            for piece in range(self.n_pieces):
                piece_pull[piece] += slopes[piece]

    cdef void finish(self, Scales* scales, double* gradient) noexcept nogil:
        """Add what all the stages found to the gradients in the coefficients and the loading."""
        cdef Py_ssize_t k
        cdef double* pull = &self.beta_pull[0]
        cdef const double* covariate
        for k in range(0 if self.pixels is not None and self.link == LOGIT else self.n_layers):
            covariate = &self.covariates[k, 0] if self.pixels is None else &self.tilted[0, k, 0]
            pull[self.betas_on_pieces[k]] += _dot(self.n_pieces, covariate, &self.piece_pull[0])
        self.design.add_transposed(1, &self.offset_pull[0], pull)
        self.own.add_transposed(1, pull, gradient)
        self.shared.add_transposed(self.loading, pull, gradient)
        for k in range(self.n_betas):
            self.loading_pull += pull[k] * self.shared_betas[k]
        scales.gradient[self.loading_scale] += self.loading_unit * self.loading_pull


cdef inline double _sum(Py_ssize_t n, floating* values) noexcept nogil:
    cdef floating[4] sums = [0, 0, 0, 0]
    cdef Py_ssize_t k, lane
    for k in range(0, n - 3, 4):
        for lane in range(4):
            sums[lane] += values[k + lane]
    for k in range(n - n % 4, n):
        sums[0] += values[k]
    return (<double>sums[0] + sums[1]) + (<double>sums[2] + sums[3])


cdef inline double _dot(Py_ssize_t n, const double* first, const float* second) noexcept nogil:
    cdef double[4] sums = [0, 0, 0, 0]
    cdef Py_ssize_t k, lane
    for k in range(0, n - 3, 4):
        for lane in range(4):
            sums[lane] += first[k + lane] * second[k + lane]
    for k in range(n - n % 4, n):
        sums[0] += first[k] * second[k]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef inline double _share_odds(
    Py_ssize_t n, const floating* weights, floating* odds, double* failure
) noexcept nogil:
    """The mean probabilities of success and of failure. The odds become weight p (1 - p)."""
    cdef Py_ssize_t k
    cdef double success = 0, failures = 0
    cdef floating q
    for k in range(n):
        q = 1 / (1 + odds[k])
        odds[k] *= q * weights[k]
        success += odds[k]
        failures += q * weights[k]
        odds[k] *= q
    failure[0] = failures
    return success
