"""Coordinates in which large interactions split into one sparse field for each mode in time.

Each effect is a *sheet*: its nodes are coordinates @ basis.T, with a row for each area. The basis
of the chief interaction diagonalises both its structure in time and the periods' shares of the
data. Other effects take the same modes, so that each mode meets little of any other. The few
coefficients that meet every area, such as slopes and the periods' effects, are the *border*.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from .._support.types import Floats, Ints
from ..model.components import Block, Component
from ..model.kronecker import by_level, null_space
from ..model.problem import Problem
from .terms import Coefficient, coefficient_of

# In cells: the exact factor is cheap up to the first, slow past the second, and out of reach past
# the third.
FEW_CELLS, MANY_CELLS, MOST_CELLS = 300, 6000, 30_000
_MOST_SWING = 2.5  # of a cell's information over what its area and period imply, as in an outbreak
_MOST_IN_BORDER = 400
# For the modes of an autoregression. They serve any rho, but one near 1 forgives no other.
_USUAL_RHO = 0.99


@dataclass(frozen=True)
class Sheet:
    """Its precision is the sum over i and j of coefficients[i][j] * by_area[i] x by_mode[j]."""

    component: Component | None  # None for the regression
    loading: sparse.csr_array  # rows by nodes, area after area
    basis: Floats
    by_area: list[sparse.csr_array]
    by_mode: list[Floats]
    coefficients: list[list[Coefficient]]
    normals: Floats  # rows that each column of coordinates is orthogonal to
    modes: Ints | None  # of its columns; None in the border, where it has one row
    is_flipped: bool = False  # whether its draws have the periods first

    @property
    def shape(self) -> tuple[int, int]:
        return self.by_area[0].shape[0], self.basis.shape[1]


@dataclass(frozen=True)
class Separable:
    sheets: list[Sheet]  # those of the border are last
    modes: Floats  # periods by modes
    period: Ints  # by row
    series: Ints  # rows that differ only in period have the same


def separable(problem: Problem) -> Separable | None:
    """None unless it applies and pays."""
    found = [own for own in problem.components if own.factors and not problem.loadings]
    chief = max(found, key=lambda own: (not _is_independent(own), len(own.nodes)), default=None)
    if chief is None or _is_independent(chief) or not _has_one_node(problem.loading(chief)):
        return None
    (areas, period), time = _codes(problem, chief), chief.factors[1 - _long(chief)].blocks[0]
    by_area = [own for own in problem.components if _follows(problem.loading(own), areas)]
    # The areas' own effects leave an autoregression's rho loose, and no one basis suits them all.
    has_rho, n_cells = len(time.terms) > 1, len(chief.nodes)
    is_loose = bool(by_area) and has_rho and n_cells <= MOST_CELLS
    if is_loose or not _pays(problem, areas, period, n_cells):
        return None
    # With equal shares the modes are those of an autoregression at nearly any rho.
    shares = np.bincount(period, information_of(problem), time.size).astype(float)
    modes = _modes(time, np.ones(time.size) if has_rho else shares, bool(by_area))
    body, border = list[Sheet](), list[Sheet]()
    for own in problem.components:
        loading = problem.loading(own)
        if own.factors and _has_one_node(loading) and _is_in_time(problem, own, period, len(modes)):
            body.append(_of_interaction(problem, own, modes))
        elif any(own is other for other in by_area) and own.blocks[0].basis is None:
            body += [_of_areas(own, block, loading) for block in own.blocks]
        elif len(own.nodes) > _MOST_IN_BORDER:
            return None
        else:
            n = own.covariance.n if own.covariance else 1
            is_timed = np.array_equal(loading.indices // n, period) and len(own.nodes) == n * len(
                modes
            )
            aligned = np.kron(modes, np.eye(n)) if is_timed else None
            border += [_of_border(own, block, loading, aligned) for block in own.blocks]
    if sum(own.shape[1] for own in border) + len(problem.regression.mean) > _MOST_IN_BORDER:
        return None
    keys = [
        np.where(own.loading.data != 0, own.loading.indices // len(own.basis), -1) for own in body
    ]
    series = np.zeros(len(period), np.intp)
    for key in keys:
        series = np.unique(series * (key.max() + 2) + key, return_inverse=True)[1]
    return Separable(body + border, modes, period, series)


def information_of(problem: Problem) -> Floats:
    """Roughly, by row."""
    data = problem.observations
    return data.guess()[1] * data.informative


def _long(interaction: Component) -> int:
    """Which factor has the areas. Of an independent one and another, it is the longer."""
    return int(interaction.shape[1] > interaction.shape[0])


def _is_independent(interaction: Component) -> bool:
    return interaction.factors[_long(interaction)].blocks[0].independent


def _has_one_node(loading: sparse.csr_array) -> bool:
    return bool((np.diff(loading.indptr) == 1).all())


def _codes(problem: Problem, interaction: Component) -> tuple[Ints, Ints]:
    """Each row's area and period. Each level of an area counts as an area."""
    n_levels = interaction.covariance.n if interaction.covariance else 1
    *codes, level = np.unravel_index(
        problem.loading(interaction).indices, (*interaction.shape[:2], n_levels)
    )
    return codes[_long(interaction)] * n_levels + level, codes[1 - _long(interaction)]


def _is_in_time(problem: Problem, interaction: Component, period: Ints, n_periods: int) -> bool:
    is_same = np.array_equal(_codes(problem, interaction)[1], period)
    return is_same and min(interaction.shape[:2]) == n_periods


def _follows(loading: sparse.csr_array, groups: Ints) -> bool:
    """Whether each group of rows has one node."""
    if not _has_one_node(loading):
        return False
    nodes = np.zeros(groups.max() + 1, np.intp)
    nodes[groups] = loading.indices
    return np.array_equal(nodes[groups], loading.indices)


