"""Coordinates in which an interaction needs no constraints, and makes no fill.

The Gaussian stand-in for the likelihood is given one precision for all periods of an area. Then in
the eigenvectors of the two structures, that of the areas weighted by those precisions, both the
prior and the stand-in are diagonal. Only the speed of the sampler depends on how true that is.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, sparse

from .._support.memory import require_memory
from .._support.types import Floats, Ints
from ..model.components import Block, Component, Kronecker, Term
from ..model.kronecker import null_space
from ..model.mappers import one_each
from ..model.problem import Problem
from .latent import Latent

# In cells: the exact factor is cheap up to the first, slow past the second, and out of reach past
# the third.
FEW_CELLS, MANY_CELLS, MOST_CELLS = 1000, 6000, 30_000
_MOST_SWING = 2.5  # of a cell's information over its area's, as in an outbreak
_MOST_AREAS, _MOST_COUPLED = 8000, 300


@dataclass(frozen=True)
class Separable:
    """The problem in those coordinates, with a row of missing data for each absent cell."""

    problem: Problem
    curvature: Floats  # of the stand-in, by row, up to a factor
    uncoupled: list[str]  # the effects that the interaction is orthogonal to


def separable(problem: Problem) -> Separable | None:
    """None unless it applies and pays."""
    found = [component for component in problem.components if component.factors]
    if len(found) != 1 or any(found[0].rhos) or (problem.loading(found[0]).data != 1).any():
        return None
    (interaction,), long = found, int(found[0].shape[1] > found[0].shape[0])
    area, time = interaction.factors[long], interaction.factors[1 - long]
    n_cells, (cells, areas, periods) = len(interaction.nodes), _cells(problem, interaction, long)
    if n_cells <= FEW_CELLS or len(area.nodes) > _MOST_AREAS or area.blocks[0].independent:
        return None
    others = [component for component in problem.components if component is not interaction]
    no_level = [len(nodes) for nodes in time.blocks[0].sums] == [len(time.nodes)]
    uncoupled = [c.name for c in others if no_level and _follows(problem.loading(c), areas)]
    n_coupled = sum(len(c.nodes) * len(c.blocks) for c in others if c.name not in uncoupled)
    if n_coupled + len(problem.regression.mean) > _MOST_COUPLED:
        return None
    information = _information(problem)
    by_period = np.bincount(periods, information, len(time.nodes)) * len(time.nodes)
    n_seen = np.count_nonzero(np.bincount(cells, information))
    is_even = (
        np.abs(by_period / (information.sum() or 1) - 1).max() < 0.5 and n_seen > 0.95 * n_cells
    )
    if n_cells <= MANY_CELLS and (not is_even or problem.observations.is_overdispersed):
        return None
    if n_cells <= MOST_CELLS and _swings(problem, cells, areas):
        return None

    require_memory(40.0 * len(area.nodes) ** 2, "The basis of this interaction", "Pool areas.")
    problem = _completed(problem, interaction, long)
    (cells, areas, periods), information = _cells(problem, interaction, long), _information(problem)
    information += 1e-4 * (information.mean() or 1)
    weights = np.bincount(areas, information) / len(time.nodes)
    curvature = weights[areas] * information / np.bincount(cells, information)[cells]
    pairs = [
        _eigenpairs(area.blocks[0], weights),
        _eigenpairs(time.blocks[0], np.ones(len(time.nodes))),
    ]
    (first_values, first), (second_values, second) = pairs[::-1] if long else pairs
    diagonal = sparse.diags_array(np.outer(first_values, second_values).ravel())
    block = Block([Term(diagonal)], diagonal.shape[0], basis=Kronecker(first, second))
    components = [
        dataclasses.replace(c, blocks=[block])
        if c is interaction
        else _turned(c, problem.loading(c), periods, pairs[1][1])
        for c in problem.components
    ]
    return Separable(dataclasses.replace(problem, components=components), curvature, uncoupled)


def _cells(problem: Problem, interaction: Component, long: int) -> tuple[Ints, Ints, Ints]:
    """Each row's cell, area and period. The areas are the factor `long`."""
    cells = problem.loading(interaction).indices
    codes = np.unravel_index(cells, interaction.shape)
    return cells, codes[long], codes[1 - long]


def _information(problem: Problem) -> Floats:
    data = problem.observations
    return data.guess()[1] * data.informative


def _swings(problem: Problem, cells: Ints, areas: Ints) -> bool:
    """Whether some cell's information is far from its area's, by more than chance explains."""
    by_cell = np.bincount(cells, _information(problem))
    seen = np.flatnonzero(by_cell)
    areas = areas[_members(cells)[seen]]
    values = by_cell[seen] + 10 * problem.observations.is_count
    ratios = values * np.bincount(areas)[areas] / np.bincount(areas, values)[areas]
    return bool(((ratios > _MOST_SWING) | (ratios < _MOST_SWING**-1.5)).any())


def _follows(loading: sparse.csr_array, groups: Ints) -> bool:
    """Whether it is the same throughout each group of rows."""
    return not (loading != loading[_members(groups)[groups]]).nnz


def _members(groups: Ints, n_groups: int = 0) -> Ints:
    """A row of each group; row 0 for a group that has none."""
    rows = np.zeros(max(groups.max() + 1, n_groups), np.intp)
    rows[groups] = np.arange(len(groups))
    return rows


