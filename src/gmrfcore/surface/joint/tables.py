"""One source of a study, as the default sampler's kernels read it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._support.types import Floats, Ints
from ...lattice.lattice import mesh_of
from ...lattice.overlaps import strata_shares
from ...model.components import Component
from ...model.field import PixelTable
from ...model.problem import Problem
from ...results.pooling import row_weights
from .chart import SourcePlaces
from .coefficients import Betas


@dataclass(frozen=True)
class PieceTable:
    """The pieces of the regions, region by region. See _pieces.pyx."""

    link: str
    starts: Ints
    nodes: Ints  # in the window
    weights: Floats
    design: sparse.csr_array  # these three are as in coefficients.Betas
    own: sparse.csr_array
    shared: sparse.csr_array
    loading: tuple[float, float, int]  # its value if it is fixed; else its unit and its place
    betas_on_pieces: Ints
    covariates: Floats  # of those betas by piece, less their regional means
    pixels: PixelTable | None

    def by_piece(self, values: Floats) -> Floats:
        """Each piece's copy of its region's value."""
        return np.repeat(values, np.diff(self.starts))

    def by_region(self, values: Floats) -> Floats:
        """The sums over each region's pieces, which are on the last axis."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def loading_at(self, scales: Floats) -> float:
        fixed, unit, place = self.loading
        return unit * scales[place] if unit else fixed


@dataclass(frozen=True)
class NodeTable:
    """What makes a surface on the nodes inside."""

    link: str
    n_rows: int  # the first regions are the source's rows, and have their nuggets
    betas_on_nodes: Ints
    nodes: Ints  # in the window
    shares: sparse.csr_array  # nodes by regions
    design: sparse.csr_array  # regions by betas, with the overall means of the layers
    covariates: Floats  # those layers less their means
    is_uniform: bool  # whether nothing but the field and those covariates tells regions apart


@dataclass(frozen=True)
class SourceTable:
    name: str
    problem: Problem
    rows: slice  # among those of the study
    places: SourcePlaces
    betas: Betas
    nugget: Component | None
    nodes: Ints  # of each piece, among the domain's
    pieces: PieceTable
    surface: NodeTable

    @property
    def groups(self) -> Ints:
        """Each row's node of the nugget. Without one it is empty."""
        nodes = self.problem.loading(self.nugget).indices if self.nugget else []
        return np.array(nodes, np.intc)

    @property
    def n_effects(self) -> int:
        return len(self.nugget.nodes) if self.nugget else 0


def piece_table(
    problem: Problem, betas: Betas, places: SourcePlaces, in_window: Callable[[Ints], Ints]
) -> PieceTable:
    data, loading = problem.data, problem.data.field_loading
    weights = problem.field.periods.stacked(problem.field.lattice.weights)
    # Under the identity link a region's mean covariates are all that matters.
    is_linear = data.kind == "points" or data.observations.link == "identity"
    layers = np.arange(0 if is_linear else len(data.layers.given))
    fixed = 1.0 if loading is None else 0.0 if loading.prior else loading.fixed
    return PieceTable(
        link="identity" if is_linear else data.observations.link,
        starts=weights.indptr.astype(np.intc),
        nodes=in_window(weights.indices),
        weights=weights.data,
        design=betas.design,
        own=betas.own,
        shared=betas.shared,
        loading=(fixed, loading.floor if loading and loading.prior else 0.0, places.loading),
        betas_on_pieces=data.layer_betas[layers].astype(np.intc),
        covariates=data.layers.on_pieces[layers],
        pixels=None if is_linear else data.layers.pixels,
    )


def node_table(problem: Problem, betas: Betas, in_window: Callable[[Ints], Ints]) -> NodeTable:
    drawn, n_rows = problem.drawn, betas.design.shape[0] * (problem.data.kind == "areas")
    design, on_nodes = drawn.data.regional_design(), drawn.data.layers.on_nodes
    effects = betas.design[:n_rows, design.shape[1] :]
    effects.resize(len(design), effects.shape[1])
    mesh, period = mesh_of(drawn.field.lattice), drawn.field.periods.of_row
    strata = strata_shares(mesh, row_weights(drawn.observations, mesh), period)
    return NodeTable(
        link=drawn.observations.link,
        n_rows=n_rows,
        betas_on_nodes=drawn.data.layer_betas.astype(np.intc),
        nodes=in_window(drawn.field.nodes),
        shares=drawn.field.shares(strata),
        design=sparse.hstack([sparse.csr_array(design), effects], "csr"),
        covariates=np.ascontiguousarray(on_nodes - on_nodes.mean(axis=1, keepdims=True)),
        is_uniform=not ((n_rows and problem.row_effects) or np.ptp(design, axis=0).any()),
    )
