"""New rows of a lattice model: its regions or any points, with other covariates or at later times.

They come from the whole surfaces that were kept, and a region from a row that was fitted. In a
later period the field goes on as its autoregression does. The periods' levels have no common prior,
so they go on as a random walk, whose steps have the mean square of the fitted ones.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .. import geometry
from .._support.extras import require
from .._support.types import Bools, Floats, Ints
from ..correlation.spectrum import Spectrum, draw_field
from ..inputs import matching
from ..inputs.columns import Column
from ..inputs.covariates import design_of
from ..lattice.layers import Layer
from ..lattice.mesh import Raster
from ..lattice.padding import Padding
from ..lattice.points import Points, read_points
from ..model.description import FieldPrior
from ..model.mappers import NewRows, Own
from .at_points import risks_at
from .context import Context
from .kept import Kept, Parts
from .new_rows import NewTable
from .prediction import Scene
from .summands import add_summand
from .surface import scene_of


def scenes_of(context: Context) -> list[Scene]:
    """By period."""
    scenes = [scene_of(own) for own in [context.surface, *(context.surfaces or [])] if own]
    if not (scenes[0].kept.n_draws and scenes[0].kept.scalars):
        raise ValueError(
            "This run began in format version 1 or 2, and cannot predict. Fit it again."
        )
    return scenes


def at_points(
    table: NewTable, context: Context, rng: np.random.Generator
) -> tuple[Floats, dict[str, Floats], geometry.Regions]:
    """The risks (chain, kept draw, row), those draws' hyperparameters, and the points."""
    description, prior, scenes = (
        table.description,
        table.description.field_prior,
        scenes_of(context),
    )
    assert prior and context.regions
    shapely, mesh, kept = require("shapely"), scenes[0].mesh, scenes[0].kept
    name = next((k for k in (prior.at, "geometry", "at") if k and k in table.names), None)
    if name is None and not hasattr(table.data, "geometry"):
        raise ValueError(f"data needs a geometry, or points in a column {prior.at or 'at'!r}.")
    xy = read_points(table.data[name] if name else table.data, mesh, "data").xy
    columns = {key: table.column(key) for own in description.covariates for key in own.inputs}
    design = design_of(description.covariates, columns)
    (time_of, steps, times), (outcome_of, outcomes, n) = (
        _times(table, prior),
        _outcomes(table, prior),
    )
    # A row was fitted if it has that row's label, place, time and outcome.
    fitted = np.array(matching.lookup(table.ids.tolist(), context.regions.ids))
    gaps = np.hypot(*(shapely.get_coordinates(context.regions.shapes)[fitted] - xy).T)
    differs = (steps[time_of[fitted]] != times) | (outcome_of[fitted] != outcomes)
    fitted[(gaps > 1e-6 * mesh.grid.cell_size) | differs] = -1
    effects, future = _effects(table, kept, fitted, fitted, rng), _Future(scenes, steps, prior, rng)
    risk = np.empty(effects.shape)
    for time, outcome in sorted({*zip(times.tolist(), outcomes.tolist(), strict=True)}):
        future.move_to(time)
        rows = np.flatnonzero((times == time) & (outcomes == outcome))
        period = int(np.searchsorted(steps, time)) * n + outcome
        scene = scenes[period] if period < len(scenes) else future.scene(period - n)
        own = {name: values[rows] for name, values in design.items()}
        risk[..., rows] = risks_at(
            scene, Points(xy[rows], table.ids[rows]), own, effects[..., rows]
        )
    return risk, kept.scalars, geometry.Regions(shapely.points(xy), table.ids, mesh.regions.crs)


def _effects(
    table: NewTable, kept: Kept, fitted: Ints, regions: Ints, rng: np.random.Generator
) -> Floats:
    """Their sums (chain, kept draw, row). Each row is one that was `fitted`, or -1; and it is in
    the region of one, which places it on a graph.
    """
    total = np.zeros((kept.n_draws, len(table.ids)))
    for name in kept.effects:
        summand = table.description.row_summands[name]
        is_placed = isinstance(summand.mapper, Own) and not summand.mapper.is_independent
        columns = {key: table.column(key) for key in summand.inputs}
        rows = NewRows(columns, table.ids, regions if is_placed else fitted)
        add_summand(summand, kept.effects | kept.scalars, rows, total, rng)
    return total.reshape(*kept.shape, -1)


