"""The block sampler's boundary, and two densities of the range with the field held."""

import math
from typing import Protocol

import numpy as np
from scipy import fft, sparse

from ..._support.types import Floats
from ...correlation import spectrum
from ...linalg.backend import Triangle
from ...linalg.factor import analyze
from ...linalg.pattern import Pattern
from ...model.problem import Problem


class Boundary:
    """The nodes outside the regions, given those inside."""

    def __init__(self, problem: Problem) -> None:
        self.shape = problem.field.lattice.shape
        self.sites = np.flatnonzero(~problem.field.lattice.inside).astype(np.intc)
        self.neighbours = spectrum.stencil_columns(self.shape, self.sites).astype(
            np.intc, order="C"
        )
        if not len(self.sites):
            return
        position = np.full(math.prod(self.shape), -1, np.intc)
        position[self.sites] = np.arange(len(self.sites))
        columns = position[self.neighbours]
        rows, offsets = np.nonzero(columns >= 0)
        entries = (rows.astype(np.intc), columns[rows, offsets])
        ones = np.ones(len(rows))
        pattern = Pattern(sparse.coo_array((ones, entries), (len(self.sites),) * 2))
        self.analysis = analyze(pattern, "auto")
        # The entries of the precision matrix are this times the stencil.
        self.assembly = sparse.csr_array(
            (ones, (pattern.locate(*entries), offsets)), (len(pattern.indices), 25)
        )

    def entries(self, stencil: Floats) -> Floats:
        """The boundary's own precision matrix, on the pattern."""
        return self.assembly @ stencil.ravel()

    def factor(self, stencil: Floats) -> Triangle | None:
        """The factor of that matrix, if there is a boundary."""
        return self.analysis.factorize(self.entries(stencil)) if len(self.sites) else None


class Terms(Protocol):
    """n normal values at unit precision have the log density (logdet - squares) / 2."""

    n: int
    logdet: float
    squares: float


class Marginal:
    """Of the inner nodes, with the boundary summed out. The field is zero outside them."""

    def __init__(self, problem: Problem, boundary: Boundary, inner: Floats, range_: float) -> None:
        cells = range_ / problem.field.lattice.cell_size
        stencil = spectrum.stencil(problem.field.spectrum.name, cells)
        product = spectrum.apply_stencil(stencil, inner).ravel()
        self.n, self.factor = inner.size - len(boundary.sites), boundary.factor(stencil)
        self.logdet = float(np.log(problem.field.spectrum.eigenvalues(cells)).sum())
        self.white: Floats = np.zeros(0)  # L^T times the boundary's mean
        if self.factor:
            self.logdet -= 2 * np.log(self.factor.pivots).sum()
            self.white = -self.factor.forward(product[boundary.sites])
        self.squares = float(product @ inner.ravel() - self.white @ self.white)


class Joint:
    """Of all nodes. `power` has the squares of the field's cosine coefficients."""

    def __init__(self, problem: Problem, power: Floats, range_: float) -> None:
        eigenvalues = problem.field.spectrum.eigenvalues(range_ / problem.field.lattice.cell_size)
        self.n, self.squares = power.size, float(np.vdot(power, eigenvalues))
        self.logdet = float(np.log(eigenvalues, out=eigenvalues).sum())


def cosine_power(field: Floats) -> Floats:
    return fft.dctn(field, norm="ortho") ** 2
