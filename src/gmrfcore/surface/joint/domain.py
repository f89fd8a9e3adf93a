"""A lattice problem as the default sampler's kernels read it. Nothing here is learned."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse

from ..._support.memory import aligned_zeros, require_memory
from ..._support.types import Array, Floats, Ints
from ...correlation import functions, spectrum
from ...lattice.lattice import mesh_of
from ...lattice.overlaps import strata_shares
from ...model.problem import Problem
from ...results.pooling import row_weights
from . import chart
from ._cosine import STRIP_WIDTH, Transform
from .cosine import CosineLayout
from .pixels import PixelTable

_MOST_LOW_MODES = 6000  # more than any kriging can afford; see kriging.block_size


@dataclass(frozen=True)
class SpectrumTable:
    """The modes' sds as piecewise cubics in the log range: of a stencil, or of each mode's own."""

    first_knot: float
    spacing: float
    shortest: float  # the log range is clipped to these
    longest: float
    row_terms: Floats
    column_terms: Floats
    spline: Floats | None  # piece, power of the place within it, power of each of the two terms
    log_sds: Array | None  # by knot, from the one before the first, and by mode


@dataclass(frozen=True)
class PieceTable:
    """The pieces of the regions, region by region. See _pieces.pyx."""

    link: str
    starts: Ints
    nodes: Ints  # in the window
    weights: Floats
    design: Floats  # regions by betas
    betas_on_pieces: Ints
    covariates: Floats  # of those betas by piece, less their regional means
    pixels: PixelTable | None


@dataclass(frozen=True)
class NodeTable:
    """What makes a surface on the nodes inside."""

    link: str
    has_effects: bool  # whether its regions have the rows' unstructured ones
    betas_on_nodes: Ints
    nodes: Ints  # in the window
    shares: sparse.csr_array  # nodes by regions
    design: Floats  # regions by betas, with the overall means of the covariates on the nodes
    covariates: Floats  # those covariates less their means
    is_uniform: bool  # whether nothing but the field and those covariates tells regions apart


class Domain:
    """The tables of a problem, and the approximations by range that every fit draws on."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        lattice = problem.field.lattice
        self.nodes, self.periods = problem.field.nodes, problem.field.periods
        self.weights = self.periods.stacked(lattice.weights)[:, self.nodes]
        needed = np.union1d(self.nodes, problem.drawn.field.nodes)
        self.layout = CosineLayout(lattice.shape, needed, self.periods.n)
        self.window_nodes = self.layout.window_index(self.nodes).astype(np.intc)
        self.cells = self.nodes % math.prod(lattice.shape)
        self.scales = chart.ScaleTable(problem)
        self.axes, self.knots, self.places = self.scales.axes, self.scales.knots, self.scales.places
        self.spectrum = self._spectrum_table()
        self.surface = self._node_table()
        self.pieces = self._piece_table()

        # The kriging takes its modes from the lowest frequencies.
        radii = np.hypot.outer(*problem.field.spectrum.frequencies)
        self.low_modes = np.argsort(radii, axis=None, kind="stable")[:_MOST_LOW_MODES]
        self.steps = self._step_shapes()
        within = np.minimum(radii**2 * np.median(np.diff(self.weights.indptr)) / 12, 1) + 1e-12
        power = self._step_power()
        by_knot = []
        for log_range in self.knots.values:
            variances = problem.field.spectrum.variances(math.exp(log_range))
            curves = np.vdot(variances, within), 1 / np.vdot(1 / variances, power)
            by_knot.append(np.r_[np.log(curves), variances.take(self.low_modes)])
        # At unit precision: the logs of the variance within a region and of that of a slack step
        # given the rest of the field, each up to a constant; and the low modes' variances.
        table = np.array(by_knot)
        self.rough_curve, self.step_curve = table[:, :2].T.copy()
        self.low_variances = table[:, 2:]

    def sds(self, scales: Floats) -> Array:
        """The prior standard deviations of the coefficients."""
        variances = self.problem.field.spectrum.variances(math.exp(scales[self.places.range]))
        return self.layout.in_strips(np.sqrt(variances * math.exp(-scales[self.places.precision])))

    def correlations(self, scales: Floats) -> Floats:
        """Of the field, between periods."""
        times = np.r_[0, np.cumsum(self.periods.gaps)] * math.exp(-scales[self.places.time])
        return np.exp(-np.abs(np.subtract.outer(times, times)))

    def conditional(self, scales: Floats) -> Floats:
        """Each period's variance given the others, for a unit variance."""
        return 1 / np.diag(np.linalg.inv(self.correlations(scales)))

    def field(self, transform: Transform, coefficients: Array) -> Array:
        """The field of these coefficients at the nodes inside."""
        window = aligned_zeros(self.layout.n_window, np.float32)
        transform.synthesize(coefficients, window)
        return window[self.window_nodes]

    def on_pieces(self, values: Floats) -> sparse.csr_array:
        """Regions by the nodes inside, with a value for each piece."""
        weights = self.weights
        return sparse.csr_array((values, weights.indices, weights.indptr), weights.shape)

    def by_piece(self, values: Floats) -> Floats:
        """Each piece's copy of its region's value."""
        return np.repeat(values, np.diff(self.pieces.starts))

    def by_region(self, values: Floats) -> Floats:
        """The sums over each region's pieces, which are on the last axis."""
        return np.add.reduceat(values, self.pieces.starts[:-1], axis=-1)

    @functools.cached_property
    def step_stencils(self) -> Floats:
        """Regions by 25: times a stencil, it gives diag(B'QB) for the slack steps B."""
        entries, shape = self.steps.tocoo(), self.problem.field.lattice.shape
        nodes = self.cells[entries.col]
        whole = sparse.csr_array(
            (entries.data, (entries.row, nodes)), (entries.shape[0], math.prod(shape))
        )
        return np.transpose(
            [
                np.bincount(entries.row, entries.data * whole[entries.row, neighbours])
                for neighbours in spectrum.stencil_columns(shape, nodes).T
            ]
        )

    def _step_shapes(self) -> sparse.csr_array:
        """B', regions by the nodes inside. A shared cell goes to whom it matters most."""
        shares = self.problem.field.shares()
        claims = self.weights + 0.01 * sparse.diags_array(1 / shares.sum(axis=0)) @ shares.T
        return sparse.csr_array(claims @ sparse.diags_array(1 / claims.sum(axis=0)))

    def _step_power(self) -> Floats:
        """The mean squared cosine coefficients of a slack step, from sums with random signs."""
        rng, n_regions = np.random.default_rng(0), self.steps.shape[0]
        field, power = np.zeros((2, *self.problem.field.lattice.shape))
        for _ in range(4):
            signed = rng.choice([-1.0, 1.0], n_regions) @ self.steps
            field.flat[:] = np.bincount(self.cells, signed, field.size)
            power += fft.dctn(field, norm="ortho") ** 2
        return power / (4 * n_regions)

    def _spectrum_table(self) -> SpectrumTable:
        prior, layout = self.problem.field.spectrum, self.layout
        limits = np.log([functions.SHORTEST_RANGE, functions.LONGEST_RANGE])
        shortest, longest = np.clip(self.scales.range_bounds, *limits)
        spline = log_sds = None
        if prior.proxy:
            first_knot, spacing, spline = spectrum.polynomial_spline(prior.name)
        else:
            spacing = spectrum.KNOT_SPACING
            first, last = math.floor(shortest / spacing), math.floor(longest / spacing)
            knots, first_knot = range(first - 1, last + 3), first * spacing
            require_memory(
                4.0 * len(knots) * layout.n_modes,
                "The table of exact spectra",
                "Use proxy=True, fewer nodes, or a narrower prior for the range.",
            )
            log_sds = np.array([layout.in_strips(prior.log_variances(k) / 2) for k in knots])
        row_terms, column_terms = (4 * np.sin(w / 2) ** 2 for w in prior.frequencies)
        return SpectrumTable(
            first_knot=first_knot,
            spacing=spacing,
            shortest=shortest,
            longest=longest,
            row_terms=row_terms,
            column_terms=np.pad(column_terms, (0, -len(column_terms) % STRIP_WIDTH)),
            spline=spline,
            log_sds=log_sds,
        )

    def _node_table(self) -> NodeTable:
        problem = self.problem.drawn
        design, on_nodes = problem.data.regional_design(), problem.data.layers.on_nodes
        mesh, period = mesh_of(problem.field.lattice), problem.field.periods.of_row
        strata = strata_shares(mesh, row_weights(problem.observations, mesh), period)
        return NodeTable(
            link=problem.observations.link,
            has_effects=bool(problem.components),
            betas_on_nodes=problem.data.layer_betas.astype(np.intc),
            nodes=self.layout.window_index(problem.field.nodes).astype(np.intc),
            shares=problem.field.shares(strata),
            design=design,
            covariates=np.ascontiguousarray(on_nodes - on_nodes.mean(axis=1, keepdims=True)),
            is_uniform=not (problem.components or np.ptp(design, axis=0).any()),
        )

    def _piece_table(self) -> PieceTable:
        problem, weights = self.problem, self.weights
        design = problem.regression.design
        return PieceTable(
            link="identity" if problem.canvas else problem.observations.link,
            starts=weights.indptr.astype(np.intc),
            nodes=self.window_nodes[weights.indices],
            weights=weights.data,
            design=design,
            betas_on_pieces=problem.data.layer_betas.astype(np.intc),
            covariates=np.ascontiguousarray(problem.data.layers.on_pieces),
            # Under the identity link a piece's mean covariates are all that matters.
            pixels=None if problem.observations.link == "identity" else problem.data.layers.pixels,
        )