def on_lattice(
    table: NewTable, context: Context, rng: np.random.Generator
) -> tuple[Floats, dict[str, Floats], Ints]:
    """The risks (chain, kept draw, row), those draws' hyperparameters, and each row's source."""
    description, prior = table.description, table.description.field_prior
    assert prior and description.ids is not None
    scenes = scenes_of(context)
    kept = scenes[0].kept
    areas = description.columns[prior.area]
    named, is_known = _named(table, prior, context.dims["risk"] == ("row",))
    table.columns[prior.area] = Column(areas.levels, areas.codes[named])
    columns = {key: table.column(key) for own in description.covariates for key in own.inputs}
    design = design_of(description.covariates, columns)
    (time_of, steps, times), (outcome_of, outcomes, n) = (
        _times(table, prior),
        _outcomes(table, prior),
    )
    series, period_of = (
        (areas.codes * n + outcome_of, areas.codes[named] * n + outcomes),
        time_of * n + outcome_of,
    )
    is_known = is_known & (outcome_of[named] == outcomes)
    sources, is_fitted = _sources(table, named, is_known, series, steps[time_of], times)

    effects = _effects(table, kept, np.where(is_fitted, sources, -1), sources, rng)
    risk = np.empty(effects.shape)
    future = _Future(scenes, steps, prior, rng)
    for time in np.unique(times):
        future.move_to(time)
        for period in np.unique(period_of[sources[times == time]]):
            rows = np.flatnonzero((times == time) & (period_of[sources] == period))
            regions = np.searchsorted(np.flatnonzero(period_of == period), sources[rows])
            scene = future.scene(period) if time > steps[-1] else scenes[period]
            own = {name: values[rows] for name, values in design.items()}
            risk[..., rows] = _risks(scene, regions, own, effects[..., rows], is_fitted[rows], rng)
    return risk, kept.scalars, sources


def _named(table: NewTable, prior: FieldPrior, has_column: bool) -> tuple[Ints, Bools]:
    """A fitted row in each new one's area, and whether it has that row's label."""
    ids, areas = table.description.ids, table.description.columns[prior.area]
    assert ids is not None
    if not has_column:
        return table.places(ids, areas.levels, prior.time), np.ones(len(table.ids), bool)
    found, firsts = np.unique(areas.codes, return_index=True)
    label = f"Column {prior.area!r}, whose regions must have had rows in the fit,"
    rows = firsts[table.column(prior.area).among(areas.levels[found], label)]
    is_whole = ids.tolist() == table.ids.tolist()
    own = np.arange(len(ids)) if is_whole else np.array(matching.lookup(table.ids.tolist(), ids))
    is_known = (
        (own >= 0) & (areas.codes[own] == areas.codes[rows]) & (is_whole or table.is_labelled)
    )
    return np.where(is_known, own, rows), is_known


def _times(table: NewTable, prior: FieldPrior) -> tuple[Ints, Floats, Floats]:
    """The period of each fitted row, the periods' steps, and the step of each new row."""
    fitted = table.description.columns
    if prior.time is None:
        return 0 * fitted[prior.area].codes, np.zeros(1), np.zeros(len(table.ids))
    old, new, label = fitted[prior.time], table.column(prior.time), f"Column {prior.time!r}"
    steps, times = (prior.calendar.steps(own.levels.tolist(), label) for own in (old, new))
    nearest = steps[np.abs(np.subtract.outer(times, steps)).argmin(axis=1)]
    times = np.where(np.abs(times - nearest) <= 1e-7 * np.ptp(steps), nearest, times)
    for time in new.levels[(times != nearest) & ((times < steps[-1]) | (len(steps) < 2))].tolist():
        raise ValueError(
            f"{label} has {time!r}. A lattice model predicts in its own periods, and if it has "
            "two or more, in later ones. Of several sources, each has only its own rows' periods."
        )
    last = (
        steps if prior.all_times is None else prior.calendar.steps(prior.all_times.tolist(), label)
    )
    if min(times.max(), last[-1]) > steps[-1]:
        raise ValueError(
            f"{label} has later times than this source, but another source goes on after it. "
            "Fit rows at those times with missing values, and a Normal prior for intercept."
        )
    return old.codes, steps, times[new.codes]


