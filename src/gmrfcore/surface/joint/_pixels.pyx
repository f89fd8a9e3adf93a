"""Sums over the pixels of each piece, whose covariates differ. The weights of a piece sum to one.

    risk = sum weight * inverse_link(field + covariates @ betas)

Its derivative in the field is `slope`. That in the betas is `slope` times the tilted covariates.
"""

import numpy as np

from cython cimport floating

from gmrfcore._support.exp cimport exponentiate, simd_bytes

from gmrfcore._support.memory import aligned_zeros


cdef extern from "simd/pixels.h" nogil:
    enum:
        LANES

    void simd_pixel_values_single(Py_ssize_t, int, float*, const float*, const double*, float*)
    void simd_pixel_values_double(Py_ssize_t, int, double*, const float*, const double*, double*)
    void simd_pixel_sums_single(Py_ssize_t, int, int, float*, const float*, const float*, float*)
    void simd_pixel_sums_double(Py_ssize_t, int, int, double*, const float*, const float*, double*)

N_LANES = LANES
simd_bytes()


cdef class PixelSums:
    """One chain's workspace for a pixels.PixelTable."""

    def __init__(self, table, bint logit):
        self.logit, self.n_betas = logit, table.covariates.shape[1]
        self.starts, self.pieces = table.starts, table.pieces
        self.weights, self.covariates = table.weights, table.covariates
        self.base, self.sums = aligned_zeros(LANES), aligned_zeros((3 + self.n_betas) * LANES)
        self.values = aligned_zeros(int(np.diff(table.starts).max()) * LANES)
        self.risk, self.complement, self.slope = np.zeros((3, table.pieces.max() + 1))

    def tilted(self, const double[::1] field, const double[::1] betas):
        """Set the sums, and return the tilted covariates by piece."""
        cdef double[:, ::1] tilted = np.zeros((self.n_betas, len(field)))
        self.add_up(&field[0], &betas[0], &tilted[0, 0], len(field))
        return np.asarray(tilted)

    cdef void add_up(
        self, const floating* field, const double* betas, double* tilted, Py_ssize_t stride
    ) noexcept nogil:
        """Under the log link the field comes out of the sum, so it is taken as 0 and not read."""
        cdef floating* base = <floating*>&self.base[0]
        cdef floating* values = <floating*>&self.values[0]
        cdef floating* sums = <floating*>&self.sums[0]
        cdef (const float*) weights, covariates
        cdef Py_ssize_t group, lane, piece, k, depth
        cdef int n = self.n_betas
        cdef floating[LANES] inverses
        for group in range(self.pieces.shape[0]):
            depth = self.starts[group + 1] - self.starts[group]
            weights = &self.weights[self.starts[group], 0]
            covariates = &self.covariates[self.starts[group], 0, 0]
            for lane in range(LANES):
                base[lane] = field[self.pieces[group, lane]] if self.logit else 0
            if floating is float:
                simd_pixel_values_single(depth, n, base, covariates, betas, values)
                exponentiate(depth * LANES, values)
                simd_pixel_sums_single(depth, n, self.logit, values, weights, covariates, sums)
            else:
                simd_pixel_values_double(depth, n, base, covariates, betas, values)
                exponentiate(depth * LANES, values)
                simd_pixel_sums_double(depth, n, self.logit, values, weights, covariates, sums)
            for lane in range(LANES):
                inverses[lane] = 1 / sums[2 * LANES + lane]
            for lane in range(LANES):
                piece = self.pieces[group, lane]
                self.risk[piece] = sums[(0 if self.logit else 2 * LANES) + lane]
                if self.logit:
                    self.slope[piece] = sums[2 * LANES + lane]
                    self.complement[piece] = sums[LANES + lane]
                for k in range(n):
                    tilted[k * stride + piece] = sums[(3 + k) * LANES + lane] * inverses[lane]