def _completed(problem: Problem, interaction: Component, long: int) -> Problem:
    """A new row copies one of its area, or of its period for an effect that follows those."""
    cells, areas, periods = _cells(problem, interaction, long)
    absent = np.setdiff1d(interaction.nodes, cells)
    codes = np.unravel_index(absent, interaction.shape)
    rows, by_period = (
        np.r_[np.arange(len(cells)), _members(groups, interaction.shape[k])[codes[k]]]
        for groups, k in ((areas, long), (periods, 1 - long))
    )
    loadings = {
        name: loading[by_period if _follows(loading, periods) else rows]
        for name, loading in problem.data.loadings.items()
    }
    loadings[interaction.name] = one_each(np.r_[cells, absent], len(interaction.nodes))
    return problem.with_data(
        observations=problem.observations.take(rows).without(np.arange(len(rows)) >= len(cells)),
        regression=dataclasses.replace(problem.regression, design=problem.regression.design[rows]),
        loadings=loadings,
    )


def _eigenpairs(block: Block, weights: Floats) -> tuple[Floats, Floats]:
    """The basis, in columns, obeys the constraints and is orthonormal under the weights."""
    if block.independent:  # any will do, and other effects meet only the constant one of these
        return np.ones(block.size), fft.idct(np.eye(block.size), axis=0, norm="ortho")
    scales = weights**-0.5
    matrix = scales[:, None] * block.terms[0].matrix.toarray() * scales
    normals = np.linalg.qr(scales[:, None] * null_space(block).T)[0]
    # Project the constraints out, and give them a negative eigenvalue so that they come first.
    size, pulled = matrix.diagonal().max(), matrix @ normals
    pulled -= normals @ (normals.T @ pulled - size * np.eye(normals.shape[1])) / 2
    matrix -= np.c_[normals, pulled] @ np.c_[pulled, normals].T
    values, vectors = linalg.eigh(matrix, overwrite_a=True, driver="evd")
    n_null = normals.shape[1]
    return values[n_null:], np.ascontiguousarray(scales[:, None] * vectors[:, n_null:])


def _turned(
    component: Component, loading: sparse.csr_array, periods: Ints, modes: Floats
) -> Component:
    """An effect of the periods, in the interaction's modes, so that each meets only its own."""
    n = len(modes)
    if len(component.nodes) != n or not np.array_equal(loading.indices, periods):
        return component
    blocks = []
    for block in component.blocks:
        if block.normals is not None or [len(nodes) for nodes in block.sums] not in ([], [n]):
            return component
        basis = np.c_[modes, linalg.null_space(modes.T)]
        if block.sums:
            sums = basis.sum(axis=0)
            met = np.abs(sums) > 1e-9
            basis = np.c_[basis[:, ~met], basis[:, met] @ linalg.null_space(sums[None, met])]
        terms = [dataclasses.replace(t, matrix=basis.T @ t.matrix @ basis) for t in block.terms]
        blocks.append(Block(terms, block.rank, basis=sparse.csr_array(basis)))
    return dataclasses.replace(component, blocks=blocks)


@dataclass(frozen=True)
class Stages:
    """design = loading @ nodes, where the nodes are expansion @ x and then the interaction's."""

    loading: sparse.csr_array
    expansion: sparse.csr_array
    basis: Kronecker
    columns: slice  # of the interaction in x
    squares: sparse.csr_array  # design.T @ diag(curvature) @ design


def stages_of(latent: Latent, plan: Separable) -> Stages:
    (own,) = (part for part in latent.parts if isinstance(part.basis, Kronecker))
    assert isinstance(own.basis, Kronecker)
    parts, select = (
        [p for p in latent.parts if p is not own],
        sparse.eye_array(latent.n, format="csr"),
    )
    loading = sparse.hstack(
        [*(latent.problem.loading(p.component) for p in parts), latent.beta_design], "csr"
    )
    expansion = sparse.vstack(
        [*(p.basis @ select[p.columns] for p in parts), select[latent.betas]], "csr"
    )
    weighted = sparse.diags_array(plan.curvature) @ loading
    squares = (
        expansion.T @ (loading.T @ weighted) @ expansion
        + select[own.columns].T @ select[own.columns]
    )
    sizes = np.sqrt(squares.diagonal())

    coupled = np.ones(latent.n, bool)
    for part in (p for p in latent.parts if p is own or p.component.name in plan.uncoupled):
        coupled[part.columns] = False
    by_cell = latent.problem.loading(own.component).T @ weighted @ expansion[:, coupled]
    grids = by_cell.toarray().T.reshape(-1, *own.component.shape)
    crossed = (own.basis.first.T @ grids @ own.basis.second).reshape(len(grids), own.block.size)
    crossed = select[coupled].T @ sparse.csr_array(crossed) @ select[own.columns]
    entries = sparse.coo_array(squares + crossed + crossed.T)
    kept = np.abs(entries.data) > 1e-11 * sizes[entries.row] * sizes[entries.col]
    squares = sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape
    )
    loading = sparse.hstack([loading, latent.problem.loading(own.component)], "csr")
    return Stages(loading, expansion, own.basis, own.columns, squares)
