"""Sums over the pixels of each piece, whose covariates differ. The weights of a piece sum to one.

    risk = sum weight * inverse_link(field + covariates @ betas)

Its derivative in the field is `slope`. That in the betas is `slope` times the tilted covariates.
"""

import numpy as np

from cython cimport floating

from gmrfcore._support.exp cimport exponentiate, simd_bytes
from gmrfcore.surface.joint._quads cimport add_products_single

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
    """One chain's workspace for a pixels.PixelTable. With `quads`, pieces are at their places."""

    def __init__(self, table, bint logit, quads=None, int n_stages=1):
        pieces = table.pieces if quads is None else quads.places[table.pieces].astype(np.intc)
        self.logit, self.n_betas = logit, table.covariates.shape[1]
        self.starts, self.pieces = table.starts, pieces
        self.weights, self.covariates = table.weights, table.covariates
        self.base = aligned_zeros(LANES)
        self.sums = aligned_zeros((n_stages if logit else 1, (3 + self.n_betas) * pieces.size))
        self.values = aligned_zeros(int(np.diff(table.starts).max()) * LANES)
        zeros = np.zeros((3, table.pieces.max() + 1))
        self.risk, self.complement, self.slope = zeros if quads is None else quads.by_place(zeros)

    def tilted(self, const double[::1] field, const double[::1] betas):
        """Set the sums, and return the tilted covariates by piece."""
        self.add_up(&field[0], &betas[0], 0)
        sums = np.reshape(self.sums[0], (-1, 3 + self.n_betas, LANES)).swapaxes(0, 1)
        tilted = np.zeros((self.n_betas, len(field)))
        tilted[:, self.pieces] = sums[3:] / sums[2]
        return tilted

    cdef void add_up(self, const floating* field, const double* betas, int stage) noexcept nogil:
        """Under the log link the field comes out of the sum, so it is taken as 0 and not read."""
        cdef floating* base = <floating*>&self.base[0]
        cdef floating* values = <floating*>&self.values[0]
        cdef floating* sums = <floating*>&self.sums[stage, 0]
        cdef double* risk = &self.risk[0]
        cdef (const float*) weights, covariates
        cdef const int* pieces
        cdef Py_ssize_t group, lane, depth
        cdef int n = self.n_betas
        for group in range(self.pieces.shape[0]):
            depth, pieces = self.starts[group + 1] - self.starts[group], &self.pieces[group, 0]
            weights = &self.weights[self.starts[group], 0]
            covariates = &self.covariates[self.starts[group], 0, 0]
            for lane in range(LANES if self.logit else 0):
                base[lane] = field[pieces[lane]]
            if floating is float:
                simd_pixel_values_single(depth, n, base, covariates, betas, values)
                exponentiate(depth * LANES, values)
                simd_pixel_sums_single(depth, n, self.logit, values, weights, covariates, sums)
            else:
                simd_pixel_values_double(depth, n, base, covariates, betas, values)
                exponentiate(depth * LANES, values)
                simd_pixel_sums_double(depth, n, self.logit, values, weights, covariates, sums)
            for lane in range(LANES if self.logit else 0):
                risk[pieces[lane]] = sums[lane]
                self.complement[pieces[lane]] = sums[LANES + lane]
                self.slope[pieces[lane]] = sums[2 * LANES + lane]
            for lane in range(0 if self.logit else LANES):
                risk[pieces[lane]] = sums[2 * LANES + lane]
            sums += (3 + n) * LANES

    cdef void pull(
        self, int stage, const float* by_piece, const int* places, double* gradient
    ) noexcept nogil:
        """Add by_piece @ a stage's tilted covariates to the gradient, at the betas' places."""
        cdef const float* sums = <float*>&self.sums[stage, 0]
        cdef const int* pieces
        cdef float[LANES] own
        cdef float[4] parts
        cdef Py_ssize_t group, lane, k, first
        for group in range(self.pieces.shape[0]):
            pieces = &self.pieces[group, 0]
            for lane in range(LANES):
                own[lane] = by_piece[pieces[lane]]
            for lane in range(LANES):
                own[lane] /= sums[2 * LANES + lane]
            for lane in range(1, LANES if group == self.pieces.shape[0] - 1 else 0):
                own[lane] *= pieces[lane] != pieces[lane - 1]  # spare lanes repeat a piece
            sums += 3 * LANES
            for k in range(self.n_betas):
                for lane in range(4):
                    parts[lane] = 0
                for first in range(LANES // 4):
                    add_products_single(parts, &own[4 * first], sums + 4 * first)
                gradient[places[k]] += (parts[0] + parts[2]) + (parts[1] + parts[3])
                sums += LANES
