"""The risk surface of each draw, source after source."""

import numpy as np

from libc.math cimport exp

from gmrfcore._support.exp cimport exponentiate, simd_bytes
from gmrfcore.surface._totals cimport Totals
from gmrfcore.surface.joint._density cimport Point
from gmrfcore.surface.joint._pieces cimport IDENTITY, LOGIT, Pieces, Sparse

from gmrfcore.surface.joint._pieces import LINKS

simd_bytes()


cdef class Recorder:
    """Splits a point into a `field` by node and a `factor` by region, as results.kept has it.

    `source` is a tables.SourceTable. The pieces keep its betas, as of the last draw.
    """

    def __init__(self, source, Pieces pieces, Totals totals, Recorder following):
        table = source.surface
        self.pieces, self.totals, self.following = pieces, totals, following
        self.nodes, self.covariates, self.link = table.nodes, table.covariates, LINKS[table.link]
        self.design, self.shares = Sparse(table.design), Sparse(table.shares)
        self.field, self.risk = np.zeros((2, len(table.nodes)))
        self.factor, self.betas_on_nodes = np.zeros(self.design.n_rows), table.betas_on_nodes
        self.first, self.n_rows = source.rows.start, table.n_rows
        self.is_uniform, self.has_ratio = table.is_uniform, source.problem.has_lognormal_ratio

    cdef void add(self, Point point, double* ratio) noexcept nogil:
        """`ratio` is by row of all the sources."""
        self.pieces.set_betas(&point.scales[0], &point.betas[0])
        self.loading = self.pieces.loading
        self._add_surface(point)
        if self.has_ratio:
            self._lognormal_ratio(point, ratio + self.first)
        if self.following is not None:
            self.following.add(point, ratio)

    cdef double _set_factors(self, Point point) noexcept nogil:
        """What is constant within regions, about its mean, which is returned."""
        cdef Py_ssize_t i, n = self.factor.shape[0]
        cdef double level = 0
        self.design.times(&self.pieces.betas[0], &self.factor[0])
        for i in range(n):
            self.factor[i] += point.effect[self.first + i] if i < self.n_rows else 0
            level += self.factor[i] / n
        for i in range(n):
            self.factor[i] = 0 if self.is_uniform else self.factor[i] - level
        if self.link != IDENTITY:
            exponentiate(n, &self.factor[0])
        return level

    cdef void _add_surface(self, Point point) noexcept nogil:
        cdef Py_ssize_t j, k, n = self.field.shape[0]
        cdef double* field = &self.field[0]
        cdef double beta, value, total, level = self._set_factors(point)
        self.level = level
        for j in range(n):
            field[j] = self.loading * point.field[self.nodes[j]] + level
        for k in range(self.covariates.shape[0]):
            beta = self.pieces.betas[self.betas_on_nodes[k]]
            for j in range(n):
                field[j] += beta * self.covariates[k, j]
        if self.link != IDENTITY:
            exponentiate(n, field)
        if self.is_uniform and self.link != LOGIT:
            self.totals.add(field)
            return
        for j in range(n):
            total = 0
            for k in range(self.shares.starts[j], self.shares.starts[j + 1]):
                value = self.factor[self.shares.columns[k]]
                value = field[j] + value if self.link == IDENTITY else field[j] * value
                value = value / (1 + value) if self.link == LOGIT else value
                total += self.shares.values[k] * value
            self.risk[j] = total
        self.totals.add(&self.risk[0])

    cdef void _lognormal_ratio(self, Point point, double* ratio) noexcept nogil:
        """exp(mean log risk) / mean risk, by region. The pieces' covariates have a mean of 0."""
        cdef Py_ssize_t i
        self.pieces.quads.times(&point.field[0], ratio)
        for i in range(self.pieces.n_regions):
            ratio[i] *= self.loading
            ratio[i] += self.pieces.offsets[i] + point.effect[self.first + i]
            ratio[i] = exp(ratio[i] - point.predictor[self.first + i])