def _pays(problem: Problem, areas: Ints, period: Ints, n_cells: int) -> bool:
    """The modes mix slowly unless a cell's information is near its area's times its period's."""
    data = problem.observations
    if not FEW_CELLS < n_cells <= MOST_CELLS:
        return n_cells > FEW_CELLS
    cells = sparse.coo_array((information_of(problem), (areas, period))).toarray()
    usual = np.outer(cells.sum(axis=1), cells.sum(axis=0)) / (cells.sum() or 1)
    n_gaps, margin = np.count_nonzero(usual[cells == 0]), 10 * data.is_count
    if n_cells <= MANY_CELLS and (n_gaps > 0.25 * n_cells or data.is_overdispersed):
        return False
    ratios = (cells + margin)[cells > 0] / (usual + margin)[cells > 0]
    return not ((ratios > _MOST_SWING) | (ratios < _MOST_SWING**-1.5)).any()


def _room(block: Block, is_whole: bool) -> Floats:
    """Orthonormal columns that obey its constraints, or that avoid its `whole` null space."""
    normals = null_space(block if is_whole else replace(block, unpenalised=[]))
    return linalg.null_space(normals) if len(normals) else np.eye(block.size)


def _usual(time: Block) -> Floats:
    """Its structure, at a usual rho."""
    total = np.zeros((time.size, time.size))
    for term in time.terms:
        rho, powers = _USUAL_RHO, term.powers
        factor = rho**powers.value * (1 - rho) ** powers.below * (1 + rho) ** powers.above
        total += factor * term.matrix.toarray()
    return total


def _untangled(basis: Floats, structure: Floats) -> Floats:
    """The nearest basis in which that structure is diagonal."""
    inner = basis.T @ structure @ basis
    scales = np.sqrt(inner.diagonal())
    values, vectors = np.linalg.eigh(inner / np.outer(scales, scales))
    return basis / scales @ (vectors / np.sqrt(values) @ vectors.T) * scales


def _modes(time: Block, weights: Floats, has_level: bool) -> Floats:
    """The first is constant, if that is free or `has_level` asks for it."""
    structure = _usual(time)
    weights = weights / (weights.mean() or 1) + 1e-6
    free, room = null_space(time).T, _room(time, True)
    if has_level and not (time.sums and len(time.sums[0]) == time.size):
        free = np.c_[np.ones(time.size), free]
        room = linalg.null_space(np.vstack([weights, free.T[1:]]))
    seen, prior = room.T * weights @ room, room.T @ structure @ room
    turn = (
        linalg.eigh(seen, seen + prior / prior.diagonal().mean())[1][:, ::-1]
        if room.size
        else room[:0]
    )
    modes = np.c_[free, room @ turn]
    return modes / np.sqrt(np.mean(modes**2, axis=0))


def _aligned(room: Floats, modes: Floats) -> tuple[Floats, Ints]:
    """A basis of that room, from the modes that lie most nearly in it; and which those are."""
    inside = room @ (room.T @ modes)
    chosen = np.sort(linalg.qr(inside, mode="r", pivoting=True)[1][: room.shape[1]])
    return np.ascontiguousarray(inside[:, chosen]), chosen


def _of_interaction(problem: Problem, own: Component, modes: Floats) -> Sheet:
    long, loading = _long(own), problem.loading(own)
    space, time = own.factors[long].blocks[0], own.factors[1 - long].blocks[0]
    (areas, period), (basis, chosen) = _codes(problem, own), _aligned(_room(time, True), modes)
    basis = _untangled(basis, _usual(time))
    if own.covariance:
        space = by_level(space, own.covariance.n, own.covariance.is_diagonal)
    terms = [
        [
            replace(a, powers=b.powers, second_powers=a.powers)
            if long
            else replace(a, second_powers=b.powers)
            for b in time.terms
        ]
        for a in space.terms
    ]
    return Sheet(
        component=own,
        loading=sparse.csr_array(
            (loading.data, areas * time.size + period, loading.indptr), loading.shape
        ),
        basis=basis,
        by_area=[sparse.csr_array(term.matrix) for term in space.terms],
        by_mode=[basis.T @ (term.matrix @ basis) for term in time.terms],
        coefficients=[[coefficient_of(own, term) for term in row] for row in terms],
        normals=null_space(space),
        modes=chosen,
        is_flipped=bool(long),
    )


def _of_areas(own: Component, block: Block, loading: sparse.csr_array) -> Sheet:
    return Sheet(
        component=own,
        loading=loading,
        basis=np.ones((1, 1)),
        by_area=[sparse.csr_array(term.matrix) for term in block.terms],
        by_mode=[np.ones((1, 1))],
        coefficients=[[coefficient_of(own, term)] for term in block.terms],
        normals=null_space(replace(block, unpenalised=[])),
        modes=np.zeros(1, np.intp),
    )


def _of_border(
    own: Component, block: Block, loading: sparse.csr_array, modes: Floats | None
) -> Sheet:
    """An effect of the periods is in their modes, so that each coordinate meets only one."""
    room = _room(block, False)
    room = room if modes is None or block.basis is not None else _aligned(room, modes)[0]
    return in_border(
        own,
        loading,
        room if block.basis is None else block.basis @ room,
        [room.T @ (term.matrix @ room) for term in block.terms],
        [coefficient_of(own, term) for term in block.terms],
    )


def in_border(
    own: Component | None,
    loading: sparse.csr_array,
    basis: Floats,
    matrices: list[Floats],
    coefficients: list[Coefficient],
) -> Sheet:
    one = sparse.eye_array(1, format="csr")
    return Sheet(own, loading, basis, [one], matrices, [coefficients], np.zeros((0, 1)), None)
