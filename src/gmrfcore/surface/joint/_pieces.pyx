"""From the field to the regions' predictors, and back.

A region is a sum over pieces, each with a node, a weight and its own covariates:

    predictor = link(sum weight * inverse_link(field[node] + covariates @ betas + design @ betas))

With rasters, a piece is itself a sum over pixels; see _pixels.pyx.
"""

import numpy as np
from scipy import sparse

from cython cimport floating
from libc.math cimport log

from gmrfcore._support.exp cimport exponentiate, simd_bytes

from gmrfcore._support.memory import aligned_zeros

LINKS = {"log": LOG, "logit": LOGIT, "identity": IDENTITY}
simd_bytes()


cdef class Pieces:
    """One chain's workspace for a domain.PieceTable.

    Each stage remembers the derivatives of one call to `forward` in single precision.
    """

    def __init__(self, table, Py_ssize_t n_window, int n_stages):
        self.link = LINKS[table.link]
        self.starts, self.nodes, self.weights = table.starts, table.nodes, table.weights
        self.weights_single = table.weights.astype(np.float32)
        design = sparse.csr_array(table.design)
        self.design, self.covariates = design.data, table.covariates
        self.design_starts = design.indptr.astype(np.intc)
        self.design_columns = design.indices.astype(np.intc)
        self.betas_on_pieces = table.betas_on_pieces
        self.n_regions, self.n_betas = table.design.shape
        self.n_pieces, self.n_window = len(table.nodes), n_window
        self.values = aligned_zeros(self.n_pieces)
        self.slopes = np.zeros((n_stages, self.n_pieces), np.float32)
        self.norms = np.ones((n_stages, self.n_regions))
        if table.pixels is not None:
            self.pixels = PixelSums(table.pixels, self.link == LOGIT)
            self.own_betas = np.zeros(len(table.betas_on_pieces))
            self.tilted = np.zeros((n_stages if self.link == LOGIT else 1, *table.covariates.shape))

    cdef void prepare(self, const double* betas, bint exact) noexcept nogil:
        """Do what depends on the betas alone, once for all stages."""
        cdef Py_ssize_t k
        if self.pixels is None:
            return
        cdef double* own = &self.own_betas[0]
        for k in range(self.own_betas.shape[0]):
            own[k] = betas[self.betas_on_pieces[k]]
        if self.link == LOG and exact:
            self.pixels.add_up(<double*>NULL, own, &self.tilted[0, 0, 0], self.n_pieces)
        elif self.link == LOG:
            self.pixels.add_up(<float*>NULL, own, &self.tilted[0, 0, 0], self.n_pieces)

    cdef double offset(self, Py_ssize_t region, const double* betas) noexcept nogil:
        """What the regression adds to every piece of a region."""
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(self.design_starts[region], self.design_starts[region + 1]):
            total += self.design[k] * betas[self.design_columns[k]]
        return total

    cdef void forward(
        self, floating* window, const double* betas, double* predictor, int stage
    ) noexcept nogil:
        cdef Py_ssize_t i, k, piece, start, count
        cdef const int* nodes = &self.nodes[0]
        cdef const double* covariate
        cdef double beta, total, failure
        cdef floating* values
        cdef const floating* weights
        if floating is float:
            values, weights = &self.slopes[stage, 0], &self.weights_single[0]
        else:
            values, weights = &self.values[0], &self.weights[0]

        for piece in range(self.n_pieces):
            values[piece] = window[nodes[piece]]
        for k in range(self.betas_on_pieces.shape[0] if self.pixels is None else 0):
            beta, covariate = betas[self.betas_on_pieces[k]], &self.covariates[k, 0]
            for piece in range(self.n_pieces):
                values[piece] += <floating>(beta * covariate[piece])
        for i in range(self.n_regions):
            predictor[i] = self.offset(i, betas)
            if self.link == LOGIT:  # the other links let the offset out of the sum
                for piece in range(self.starts[i], self.starts[i + 1]):
                    values[piece] += <floating>predictor[i]
        if self.pixels is not None and self.link == LOGIT:
            self._average_pixels(values, predictor, stage)
            return
        if self.link != IDENTITY:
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
            elif self.link == LOGIT:
                total = _share_odds(count, weights + start, values + start, &failure)
                predictor[i] = log(total / failure)
                self.norms[stage, i] = 1 / total + 1 / failure
            else:
                for piece in range(start, start + count):
                    predictor[i] += <double>weights[piece] * values[piece]
                    values[piece] = weights[piece]

    cdef void _average_pixels(
        self, floating* values, double* predictor, int stage
    ) noexcept nogil:
        """The end of `forward` under the logit link, where nothing comes out of the pixels' sum."""
        cdef Py_ssize_t i, piece
        cdef double success, failure
        self.pixels.add_up(values, &self.own_betas[0], &self.tilted[stage, 0, 0], self.n_pieces)
        for i in range(self.n_regions):
            success = failure = 0
            for piece in range(self.starts[i], self.starts[i + 1]):
                success += self.weights[piece] * self.pixels.risk[piece]
                failure += self.weights[piece] * self.pixels.complement[piece]
                values[piece] = <floating>(self.weights[piece] * self.pixels.slope[piece])
            predictor[i], self.norms[stage, i] = log(success / failure), 1 / success + 1 / failure

    cdef void backward(
        self, int stage, const double* score, float* window, double* betas
    ) noexcept nogil:
        """Add the gradient of score @ predictor to `window` and `betas`.

        It reads the derivatives that this stage's `forward` left, and overwrites them.
        """
        cdef Py_ssize_t i, k, piece, start, end
        cdef const int* nodes = &self.nodes[0]
        cdef float* slopes = &self.slopes[stage, 0]
        cdef const double* covariate
        cdef float factor
        cdef double total
        for i in range(self.n_regions):
            start, end = self.starts[i], self.starts[i + 1]
            factor = <float>(score[i] * self.norms[stage, i])
            for piece in range(start, end):
                slopes[piece] *= factor
                window[nodes[piece]] += slopes[piece]
            total = _sum(end - start, slopes + start) if self.link == LOGIT else score[i]
            for k in range(self.design_starts[i], self.design_starts[i + 1]):
                betas[self.design_columns[k]] += self.design[k] * total
        for k in range(self.betas_on_pieces.shape[0]):
            covariate = &self.covariates[k, 0]
            if self.pixels is not None:
                covariate = &self.tilted[stage if self.link == LOGIT else 0, k, 0]
            betas[self.betas_on_pieces[k]] += _dot(self.n_pieces, covariate, slopes)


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
