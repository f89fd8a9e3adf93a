"""A multivariate effect as copies of the model of one level, for _turned.pyx.

The rows are laid out as a table of *cells* by levels, and the rows of a cell have one node. The
stand-in's precision is taken to be that of the cell times that of the level. A turn of the levels
then diagonalises it and their covariance at once, and each *mode* is a model of one level. The
regression is a dense border. In each level its design is a mix of a few `columns` by cell.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support.types import Draws, Floats, Ints
from ..mcmc.adaptation import Reference
from ..model._likelihood import Likelihood
from ..model.coefficients import Coordinates, plain
from ..model.mappers import one_each
from ..model.observations import Observations
from ..model.problem import DataSet, Problem
from ..model.regression import Regression
from ._transport import Factorizer, Placer
from ._turned import TurnedFactorizer, TurnedPlacer
from .latent import Arrangement, Latent
from .separable import information_of
from .system import FactoredSystem, System, common_to, system_of
from .terms import Coefficient, term_table

FEW_NODES = 100  # up to which the exact factor is as quick
# A cell's information over what its area and level imply. Past these the modes mix slowly, and are
# used only if the exact factor is out of reach: for so many nodes times the cube of the levels.
_LEAST_SWING, _MOST_SWING, _OUT_OF_REACH = 0.2, 4, 1e6
_MOST_COLUMNS = 20  # each costs a solve in each mode


class Turned(Arrangement):
    """x has the `single` model's vector for each level in turn, and then the betas' coordinates."""

    def __init__(self, problem: Problem, coordinates: Coordinates, cells: "Cells") -> None:
        super().__init__(problem, coordinates)
        (component,), self.cells = problem.components, cells
        assert component.copy
        n = cells.loading.shape[0]
        nothing = Regression(np.zeros((n, 0)), np.zeros(0), np.zeros(0), False, [])
        rows = Observations.unobserved("poisson", np.ones(n))
        data = DataSet(rows, [], nothing, {component.name: cells.loading}, {}, [])
        self.single = Latent(Problem(data, [component.copy]), plain(nothing), True, True)
        self.n_levels, self.n_betas = component.shape[-1], coordinates.basis.shape[1]
        self.n = self.n_levels * self.single.n + self.n_betas
        self.table = term_table([], Coefficient(), problem)

    def unpack(
        self, thetas: Floats, x: Floats, noise: Floats, predictors: Floats, b: Floats | None = None
    ) -> Draws:
        body, betas = np.split(x, [self.n - self.n_betas], axis=1)
        copies = (own.reshape(len(x) * self.n_levels, -1) for own in (body, noise))
        ((name, nodes),) = self.single.effects(*copies)[0].items()
        nodes = np.reshape(nodes, (len(x), self.n_levels, -1)).swapaxes(1, 2)
        return self._named(thetas, {name: nodes}, betas, predictors, b)


@dataclass(frozen=True)
class Cells:
    place: Ints  # of each row, in the table of levels by cells
    loading: sparse.csr_array  # cells by the nodes of one level
    columns: Floats  # by cell, in rows
    mixes: Floats  # levels by columns by the betas' coordinates


def cells_of(problem: Problem, coordinates: Coordinates) -> Cells | None:
    """None unless the only effect is multivariate, and turning it pays."""
    own = problem.components[0] if len(problem.components) == 1 else None
    if not (own and own.copy and own.covariance) or own.covariance.is_diagonal or own.weights:
        return None
    loading, n_nodes, n_levels = problem.loading(own), len(own.copy.nodes), own.covariance.n
    if n_nodes <= FEW_NODES or (np.diff(loading.indptr) != 1).any() or (loading.data != 1).any():
        return None
    # The k-th row of a node in each level make a cell. A node with no row has one too.
    (node, level), order = (
        np.divmod(loading.indices, n_levels),
        np.argsort(loading.indices, kind="stable"),
    )
    counts, rank = (
        np.bincount(loading.indices, minlength=loading.shape[1]),
        np.empty(len(node), int),
    )
    rank[order] = np.arange(len(node)) - np.repeat(np.cumsum(counts) - counts, counts)
    sizes = counts.reshape(n_nodes, n_levels).max(axis=1).clip(1)
    n_cells, cell = int(sizes.sum()), (np.cumsum(sizes) - sizes)[node] + rank
    place = level * n_cells + cell

    table = np.bincount(place, information_of(problem), n_levels * n_cells).reshape(n_levels, -1)
    usual = np.outer(table.sum(axis=1), table.sum(axis=0)) / (table.sum() or 1)
    margin = 10 * problem.observations.is_count + 1e-300
    swings = (table + margin) / (usual + margin)
    is_even = swings.min() > _LEAST_SWING and swings.max() < _MOST_SWING
    if not is_even and n_nodes * n_levels**3 < _OUT_OF_REACH:
        return None
    columns, mixes = _columns(problem.regression.design @ coordinates.basis, level, cell, n_cells)
    nodes = one_each(np.repeat(np.arange(n_nodes), sizes), n_nodes)
    return Cells(place, nodes, columns, mixes) if len(columns) <= _MOST_COLUMNS else None


def _columns(design: Floats, level: Ints, cell: Ints, n_cells: int) -> tuple[Floats, Floats]:
    """Orthonormal ones that span the design in every level. A cell with no row has the mean."""
    means = np.array([design[level == k].mean(axis=0) for k in range(level.max() + 1)])
    table = np.repeat(means[None], n_cells, axis=0)
    table[cell, level] = design
    flat = table.reshape(n_cells, means.size)
    left, values, _ = np.linalg.svd(flat / (np.abs(flat).max(axis=0) + 1e-300), full_matrices=False)
    columns = np.ascontiguousarray(left[:, values > 1e-11 * values.max(initial=0)].T)
    return columns, np.ascontiguousarray(np.tensordot(columns, table, 1).swapaxes(0, 1))


@dataclass(frozen=True)
class TurnedSystem(System):
    single: FactoredSystem
    cells: Cells
    rhos: Ints  # the places in theta of the single model's
    beta_precision: Floats
    beta_pull: Floats

    def kernels(self, likelihood: Likelihood, reference: Reference) -> tuple[Factorizer, Placer]:
        return TurnedFactorizer(self, likelihood, reference), TurnedPlacer(self, likelihood)


def turned_system(latent: Turned) -> TurnedSystem:
    single, basis, n_levels = system_of(latent.single), latent.coordinates.basis, latent.n_levels
    copies = np.add.outer(latent.single.n * np.arange(n_levels), single.position).ravel()
    n_columns = len(latent.cells.columns)
    return TurnedSystem(
        **common_to(latent),
        position=np.r_[copies, len(copies) : latent.n].astype(np.intc),
        size=n_levels * single.size + latent.n_betas,
        n_bytes=n_levels * (single.n_bytes + 16.0 * (n_columns + 5) * single.size),
        single=single,
        cells=latent.cells,
        rhos=np.array([latent.hyper.free.index(own) for own in latent.single.hyper.free], np.intp),
        beta_precision=basis.T * latent.problem.regression.precision @ basis,
        beta_pull=latent.beta_pull @ basis,
    )
