"""The sheets of separable.py as one vector, and the tables that _modal.pyx reads.

The sparse factor has the *body*: every sheet but the border's, with only the entries that join a
mode to itself. The constraints and the border are dense columns beside it. The factor falls into
*blocks* that no entry joins, and most columns touch few. So a column is kept as a *segment* in each
of its blocks, and columns that share no block have one *colour*, and are solved together.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._support.memory import require_memory
from .._support.types import Draws, Floats, Ints
from ..mcmc.adaptation import Reference
from ..model._likelihood import Likelihood
from ..model.coefficients import Coordinates
from ..model.problem import Problem
from ._modal import ModalFactorizer, ModalPlacer
from ._transport import Factorizer, Placer
from .design import plain_table
from .latent import Arrangement
from .separable import Separable, in_border, information_of
from .squares import Squares
from .stack import StackedAnalysis
from .system import FactoredSystem, common_to, entries_of
from .terms import Coefficient, term_table

_RIDGE = 1e-9  # of the prior's diagonal, for a mode that the data do not see


class Modal(Arrangement):
    """x has each sheet's coordinates, area after area. The regression's are last."""

    def __init__(self, problem: Problem, coordinates: Coordinates, plan: Separable) -> None:
        super().__init__(problem, coordinates)
        fixed, basis = problem.regression, coordinates.basis
        self.plan, self.sheets, self.n_betas = plan, list(plan.sheets), basis.shape[1]
        if self.n_betas:
            design, precision = fixed.design @ basis, basis.T * fixed.precision @ basis
            loading, eye = sparse.csr_array(design), np.eye(self.n_betas)
            self.sheets.append(in_border(None, loading, eye, [precision], [Coefficient()]))
        self.starts = np.cumsum([0, *(np.prod(own.shape) for own in self.sheets)]).tolist()
        self.n = self.starts[-1]
        self.n_body = self.starts[sum(own.modes is not None for own in self.sheets)]
        terms = [k for own in self.sheets for row in own.coefficients for k in row]
        self.table = term_table(terms, Coefficient(), problem)
        counts = [len(own.by_area) * len(own.by_mode) for own in self.sheets]
        self.first_terms = np.cumsum([0, *counts]).tolist()

    def unpack(
        self, thetas: Floats, x: Floats, noise: Floats, predictors: Floats, b: Floats | None = None
    ) -> Draws:
        draws = Draws()
        for sheet, start, end in zip(self.sheets, self.starts, self.starts[1:], strict=False):
            if sheet.component:
                nodes = x[:, start:end].reshape(len(x), *sheet.shape) @ sheet.basis.T
                if sheet.component.factors and sheet.modes is not None:  # periods by levels
                    n_levels = math.prod(sheet.component.shape[2:])
                    nodes = nodes.reshape(len(x), -1, n_levels, nodes.shape[2]).swapaxes(2, 3)
                nodes = nodes.swapaxes(1, 2) if sheet.is_flipped else nodes
                name = sheet.component.name
                draws[name] = draws[name] + nodes if name in draws else nodes
        return self._named(thetas, draws, x[:, self.n - self.n_betas :], predictors, b)

    def modes(self) -> Ints:
        """Of each of the body's coordinates."""
        body = [(own.modes, own.shape[0]) for own in self.sheets if own.modes is not None]
        return np.concatenate([np.tile(*own) for own in body])

    def same_mode_terms(self) -> list[tuple[int, sparse.coo_array]]:
        """The body's prior within each mode, by the number of its term."""
        pieces = []
        for sheet, start, first in zip(self.sheets, self.starts, self.first_terms, strict=False):
            if sheet.modes is None:
                continue
            for k, (by_area, by_mode) in enumerate(product(sheet.by_area, sheet.by_mode)):
                by_area = by_area + _RIDGE * sparse.diags_array(by_area.diagonal())
                own = sparse.kron(by_area, sparse.diags_array(by_mode.diagonal()), "coo")
                places = own.row + start, own.col + start
                pieces.append((first + k, sparse.coo_array((own.data, places), (self.n_body,) * 2)))
        return pieces

    def constraints(self) -> sparse.csr_array:
        """Rows that the body is orthogonal to."""
        parts = [
            sparse.kron(sparse.csr_array(own.normals), sparse.eye_array(own.shape[1]), "csr")
            for own in self.sheets
            if own.modes is not None
        ]
        return sparse.block_diag(parts, "csr")


@dataclass(frozen=True)
class Segments:
    """Arrays by segment: block after block, and within each the constraints first."""

    starts: Ints  # in the factor's order
    lengths: Ints
    offsets: Ints  # of its values among all
    columns: Ints  # in the border, or negative for a constraint
    colours: Ints
    firsts: Ints  # the first segment of its block
    values: Floats  # the constraints', and zeros for the border's