def _outcomes(table: NewTable, prior: FieldPrior) -> tuple[Ints, Ints, int]:
    """That of each fitted row and of each new one, and how many there are."""
    fitted = table.description.columns
    if prior.outcome is None:
        return 0 * fitted[prior.area].codes, np.zeros(len(table.ids), np.intp), 1
    old, label = fitted[prior.outcome], f"Column {prior.outcome!r}"
    return old.codes, table.column(prior.outcome).among(old.levels, label), len(old.levels)


def _sources(
    table: NewTable,
    named: Ints,
    is_known: Bools,
    series: tuple[Ints, Ints],
    fitted_times: Floats,
    times: Floats,
) -> tuple[Ints, Ints]:
    """The fitted row that each new one starts from, and whether it is that row.

    `series` tells the areas and outcomes apart: of the fitted rows, and of the new ones.
    """
    cells: dict[tuple[int, float], list[int]] = {}
    for row in np.argsort(fitted_times, kind="stable").tolist():
        for time in fitted_times[row], np.inf:
            cells.setdefault((series[0][row], time), []).append(row)
    sources, is_fitted, last = (
        named.copy(),
        is_known & (fitted_times[named] == times),
        fitted_times.max(),
    )
    for k in np.flatnonzero(~is_fitted):
        rows = cells.get((series[1][k], times[k] if times[k] <= last else np.inf))
        if not rows:
            raise ValueError(
                f"Row {table.ids.tolist()[k]!r} of data is a region that its period or outcome "
                "lacks. Use aggregate(polygons), or fit that row with a missing count."
            )
        sources[k], is_fitted[k] = rows[-1], len(rows) == 1 and times[k] <= last
    return sources, is_fitted


def _risks(
    scene: Scene,
    regions: Ints,
    design: dict[str, Floats],
    effects: Floats,
    is_fitted: Ints,
    rng: np.random.Generator,
) -> Floats:
    """Of these regions of a period, with new values in some columns of the design."""
    kept, pixels = scene.kept, scene.pixels()
    assert kept.design and kept.betas is not None
    fitted = kept.design.regional[regions]
    changes = np.zeros(fitted.shape)
    for name, values in design.items():
        k = kept.design.names.index(name)
        changes[:, k] = values - fitted[:, k]
    factors = kept.on_link(kept.factors[..., regions])
    if kept.effects:
        factors = kept.without_effects(regions) + effects
    elif kept.has_effects:  # only the unstructured ones, which a fitted row has in its factor
        sd = kept.scalars["unstructured_precision"][..., None] ** -0.5
        fresh = kept.without_effects(regions) + sd * rng.standard_normal(factors.shape)
        factors = np.where(is_fitted, factors, fresh)
    factors = kept.off_link(factors + kept.betas @ changes.T)

    parts, usable = scene.parts(pixels)
    entries = pixels.weight[usable], (parts.region, np.arange(len(usable)))
    pieces = sparse.csr_array(entries, (kept.factors.shape[2], len(usable)))[regions].tocoo()
    chosen, weights = parts.take(pieces.col), pieces.data / pieces.sum(axis=1)[pieces.row]
    own = Parts(chosen.column, pieces.row, chosen.shifts)
    return dataclasses.replace(kept, factors=factors).draws(own, pieces.row, weights, len(regions))


