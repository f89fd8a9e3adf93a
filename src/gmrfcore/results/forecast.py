"""New rows of a lattice model: its regions with other covariates, or in later periods.

Each starts from a row that was fitted, and from the whole surfaces that were kept. In a later
period the field goes on as its autoregression does. The periods' levels have no common prior, so
they go on as a random walk, whose steps have the mean square of the fitted ones.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._support.types import Bools, Floats, Ints
from ..correlation.spectrum import Spectrum, draw_field
from ..inputs import matching
from ..inputs.columns import Column
from ..inputs.covariates import design_of
from ..lattice.layers import Layer
from ..lattice.mesh import Raster
from ..model.description import FieldPrior
from .context import Context
from .kept import Kept, Parts
from .new_rows import NewTable
from .prediction import Scene
from .surface import scene_of


def on_lattice(
    table: NewTable, context: Context, rng: np.random.Generator
) -> tuple[Floats, dict[str, Floats], Ints]:
    """The risks (chain, kept draw, row), those draws' hyperparameters, and each row's source."""
    description, prior = table.description, table.description.field_prior
    assert prior and description.ids is not None
    scenes = [scene_of(own) for own in [context.surface, *(context.surfaces or [])] if own]
    kept = scenes[0].kept
    if not (kept.n_draws and kept.scalars):
        raise ValueError(
            "This run began in format version 1 or 2, and cannot predict. Fit it again."
        )
    if not kept.has_rows:
        raise ValueError("A model of points predicts with surface.at(points) or surface.predict().")
    areas = description.columns[prior.area]
    named, is_known = _named(table, prior, context.dims["risk"] == ("row",))
    table.columns[prior.area] = Column(areas.levels, areas.codes[named])
    columns = {key: table.column(key) for own in description.covariates for key in own.inputs}
    design = design_of(description.covariates, columns)
    period_of, steps, times = _times(table, prior)
    sources, is_fitted = _sources(table, named, is_known, areas.codes, steps[period_of], times)

    risk = np.empty((*kept.shape, len(sources)))
    future = _Future(scenes, steps, prior, rng)
    for time in np.unique(times):
        future.move_to(time)
        for period in np.unique(period_of[sources[times == time]]):
            rows = np.flatnonzero((times == time) & (period_of[sources] == period))
            regions = np.searchsorted(np.flatnonzero(period_of == period), sources[rows])
            scene = future.scene(period) if time > steps[-1] else scenes[period]
            own = {name: values[rows] for name, values in design.items()}
            risk[..., rows] = _risks(scene, regions, own, is_fitted[rows], rng)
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
            "two or more, in later ones."
        )
    return old.codes, steps, times[new.codes]


def _sources(
    table: NewTable, named: Ints, is_known: Bools, areas: Ints, fitted_times: Floats, times: Floats
) -> tuple[Ints, Ints]:
    """The fitted row that each new one starts from, and whether it is that row."""
    cells: dict[tuple[int, float], list[int]] = {}
    for row in np.argsort(fitted_times, kind="stable").tolist():
        for time in fitted_times[row], np.inf:
            cells.setdefault((areas[row], time), []).append(row)
    sources, is_fitted, last = (
        named.copy(),
        is_known & (fitted_times[named] == times),
        fitted_times.max(),
    )
    for k in np.flatnonzero(~is_fitted):
        rows = cells.get((areas[named[k]], times[k] if times[k] <= last else np.inf))
        if not rows:
            raise ValueError(
                f"Row {table.ids.tolist()[k]!r} of data is a region that its period lacks. Use "
                "aggregate(polygons), or fit that row with a missing count."
            )
        sources[k], is_fitted[k] = rows[-1], len(rows) == 1 and times[k] <= last
    return sources, is_fitted


def _risks(
    scene: Scene,
    regions: Ints,
    design: dict[str, Floats],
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
    if "unstructured_precision" in kept.scalars:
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
    """The field and the level from the last period on, for each kept draw."""

    def __init__(
        self, scenes: list[Scene], steps: Floats, prior: FieldPrior, rng: np.random.Generator
    ) -> None:
        self.scenes, self.steps, self.prior, self.rng = scenes, steps, prior, rng
        self.time, self.scalars = steps[-1], scenes[0].kept.scalars
        self.nodes = np.unique(np.concatenate([np.flatnonzero(s.mesh.inside) for s in scenes]))
        self.field: Floats = np.zeros(0)
        self.level: Floats = np.zeros(0)

    def move_to(self, time: float) -> None:
        if time <= self.time:
            return
        gaps, levels = np.diff(self.steps), np.stack([_level(s.kept) for s in self.scenes], -1)
        if not self.field.size:
            self.field, self.level = self.scenes[-1].field_at(self.nodes), levels[..., -1]
        variance = np.mean(np.diff(levels) ** 2 / gaps, axis=-1) * (time - self.time)
        self.level = self.level + np.sqrt(variance) * self.rng.standard_normal(variance.shape)
        carried = self.scalars["time_rho"] ** ((time - self.time) / gaps.min())
        rows = self.field.reshape(-1, len(self.nodes))
        for row, share, fresh in zip(rows, carried.flat, self._prior_fields(), strict=True):
            row[:] = share * row + np.sqrt(1 - share**2) * fresh
        self.time = time

    def _prior_fields(self) -> Iterator[Floats]:
        mesh, sides = self.scenes[0].mesh, self.prior.padding
        shape = mesh.extended(**sides).grid.shape
        spectrum = Spectrum(self.prior.correlation, shape, self.prior.proxy)
        rows, columns = np.divmod(self.nodes, mesh.grid.shape[1])
        pairs = zip(self.scalars["precision"].flat, self.scalars["range"].flat, strict=True)
        for precision, range_ in pairs:
            eigenvalues = precision * spectrum.eigenvalues(float(range_) / mesh.grid.cell_size)
            yield draw_field(eigenvalues, self.rng)[rows + sides["top"], columns + sides["left"]]

    def scene(self, period: int) -> Scene:
        """The regions of a fitted period, as they are now."""
        scene = self.scenes[period]
        for name, layer in scene.layers.items():
            if not all(_is_same(layer, other.layers[name]) for other in self.scenes):
                raise ValueError(
                    f"The covariate {name!r} has a layer for each period, and so none for a later "
                    "time. To forecast with it, fit that period with missing counts."
                )
        inside, kept = np.flatnonzero(scene.mesh.inside), scene.kept
        change = self.field[..., np.searchsorted(self.nodes, inside)] - scene.field_at(inside)
        if np.isnan(change).any():
            raise ValueError(
                "Some regions lie too far from those of the last period for its field to have been "
                "kept there. Fit them in that period, with missing counts."
            )
        change += (self.level - _level(kept))[..., None]
        fields = kept.off_link(kept.on_link(kept.fields) + change)
        return dataclasses.replace(scene, kept=dataclasses.replace(kept, fields=fields))


def _is_same(first: Layer, second: Layer) -> bool:
    one, other = (own.values if isinstance(own, Raster) else own for own in (first, second))
    return one is other or np.array_equal(one, other, equal_nan=True)


def _level(kept: Kept) -> Floats:
    """A period's intercept."""
    assert kept.design and kept.betas is not None
    return kept.betas[..., 0] if "" in kept.design.names else np.zeros(kept.shape)