@dataclass(frozen=True)
class ModalSystem(FactoredSystem):
    """Its `design` is from the rows to the sheets' nodes. The border follows the factor's order."""

    latent: Modal
    squares: Squares
    segments: Segments
    square_targets: Ints  # among the factor's values, for each entry of `Squares.body`
    crossed_targets: Ints  # among the segments' values, for each of `Squares.crossed`

    def kernels(self, likelihood: Likelihood, reference: Reference) -> tuple[Factorizer, Placer]:
        return ModalFactorizer(self, likelihood, reference), ModalPlacer(self, likelihood)


def modal_system(latent: Modal) -> ModalSystem:
    n, n_rows, weights = latent.n_body, len(latent.offsets), information_of(latent.problem)
    squares = Squares(latent.plan, latent.sheets, latent.starts, weights)
    prior, constraints = latent.same_mode_terms(), latent.constraints().tocoo()
    links = sparse.csr_array((np.ones(len(squares.rows)), (squares.rows, squares.columns)), (n, n))
    links = sparse.csr_array(links + links.T + sum(abs(own) for _, own in prior))
    analysis = StackedAnalysis(links, latent.modes())
    position = np.argsort(analysis.order).astype(np.intc)
    places = position[np.r_[constraints.col, squares.crossed_rows]]
    columns = np.r_[constraints.row - constraints.shape[0], squares.crossed_columns]
    segments, targets = _segments(_blocks(links, position), places, columns)
    segments.values[targets[: constraints.nnz]] = constraints.data
    n_bytes = 3 * analysis.n_bytes + 40.0 * len(segments.values) + 300.0 * (n_rows + latent.n)
    require_memory(n_bytes, "The factor of this interaction", "Pool periods or areas.")
    ends = position[squares.rows], position[squares.columns]
    return ModalSystem(
        **common_to(latent),
        size=latent.n,
        structure=analysis.structure,
        position=np.r_[position, n : latent.n].astype(np.intc),
        n_bytes=n_bytes,
        design=plain_table(sparse.hstack([own.loading for own in latent.sheets], "csr")),
        prior=entries_of(prior, analysis),
        prior_pull=np.r_[
            np.zeros(latent.n - latent.n_betas), latent.beta_pull @ latent.coordinates.basis
        ],
        constraints=np.zeros((0, n)),
        pins=entries_of([], analysis),
        has_noise=False,
        latent=latent,
        squares=squares,
        segments=segments,
        square_targets=analysis.locate(np.maximum(*ends), np.minimum(*ends)),
        crossed_targets=targets[constraints.nnz :],
    )


def _blocks(links: sparse.csr_array, position: Ints) -> Ints:
    """Where each starts in the factor's order, and where the last ends."""
    component = csgraph.connected_components(links, directed=False)[1][np.argsort(position)]
    lasts = np.zeros(component.max() + 1, np.intp)
    np.maximum.at(lasts, component, np.arange(len(component)))
    is_last = np.maximum.accumulate(lasts[component]) == np.arange(len(component))
    return np.r_[0, np.flatnonzero(is_last) + 1]


def _segments(blocks: Ints, places: Ints, columns: Ints) -> tuple[Segments, Ints]:
    """From the entries of the columns. Also returns where each entry goes among the values."""
    block, least = np.searchsorted(blocks, places, "right") - 1, columns.min(initial=0)
    # A constraint that spans several blocks joins them, because it is orthogonalised as a whole.
    spans = np.array([np.full(-least, len(blocks)), np.zeros(-least, int)])
    for extreme, span in zip((np.minimum, np.maximum), spans, strict=True):
        extreme.at(span, columns[columns < 0], block[columns < 0])
    if inner := [k for first, last in spans.T.tolist() for k in range(first + 1, last + 1)]:
        return _segments(np.delete(blocks, inner), places, columns)
    width = columns.max(initial=0) - least + 1
    keys, segment = np.unique(block * width + columns - least, return_inverse=True)
    own_block, own_column = np.divmod(keys, width)
    lengths, colours, taken = np.diff(blocks)[own_block], np.zeros(len(keys), int), list[set[int]]()
    for column in np.unique(own_column):
        touched = set(own_block[own_column == column].tolist())
        colour = next((k for k, used in enumerate(taken) if not used & touched), len(taken))
        taken[colour : colour + 1] = [touched.union(*taken[colour : colour + 1])]
        colours[own_column == column] = colour
    offsets = np.cumsum(lengths) - lengths
    firsts, values = np.searchsorted(own_block, own_block), np.zeros(lengths.sum() + 1)
    segments = Segments(
        blocks[own_block], lengths, offsets, own_column + least, colours, firsts, values
    )
    return segments, offsets[segment] + places - blocks[block]
