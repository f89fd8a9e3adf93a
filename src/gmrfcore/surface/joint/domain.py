"""A study as the default sampler's kernels read it. Nothing here is learned.

A *site* is the rows of one source at one place in one period. They see the same field, so the
approximations take them together.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, sparse, special

from ..._support.memory import aligned_zeros, require_memory
from ..._support.types import Array, Floats, Ints
from ...correlation import functions, spectrum
from ...lattice.lattice import mesh_of
from ...lattice.padding import Padding
from ...model.components import Component
from ...model.levels import correlation_root
from ...model.study import Study
from . import chart
from ._cosine import STRIP_WIDTH, Transform
from .coefficients import Coefficients, nugget_of
from .cosine import CosineLayout
from .sites import means_of
from .tables import SourceTable, node_table, piece_table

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


class Domain:
    """The tables of a study, and the approximations by range that every fit draws on.

    `nodes` are those that a row covers, in the stack of periods. Their order does not depend on
    the padding, and `cells` has their places on the padded lattice.
    """

    def __init__(self, study: Study, padding: Padding) -> None:
        self.study, self.padding, field, rows = study, padding, study.field, study.periods
        self.shape = padding.shape(field.lattice.shape)
        self.prior = spectrum.Spectrum(field.spectrum.name, self.shape, field.spectrum.proxy)
        own, drawn = (
            [
                study.stacked(k, part.field.nodes)
                for k, part in zip(study.sources, parts, strict=True)
            ]
            for parts in (study.sources.values(), [part.drawn for part in study.sources.values()])
        )
        self.nodes = np.unique(np.concatenate(own))
        self.layout = CosineLayout(self.shape, self.padded(np.concatenate(own + drawn)), rows.n)
        self.window_nodes = self.in_window(self.nodes)
        self.cells = self.padded(self.nodes) % math.prod(self.shape)
        keys = rows.of_row * (rows.area.max() + 1) + rows.area
        _, firsts, self.site = np.unique(keys, return_index=True, return_inverse=True)
        self.periods = replace(rows, of_row=rows.of_row[firsts], area=rows.area[firsts])

        nuggets = {name: nugget_of(problem) for name, problem in study.sources.items()}
        self.coefficients = Coefficients(study, nuggets)
        beliefs = self.coefficients.beliefs
        self.source_of_site, self.n_sites = beliefs.source[firsts], len(firsts)
        self.scales = chart.ScaleTable(study, len(np.unique(self.site[beliefs.informative])))
        self.axes, self.knots, self.places = self.scales.axes, self.scales.knots, self.scales.places
        self.spectrum = self._spectrum_table()
        self.sources = [self._source_table(name, nugget) for name, nugget in nuggets.items()]
        self.weights = self._by_row("weights")

        # The kriging takes its modes from the lowest frequencies.
        radii = np.hypot.outer(*self.prior.frequencies)
        self.low_modes = np.argsort(radii, axis=None, kind="stable")[:_MOST_LOW_MODES]
        self.steps = self._step_shapes()
        power, bands = (
            self._step_power(),
            np.ceil(8 * np.log2(1 + radii * max(self.shape))).astype(int),
        )
        bands = np.unique(bands, return_inverse=True)[1].ravel()
        steps, low, by_band = [], [], []
        for log_range in self.knots.values:
            variances = self.prior.variances(math.exp(log_range))
            steps.append(-math.log(np.vdot(1 / variances, power)))
            low.append(variances.take(self.low_modes))
            by_band.append(np.bincount(bands, variances.ravel()))
        # By knot, at unit precision: the log of a slack step's variance given the rest of the
        # field, up to a constant; the low modes' variances; and their sums in bands of frequency.
        self.step_curve, self.low_variances, self.by_band = map(np.array, (steps, low, by_band))
        self.band_sizes = np.bincount(bands)
        self.band_squares = np.bincount(bands, radii.ravel() ** 2) / self.band_sizes

    def padded(self, nodes: Ints) -> Ints:
        """From the stack of lattices to that of the padded ones."""
        return self.padding.moved(nodes, self.study.field.lattice.shape)

    def in_window(self, nodes: Ints) -> Ints:
        return self.layout.window_index(self.padded(nodes)).astype(np.intc)

    def sds(self, scales: Floats) -> Array:
        """The prior standard deviations of the coefficients."""
        variances = self.prior.variances(math.exp(scales[self.places.range]))
        return self.layout.in_strips(np.sqrt(variances * math.exp(-scales[self.places.precision])))

    def correlations(self, scales: Floats) -> Floats:
        """Of the field, between periods. With outcomes, its covariances over its first variance."""
        times = np.r_[0, np.cumsum(self.periods.gaps)] * math.exp(-scales[self.places.time])
        logs = scales[self.places.precisions]
        root = correlation_root(special.expit(scales[self.places.partials]), len(logs))
        root *= np.exp((logs[0] - logs) / 2)[:, None]
        return np.kron(np.exp(-np.abs(np.subtract.outer(times, times))), root @ root.T)

    def relative_variances(self, scales: Floats) -> Floats:
        """By site: its outcome's, over the first one's."""
        return np.diag(self.correlations(scales))[self.periods.of_row]

    def conditional(self, scales: Floats) -> Floats:
        """Each period's variance given the others, for a unit variance."""
        return 1 / np.diag(np.linalg.inv(self.correlations(scales)))

    def field(self, transform: Transform, coefficients: Array) -> Array:
        """The field of these coefficients at the nodes inside."""
        window = aligned_zeros(self.layout.n_window, np.float32)
        transform.synthesize(coefficients, window)
        return window[self.window_nodes]

    def on_pieces(self, values: Floats) -> sparse.csr_array:
        """Rows by the nodes, with a value for each piece of each source."""
        weights = self.weights
        return sparse.csr_array((values, weights.indices, weights.indptr), weights.shape)

    @functools.cached_property
    def step_stencils(self) -> Floats:
        """Sites by 25: times a stencil, it gives diag(B'QB) for the slack steps B."""
        entries, shape = self.steps.tocoo(), self.shape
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
        """B', sites by the nodes. Within a source, a shared cell goes to whom it matters most."""
        means = means_of(self.site, np.ones(len(self.site)))

        def shares(matrix: sparse.csr_array) -> sparse.csr_array:
            sources = np.repeat(self.source_of_site, np.diff(matrix.indptr))
            cells = matrix.indices + len(self.nodes) * sources
            matrix.data /= np.bincount(cells, matrix.data)[cells]
            return matrix

        cover = shares(means @ self._by_row("cover"))
        cover = sparse.diags_array(0.01 / cover.sum(axis=1)) @ cover
        return shares(sparse.csr_array(means @ self.weights + cover).sorted_indices())

    def _step_power(self) -> Floats:
        """The mean squared cosine coefficients of a slack step, from sums with random signs."""
        rng, n_regions = np.random.default_rng(0), self.steps.shape[0]
        field, power = np.zeros((2, *self.shape))
        for _ in range(4):
            signed = rng.choice([-1.0, 1.0], n_regions) @ self.steps
            field.flat[:] = np.bincount(self.cells, signed, field.size)
            power += fft.dctn(field, norm="ortho") ** 2
        return power / (4 * n_regions)

    def _spectrum_table(self) -> SpectrumTable:
        prior, layout = self.prior, self.layout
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

    def _source_table(self, name: str, nugget: Component | None) -> SourceTable:
        study, betas = self.study, self.coefficients.sources[name]
        problem = study.sources[name]
        places = self.scales.places_of(problem, nugget)

        def in_window(nodes: Ints) -> Ints:
            return self.in_window(study.stacked(name, nodes))

        return SourceTable(
            name=name,
            problem=problem,
            rows=study.rows[name],
            places=places,
            betas=betas,
            nugget=nugget,
            nodes=self._of_source(name, "weights").indices,
            pieces=piece_table(problem, betas, places, in_window),
            surface=node_table(problem, betas, in_window),
        )

    def _of_source(self, source: str, matrix: str) -> sparse.csr_array:
        """Its mesh's cover or weights, by the nodes. The entries keep their order."""
        field = self.study.sources[source].field
        own = field.periods.stacked(getattr(mesh_of(field.lattice), matrix))
        nodes = np.searchsorted(self.nodes, self.study.stacked(source, own.indices))
        return sparse.csr_array((own.data, nodes, own.indptr), (own.shape[0], len(self.nodes)))

    def _by_row(self, matrix: str) -> sparse.csr_array:
        return sparse.vstack([self._of_source(name, matrix) for name in self.study.sources], "csr")
