"""The risk surface of each draw."""

import numpy as np

from libc.math cimport exp

from gmrfcore._support.exp cimport exponentiate, simd_bytes
from gmrfcore.surface._totals cimport Totals
from gmrfcore.surface.joint._density cimport Point
from gmrfcore.surface.joint._pieces cimport IDENTITY, LOG, LOGIT, Pieces

from gmrfcore.surface.joint._pieces import LINKS

simd_bytes()


cdef class Recorder:
    """Splits a point into a `field` by node and a `factor` by region, as results.kept has it.

    `table` is a domain.NodeTable.
    """

    def __init__(self, table, Pieces pieces, Totals totals):
        self.pieces, self.totals, self.is_uniform = pieces, totals, table.is_uniform
        self.nodes, self.design, self.covariates = table.nodes, table.design, table.covariates
        self.share_starts = table.shares.indptr.astype(np.intc)
        self.share_regions, self.shares = table.shares.indices.astype(np.intc), table.shares.data
        self.field, self.risk = np.zeros((2, len(table.nodes)))
        self.factor, self.link = np.zeros(len(table.design)), LINKS[table.link]
        self.has_effects, self.betas_on_nodes = table.has_effects, table.betas_on_nodes

    cdef double _set_factors(self, Point point) noexcept nogil:
        """What is constant within regions, about its mean, which is returned."""
        cdef Py_ssize_t i, k, n = self.factor.shape[0]
        cdef double level = 0
        for i in range(n):
            self.factor[i] = point.effect[i] if self.has_effects else 0
            for k in range(self.pieces.n_betas):
                self.factor[i] += self.design[i, k] * point.betas[k]
            level += self.factor[i] / n
        for i in range(n):
            self.factor[i] = 0 if self.is_uniform else self.factor[i] - level
        if self.link != IDENTITY:
            exponentiate(n, &self.factor[0])
        return level

    cdef void add(self, Point point) noexcept nogil:
        cdef Py_ssize_t j, k, n = self.field.shape[0]
        cdef double* field = &self.field[0]
        cdef double beta, value, total, level = self._set_factors(point)
        self.level = level
        for j in range(n):
            field[j] = point.field[self.nodes[j]] + level
        for k in range(self.covariates.shape[0]):
            beta = point.betas[self.betas_on_nodes[k]]
            for j in range(n):
                field[j] += beta * self.covariates[k, j]
        if self.link != IDENTITY:
            exponentiate(n, field)
        if self.is_uniform and self.link != LOGIT:
            self.totals.add(field)
            return
        for j in range(n):
            total = 0
            for k in range(self.share_starts[j], self.share_starts[j + 1]):
                value = self.factor[self.share_regions[k]]
                value = field[j] + value if self.link == IDENTITY else field[j] * value
                value = value / (1 + value) if self.link == LOGIT else value
                total += self.shares[k] * value
            self.risk[j] = total
        self.totals.add(&self.risk[0])

    cdef void lognormal_ratio(self, Point point, double* ratio) noexcept nogil:
        """exp(mean log risk) / mean risk, by region. The pieces' covariates have a mean of 0."""
        cdef Py_ssize_t i, piece
        cdef double mean
        for i in range(self.pieces.n_regions if self.pieces.link == LOG else 0):
            mean = self.pieces.offset(i, &point.betas[0]) + point.effect[i]
            for piece in range(self.pieces.starts[i], self.pieces.starts[i + 1]):
                mean += self.pieces.weights[piece] * point.field[self.pieces.nodes[piece]]
            ratio[i] = exp(mean - point.predictor[i])
