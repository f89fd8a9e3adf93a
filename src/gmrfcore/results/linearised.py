"""The rows of a lattice model as a linear model, for leaving each one out.

    predictor = gain * (average of the field + coefficients + effects) + offset

The average is fixed: it weighs a region's nodes by their mean shares of its risk. The offset is all
that it misses, and is read from each kept surface. It depends on the field's detail within the
regions, and hardly on the averages, so it is conditioned on as the hyperparameters are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._support.memory import require_memory
from .._support.types import Floats, Ints
from ..correlation.averages import Averages, ManyAverages, thinned
from ..correlation.spectrum import Spectrum
from ..lattice.padding import Padding
from ..lattice.periods import same_cover
from ..model.description import Support
from ..model.links import LINKS
from ..model.mappers import one_each, weighted
from .context import Context
from .forecast import scenes_of
from .kept import Kept, Parts
from .marginals import Draw, Latent, latents_of
from .prediction import Scene

_STEP = 0.01  # of a difference on the link's scale
_FEW, _MOST_DENSE = 200, 7e5  # averages, or entries of the field's precision, for the exact matrix


@dataclass(frozen=True)
class Linearised:
    """The rows of all sources, one after another."""

    latents: list[Latent]
    draws: list[Draw]
    gain: Floats
    offsets: Floats  # draws by rows


@dataclass(frozen=True)
class _Rows:
    """Those of one source: `design` @ `averages` are their averages of the field."""

    averages: sparse.csr_array
    design: sparse.csr_array
    period: Ints
    gain: Floats
    offsets: Floats


def linearised(contexts: Sequence[Context], n_draws: int) -> Linearised:
    """From the context of each source, and at most so many of the kept surfaces."""
    scenes = [scenes_of(own) for own in contexts]
    shape = scenes[0][0].kept.shape
    chosen = np.linspace(0, math.prod(shape) - 1, min(n_draws, math.prod(shape))).astype(int)
    places = np.unravel_index(chosen, shape)
    scenes = [[replace(k, kept=k.kept.of_draws(*places)) for k in own] for own in scenes]
    kept = [own[0].kept for own in scenes]
    draws = [
        [{name: values[0, k] for name, values in own.scalars.items()} for own in kept]
        for k in range(len(chosen))
    ]
    supports = [_support(own) for own in contexts]
    n_averages = sum(own.area.max() + 1 for own in supports)
    rows = [_rows(*pair, n_averages) for pair in zip(supports, scenes, strict=True)]
    sizes = [len(own.period) for own in rows]

    def loading(draw: Draw) -> Floats:
        return np.repeat([own.get("loading", 1.0) for own in draw], sizes)

    field = _field(rows, contexts[0], scenes[0][0], draws)
    others = _joined(contexts, sizes)
    has_loading = any("loading" in own for own in draws[0])
    latents = [
        replace(own, loading=loading) if name and has_loading else own
        for name, own in [("field", field), *others]
    ]
    gain, offsets = np.hstack([own.gain for own in rows]), np.hstack([own.offsets for own in rows])
    return Linearised(latents, draws, gain, offsets)  # type: ignore[arg-type]


def _support(context: Context) -> Support:
    assert context.description and context.description.support
    return context.description.support


def _joined(contexts: Sequence[Context], sizes: list[int]) -> list[tuple[str | None, Latent]]:
    """The coefficients and the effects, on the rows of all sources. A shared part comes once."""
    found, starts = dict[str | tuple[int, int], Latent](), np.cumsum([0, *sizes])
    for k, context in enumerate(contexts):
        description, data = context.description, context.observations
        assert description and description.latent_prior and data
        spread = one_each(starts[k] + np.arange(sizes[k]), starts[-1]).T.tocsr()
        own = latents_of(
            description.latent_prior, context.columns, data, k, _support(context).shared
        )
        for j, (name, latent) in enumerate(own):
            design, key = spread @ latent.design, name or (k, j)
            if key in found:
                latent, design = found[key], found[key].design + design
            found[key] = replace(latent, design=design)
    return [(key if isinstance(key, str) else None, own) for key, own in found.items()]


def _rows(support: Support, scenes: list[Scene], n_averages: int) -> _Rows:
    n, weights = len(support.period), support.weights
    gain, offsets = np.ones(n), np.zeros((scenes[0].kept.n_draws, n))
    if support.kind == "points":
        _, firsts, site = np.unique(same_cover(weights), return_index=True, return_inverse=True)
        averages = weights[firsts]
    else:
        site = np.unique(support.area, return_inverse=True)[1]
        by_period = [np.flatnonzero(support.period == k) for k in np.unique(support.period)]
        pieces = [_Pieces(own, len(rows)) for own, rows in zip(scenes, by_period, strict=True)]
        pooling = one_each(site[np.hstack(by_period)], site.max() + 1).T
        averages = sparse.csr_array(pooling @ sparse.vstack([own.slopes for own in pieces]))
        averages = weighted(averages, 1 / averages.sum(axis=1))
        averages = thinned(averages, scenes[0].mesh.grid.shape[1], n_averages)
        for own, rows in zip(pieces, by_period, strict=True):
            gain[rows] = own.gain
            offsets[:, rows] = own.predictors - own.gain * own.linear(averages[site[rows]])
    design, nodes = one_each(site, averages.shape[0]), np.unique(averages.indices)
    if len(nodes) < averages.shape[0]:  # then the nodes themselves are the fewer
        design, averages = averages[site][:, nodes], one_each(nodes, averages.shape[1])
    return _Rows(averages, design, support.period, gain, offsets)


class _Pieces:
    """The first `n` regions of one period: their `predictors` by draw, and what those depend on."""

    def __init__(self, scene: Scene, n: int) -> None:
        self.scene, self.n, pixels, link = scene, n, scene.pixels(), LINKS[scene.kept.link]
        parts, usable = scene.parts(pixels)
        self.parts, usable = parts.take(np.flatnonzero(parts.region < n)), usable[parts.region < n]
        region, kept = self.parts.region, replace(scene.kept, share=None)
        self.weights = pixels.weight[usable] / np.bincount(region, pixels.weight[usable])[region]
        means = np.empty(len(usable))
        self.predictors, self.gain = self._predictors(kept, means), np.ones(n)
        if kept.link == "logit":  # under the others, a step in every piece is one in the region
            moved = self._predictors(replace(kept, factors=kept.factors * np.exp(_STEP)))
            self.gain = np.clip((moved - self.predictors).mean(axis=0) / _STEP, 0.05, 1)
        slopes = link.risk(link.predictor(means) + _STEP) - means
        entries = self.weights * np.maximum(slopes, 1e-30), (region, pixels.node[usable])
        self.slopes = sparse.csr_array(entries, (n, scene.mesh.grid.size))
        self.slopes = weighted(self.slopes, 1 / self.slopes.sum(axis=1))

    def _predictors(self, kept: Kept, means: Floats | None = None) -> Floats:
        risks = np.empty((kept.n_draws, self.n))
        for found, sums in kept.sums(self.parts, self.parts.region, self.weights, means):
            risks[:, found] = sums.T
        return LINKS[kept.link].predictor(risks)

    def linear(self, averages: sparse.csr_array) -> Floats:
        """By draw and region: these averages of the field, the regression and the effects."""
        kept, parts, nodes = self.scene.kept, self.parts, np.unique(averages.indices)
        assert kept.design and kept.betas is not None
        total = self.scene.field_at(nodes)[0].astype(float) @ averages[:, nodes].T
        total += kept.on_link(kept.factors[0, :, : self.n]) + kept.scalars["level"].T
        for k, shift in parts.shifts.items():
            total += np.outer(kept.betas[0, :, k], self._mean_layer(k, parts, shift))
        return total

    def _mean_layer(self, k: int, parts: Parts, shift: Floats) -> Floats:
        """By region, less what its factor already holds."""
        design = self.scene.kept.design
        assert design
        values = shift + design.column(k, parts.region, parts.column)
        return np.bincount(parts.region, self.weights * values) - design.regional[: self.n, k]


def _field(rows: list[_Rows], context: Context, scene: Scene, draws: list[list[dict]]) -> Latent:
    """Every source's averages in every period, whose precision is a Kronecker product."""
    assert context.description and context.description.field_prior
    prior, support, grid = context.description.field_prior, _support(context), scene.mesh.grid
    padding, weights = Padding(**prior.padding), sparse.vstack([k.averages for k in rows], "csr")
    shape, nodes = padding.shape(grid.shape), padding.moved(weights.indices, grid.shape)
    moved = sparse.csr_array(
        (weights.data, nodes, weights.indptr), (weights.shape[0], np.prod(shape))
    )
    n_times, n_outcomes, n = len(support.gaps) + 1, support.n_outcomes, weights.shape[0]
    time = np.arange(n_times * n_outcomes) // n_outcomes
    linked = np.array(np.nonzero(np.abs(np.subtract.outer(time, time)) <= 1))
    spectrum = Spectrum(prior.correlation, shape, prior.proxy)
    if n <= _FEW or n**2 * linked.shape[1] <= _MOST_DENSE:
        averages = Averages(moved, spectrum)
    else:
        counts = np.array([own.averages.shape[0] for own in rows])
        tiers = np.argsort(np.argsort([-own.averages.nnz for own in rows] / counts))
        averages = ManyAverages(moved, spectrum, tiers.repeat(counts))
    size = 100.0 * linked.shape[1] * averages.places.shape[1]
    require_memory(size, "loo of so many places and periods", "Use cross_validate.")
    roots = dict(zip(map(id, draws), scene.kept.covariance_roots(n_outcomes), strict=True))

    def entries(draw: Draw) -> Floats:
        root, rho = roots[id(draw)], draw[0].get("time_rho", 0.0)
        between = np.kron(_time_precision(rho**support.gaps), np.linalg.inv(root @ root.T))
        return np.outer(
            between[*linked], averages.precision(float(draw[0]["range"]) / grid.cell_size)
        ).ravel()

    design = sparse.block_diag([own.design for own in rows], "coo")
    columns = np.hstack([own.period for own in rows])[design.row] * n + design.col
    design = sparse.csr_array(
        (design.data, (design.row, columns)), (design.shape[0], len(time) * n)
    )
    places = n * linked[:, :, None] + averages.places[:, None]
    return Latent(design, places.reshape(2, -1), entries)


def _time_precision(carried: Floats) -> Floats:
    """Of an autoregression with unit variance, and these correlations between successive times."""
    weights = 1 / (1 - carried**2)
    beside = np.diag(carried * weights, 1)
    return np.diag(np.r_[1, weights] + np.r_[weights - 1, 0]) - beside - beside.T