class _Future:
    """The field and the level from the last time on, by outcome, chain and kept draw."""

    def __init__(
        self, scenes: list[Scene], steps: Floats, prior: FieldPrior, rng: np.random.Generator
    ) -> None:
        self.scenes, self.steps, self.prior, self.rng = scenes, steps, prior, rng
        self.time, self.scalars = steps[-1], scenes[0].kept.scalars
        self.nodes = np.unique(np.concatenate([_nodes_of(own) for own in scenes]))
        times = None if prior.all_times is None else prior.all_times.tolist()
        self.unit = np.diff(prior.calendar.steps(times, "time") if times else steps).min(
            initial=np.inf
        )
        self.n = len(scenes) // len(steps)
        self.field: Floats = np.zeros(0)
        self.level: Floats = np.zeros(0)

    def move_to(self, time: float) -> None:
        if time <= self.time:
            return
        gaps, levels = np.diff(self.steps), np.array([_level(own.kept) for own in self.scenes])
        levels = np.stack(np.split(levels, len(self.steps)), -1)
        if not self.field.size:
            self.field = np.array([own.field_at(self.nodes) for own in self.scenes[-self.n :]])
            self.level = levels[..., -1]
        variance = np.mean(np.diff(levels) ** 2 / gaps, axis=-1) * (time - self.time)
        self.level = self.level + np.sqrt(variance) * self.rng.standard_normal(variance.shape)
        carried = self.scalars["time_rho"] ** ((time - self.time) / self.unit)
        rows = self.field.reshape(self.n, -1, len(self.nodes)).swapaxes(0, 1)
        for row, share, fresh in zip(rows, carried.flat, self._prior_fields(), strict=True):
            row[:] = share * row + np.sqrt(1 - share**2) * fresh
        self.time = time

    def _prior_fields(self) -> Iterator[Floats]:
        mesh, padding = self.scenes[0].mesh, Padding(**self.prior.padding)
        shape, nodes = padding.shape(mesh.grid.shape), padding.moved(self.nodes, mesh.grid.shape)
        spectrum = Spectrum(self.prior.correlation, shape, self.prior.proxy)
        roots = self.scenes[0].kept.covariance_roots(self.n)
        roots *= np.reshape(np.abs(self.scalars.get("loading", 1.0)), (-1, 1, 1))
        for root, range_ in zip(roots, self.scalars["range"].flat, strict=True):
            eigenvalues = spectrum.eigenvalues(float(range_) / mesh.grid.cell_size)
            yield root @ [draw_field(eigenvalues, self.rng).take(nodes) for _ in root]

    def scene(self, period: int) -> Scene:
        """The regions of a fitted period, as they are now."""
        scene = self.scenes[period]
        for name, layer in scene.layers.items():
            if not all(_is_same(layer, other.layers[name]) for other in self.scenes):
                raise ValueError(
                    f"The covariate {name!r} has a layer for each period, and so none for a later "
                    "time. To forecast with it, fit that period with missing counts."
                )
        nodes, kept, n = _nodes_of(scene), scene.kept, scene.kept.fields.shape[2]
        change = self.field[period % self.n][
            ..., np.searchsorted(self.nodes, nodes)
        ] - scene.field_at(nodes)
        if np.isnan(change[..., :n]).any():
            raise ValueError(
                "Some regions lie too far from those of the last period for its field to have been "
                "kept there. Fit them in that period, with missing counts."
            )
        change += (self.level[period % self.n] - _level(kept))[..., None]
        kept = dataclasses.replace(
            kept, fields=kept.off_link(kept.on_link(kept.fields) + change[..., :n])
        )
        if not kept.has_rows and kept.outer_fields is not None:
            outer = kept.off_link(kept.on_link(kept.outer_fields) + change[..., n:])
            kept = dataclasses.replace(kept, outer_fields=outer)
        return dataclasses.replace(scene, kept=kept)


def _nodes_of(scene: Scene) -> Ints:
    """Those inside, and then the outer ones if the rows are points, which may need them."""
    assert scene.kept.design
    outer = scene.kept.design.outer_nodes
    return np.r_[np.flatnonzero(scene.mesh.inside), outer[:0] if scene.kept.has_rows else outer]


def _is_same(first: Layer, second: Layer) -> bool:
    one, other = (own.values if isinstance(own, Raster) else own for own in (first, second))
    return one is other or np.array_equal(one, other, equal_nan=True)


def _level(kept: Kept) -> Floats:
    """A period's intercept."""
    assert kept.design and kept.betas is not None
    return kept.betas[..., 0] if "" in kept.design.names else np.zeros(kept.shape)
