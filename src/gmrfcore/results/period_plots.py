"""Panels: a map for each period or disease, and a trend for each area."""

import dataclasses
import math
import textwrap

import numpy as np
from numpy.typing import ArrayLike

from .._support.types import Array, Floats, Label, Panels, Polygons
from ..geometry import Regions
from ..inputs import matching
from ..inputs.columns import Column
from ..lattice.lattice import mesh_of
from . import aggregation, derived, layout, plots
from .context import Context
from .derived import Drawn
from .legend import Legend, plain
from .surface import Surface

_MOST_MAPS, _N_TRENDS = {"time": 12, "outcome": 50}, 6
_ALL = np.array(["all areas"], object)


def maps(
    risk: Drawn,
    context: Context,
    polygons: Polygons | None,
    by: str,
    labels: ArrayLike | None,
    legend: Legend,
    ax: Panels | None,
) -> Array:
    """A panel for each "time" or "outcome". A lattice model shows its surfaces, unless there are
    polygons.
    """
    whole, periods, other = context, _column(context, by), "outcome" if by == "time" else "time"
    if context.surfaces and polygons is None and other in context.stack:
        raise ValueError(f"Each {other} has its own surfaces. Choose one with select({other}=...).")
    present = periods.levels[np.unique(periods.codes)]
    chosen = _spread(present, _MOST_MAPS[by]).tolist() if labels is None else _labels(labels)
    areas = _column(context, "area")
    cells = areas.codes * len(periods.levels) + periods.codes
    has_strata = len(np.unique(cells)) < len(cells) or len(context.shape) > 2
    if has_strata and not (context.surfaces and polygons is None):
        draws, context = aggregation.to_groups({"risk": risk}, ["area", by], _bare(context))
        risk = draws["risk"]
    shown: list[tuple[Regions, Surface | None, Floats]] = []
    contexts, legends = [], []
    for label in chosen:
        draws, own = context.select({"risk": risk}, {by: label})
        contexts.append(own)
        quantity = (own if by == "time" else whole.select({}, {by: label})[1]).quantity
        legends.append(dataclasses.replace(legend, quantity=quantity))
        if own.surface and polygons is None:
            outlines = mesh_of(own.surface.lattice).outlines()
            shown.append((outlines, own.surface, plots.surface_values(own.surface, legends[-1])))
        else:
            shown.append((own.outlines(polygons, "risk"), None, legends[-1].values(draws["risk"])))
    everything = np.concatenate([values.ravel() for _, _, values in shown])
    # The rates of two diseases are not alike, so each has its own scale and threshold.
    is_alike = by == "time" or legend.quantity.name == "relative risk"
    style = legend.colours(everything, {}) if is_alike else {}
    width, height = (0.55 * side for side in plots.map_size(shown[0][0]))
    axes = _grid(ax, len(chosen), 4, (width - 0.5 if is_alike else width + 0.4, height))
    for panel, label, key, (regions, surface, values) in zip(
        axes, chosen, legends, shown, strict=True
    ):
        if surface:
            plots.surface_map(surface, values, key, panel, style, bar=not is_alike)
        else:
            plots.region_map(regions, values, key, panel, style, bar=not is_alike)
        panel.set_title(plain(label) + ("" if is_alike else "\n" + textwrap.fill(key.title, 28)))
    for panel, context in zip(axes, contexts if polygons is None else [], strict=False):
        plots.mark_points(panel, context, legend.statistic == "mean")
    last = axes[min(len(axes), 4) - 1]
    if is_alike:
        legend.bar((last.images or last.collections)[0], last, everything)
    if is_alike and ax is None:
        last.figure.suptitle(legend.title)
    return axes


def trends(risk: Drawn, context: Context, areas: ArrayLike | None, ax: Panels | None) -> Array:
    """Each area's posterior mean and interval, its raw values, and the mean of all areas."""
    column, quantity, data = _column(context, "time"), context.quantity, context.observations
    mean = derived.mean(risk)[None, None]
    whole = aggregation.pool_of([column], risk, context).means(mean)
    has_areas = bool(layout.candidates(context.table(), "area"))
    places = _column(context, "area") if has_areas else Column(_ALL, 0 * column.codes)
    pool, periods, ids = (
        aggregation.pool_of([places, column], risk, context),
        column.levels,
        places.levels,
    )
    shape = len(ids), len(periods)
    means = pool.means(mean).reshape(shape)
    raw = pool.means(data.raw()[None, None]).reshape(shape) if data else None
    if areas is None:
        known = np.ma.masked_invalid(means)
        lead = np.arange(len(periods)) - (len(periods) - 1) / 2
        slopes = ((known - known.mean(axis=1)[:, None]) * lead).mean(axis=1).filled(0)
        rows = _spread(np.argsort(slopes), _N_TRENDS)
    else:
        rows = matching.positions(_labels(areas), ids, "areas")
    axes, per = _grid(ax, len(rows), 3, (3.6, 2.6)), quantity.per
    for panel, row in zip(axes, rows, strict=True):
        x = plots.time_axis(panel, periods)
        own = pool.part(slice(row * len(periods), (row + 1) * len(periods))).means(risk)
        lower, upper = per * np.quantile(own, [0.025, 0.975], axis=(0, 1))
        panel.fill_between(x, lower, upper, alpha=0.25, linewidth=0, label="95% interval")
        panel.plot(x, per * means[row], marker=".", label="posterior mean")
        if has_areas:
            panel.plot(x, per * whole[0, 0], "--", color="0.4", label="all areas")
        if raw is not None and np.isfinite(raw).any():
            panel.plot(x, per * raw[row], "o", color="0.2", markersize=2.5, label="observed")
        panel.set(title=plain(ids[row]), ylabel=quantity.label)
    axes[0].legend(fontsize="small", frameon=False)
    return axes


def _column(context: Context, name: str) -> Column:
    table = context.table()
    return table[layout.resolve(table, name, "This plot")].grouped()


def _labels(given: ArrayLike) -> list[Label]:
    return list(given) if np.ndim(given) else [given]  # type: ignore[arg-type, list-item]


def _bare(context: Context) -> Context:
    """For pooling risks alone."""
    sizes, quantity = np.nan_to_num(context.sizes), context.quantity
    return dataclasses.replace(context, observations=None, weights=sizes, meaning=quantity)


def _spread(items: Array, most: int) -> Array:
    return items[np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def _grid(ax: Panels | None, n: int, most_columns: int, size: tuple[float, float]) -> Array:
    if ax is not None:
        return plots.panels(ax, 1, n, size)
    axes = plots.panels(None, math.ceil(n / most_columns), min(n, most_columns), size)
    for spare in axes[n:]:
        spare.remove()
    return axes[:n]
