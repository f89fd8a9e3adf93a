"""Maps and traces, drawn with Matplotlib."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import geometry
from .._support.extras import require
from .._support.types import Array, Axes, Floats, Label, Panels, Style
from ..inputs.times import is_dated, starts
from ..lattice.frame import Frame
from ..lattice.lattice import mesh_of
from ..model.observations import Observations
from . import prediction
from .context import Context
from .legend import Legend, plain, round_ticks
from .pooling import Pool
from .quantity import Quantity
from .surface import Surface, has_pixel_covariates, scene_of

_MOST_BORDERS = 1500


def panels(ax: Panels | None, n_rows: int, n_columns: int, size: tuple[float, float]) -> Array:
    """The user's Axes as a flat array, or new ones with panels of this size in inches."""
    if ax is None:
        figsize = (size[0] * n_columns, size[1] * n_rows)
        pyplot = require("matplotlib.pyplot")
        _, ax = pyplot.subplots(n_rows, n_columns, figsize=figsize, layout="compressed")
    axes = np.asarray(ax, object).ravel()
    if len(axes) != n_rows * n_columns:
        raise ValueError(f"ax must hold {n_rows * n_columns} Axes; it has {len(axes)}.")
    return axes


def time_axis(ax: Axes, labels: Array) -> Array:
    """Give the x axis ticks that suit these numbers, dates or names, and return their places."""
    times = labels.tolist()
    if all(map(is_dated, times)):
        dates = require("matplotlib.dates")
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        return starts(times)
    if not all(isinstance(time, int | float) for time in times):
        return np.array([plain(time) for time in times])
    places = labels.astype(float)
    ticks = require("matplotlib.ticker").MaxNLocator(5, integer=not (places % 1).any())
    ax.xaxis.set_major_locator(ticks)
    return places


def map_size(regions: geometry.Regions) -> tuple[float, float]:
    """A panel size that suits the regions' outline and leaves room for a colour bar."""
    left, bottom, right, top = require("shapely").total_bounds(regions.shapes)
    aspect = np.clip((right - left) / (top - bottom or 1), 0.5, 3) ** 0.5
    return 4.2 * aspect + 1.4, 4.2 / aspect + 0.4


def surface_values(surface: Surface, legend: Legend) -> Floats:
    """One statistic over the lattice, by pixel if the covariates have finer ones."""
    mesh, statistic = mesh_of(surface.lattice), legend.statistic
    limit = legend.limit if legend.is_probability else None
    if has_pixel_covariates(surface):
        scene, frame = scene_of(surface), Frame.of_grid(mesh.grid, mesh.regions.crs)
        sides = min(raster.window.sides(frame.crs).min() for raster in scene.rasters)
        parts = min(math.ceil(mesh.grid.cell_size / sides), math.ceil(1000 / max(frame.shape)))
        return prediction.predict(scene, frame.split(parts), limit, beyond=False)[statistic]
    if statistic == "excursion":
        return surface._on_lattice(legend.values(surface._kept()))
    return getattr(surface, statistic) if limit is None else surface.exceedance(limit)


def surface_map(
    surface: Surface,
    values: Floats,
    legend: Legend,
    ax: Axes | None,
    style: Style,
    bar: bool = True,
) -> Axes:
    """Those values, with the regions' borders."""
    mesh = mesh_of(surface.lattice)
    regions = mesh.outlines()
    (ax,) = panels(ax, 1, 1, map_size(regions))
    left, bottom, right, top = mesh.grid.bounds
    options = {"interpolation": "nearest", **legend.colours(values, style)}
    image = ax.imshow(values, extent=(left, right, bottom, top), origin="upper", **options)
    paths = outline_paths(regions)
    everything = require("matplotlib.path").Path.make_compound_path(*paths)
    image.set_clip_path(everything, ax.transData)
    if len(paths) <= _MOST_BORDERS:
        ax.add_collection(patch_collection(paths, {"facecolor": "none"}))
    finish(ax, regions, legend.title)
    if bar:
        legend.bar(image, ax)
    return ax


def mark_points(ax: Axes, context: Context, is_coloured: bool) -> None:
    """On a surface that was fitted to points: each place, with the raw value of its rows."""
    if not (context.surface and context.regions and (data := context.observations)):
        return
    if require("shapely").get_type_id(context.regions.shapes[0]):
        return
    xy = require("shapely").get_coordinates(context.regions.shapes)
    xy, places = np.unique(xy, axis=0, return_inverse=True)
    raw, image = data.raw(), ax.images[-1]
    pool = Pool.of(places.ravel(), len(xy), context.sizes, np.isfinite(raw))
    raw = pool.means(raw[None, None]).ravel().clip(*image.get_clim())
    colours = image.to_rgba(raw) if is_coloured else "none"
    ax.scatter(
        xy[:, 0], xy[:, 1], s=_dot_size(len(xy)), c=colours, edgecolors="0.15", linewidths=0.4
    )


def _dot_size(n: int) -> float:
    return float(np.clip(300 / n**0.5, 1, 30))


def region_map(
    regions: geometry.Regions,
    values: Floats,
    legend: Legend,
    ax: Axes | None,
    style: Style,
    bar: bool = True,
) -> Axes:
    """One value for each region. NaN is grey."""
    (ax,) = panels(ax, 1, 1, map_size(regions))
    if (shapely := require("shapely")).get_type_id(regions.shapes[0]) == 0:
        patches = ax.scatter(*shapely.get_coordinates(regions.shapes).T, s=_dot_size(len(values)))
        patches.set(**{"edgecolor": "0.25", "linewidth": 0.4} | legend.colours(values, style))
    else:
        patches = patch_collection(outline_paths(regions), legend.colours(values, style))
        ax.add_collection(patches)
    patches.set_cmap(patches.get_cmap().with_extremes(bad="0.7"))
    # A log scale cannot place zero, so it gets the lowest colour.
    logarithmic = isinstance(patches.norm, require("matplotlib.colors").LogNorm)
    patches.set_array(np.maximum(values, 1e-300) if logarithmic else values)
    finish(ax, regions, legend.title)
    if bar:
        legend.bar(patches, ax)
    return ax


def smoothing_maps(
    regions: geometry.Regions, raw: Floats, risk: Floats, quantity: Quantity, ax: Panels | None
) -> Array:
    """Raw ratios and fitted risks on one scale, which leaves out the wildest ratios."""
    axes, legend = panels(ax, 1, 2, map_size(regions)), Legend(quantity)
    shown = raw[np.isfinite(raw) if quantity.name == "mean" else raw > 0]
    style = legend.colours(risk, {})
    if len(shown):
        low, high = np.quantile(shown, [0.05, 0.95])
        ends = min(style["norm"].vmin, low), max(style["norm"].vmax, high)
        style = legend.colours(np.array(ends), {})
    region_map(regions, raw, Legend(quantity, "raw"), axes[0], style, bar=False)
    region_map(regions, risk, legend, axes[1], style, bar=False)
    legend.bar(axes[1].collections[-1], axes[1], np.r_[raw, risk])
    return axes


def fit(data: Observations, risks: Floats, ax: Axes | None) -> Axes:
    """`risks` has the lower ends, the means and the upper ends. Rows with no value are left out."""
    (ax,) = panels(ax, 1, 1, (4.8, 4.8))
    seen, is_count = data.exposure > 0, data.is_count
    observed, (lower, mean, upper) = data.values[seen], (risks * data.factor)[:, seen]
    faint = min(1, max(15 / math.sqrt(len(observed) + 1), 0.15))
    ax.vlines(observed, lower, upper, linewidth=0.6, alpha=0.6 * faint)
    ax.scatter(observed, mean, s=10, alpha=faint, linewidths=0)
    everything = np.r_[observed, lower, upper] if len(observed) else np.arange(2)
    ends = [everything.min(), everything.max()]
    ax.plot(ends, ends, color="0.3", linewidth=0.8, zorder=0)
    if is_count and ends[1] > 30 * max(ends[0], 1):  # linear below 1, so that zeros have a place
        ax.set_xscale("symlog", linthresh=1, linscale=0.4)
        ax.set_yscale("symlog", linthresh=1, linscale=0.4)
        ticks = np.r_[[0] * int(ends[0] < 1), round_ticks(max(ends[0], 1), ends[1], True)]
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_ticks(ticks, labels=[f"{tick:,.10g}" for tick in ticks])
    noun = "count" if is_count else "value"
    ax.set(xlabel=f"Observed {noun}", ylabel=f"Fitted {noun}, with its 95% interval")
    ax.set_box_aspect(1)
    return ax


def traces(series: Mapping[Label, Floats], ax: Panels | None) -> Array:
    """A panel for each array (chain, draw)."""
    axes = panels(ax, len(series), 1, (8, 1.7))
    for panel, (label, chains) in zip(axes, series.items(), strict=True):
        panel.plot(chains.T, linewidth=0.5, alpha=0.8)
        panel.set_ylabel(plain(label))
        panel.margins(x=0)
    axes[-1].set_xlabel("draw")
    return axes


def outline_paths(regions: geometry.Regions) -> list[Label]:
    shapely, path = require("shapely"), require("matplotlib.path").Path
    return [
        path.make_compound_path(
            *(
                path(shapely.get_coordinates(ring), closed=True)
                for ring in shapely.get_rings(shapely.get_parts(shape))
            )
        )
        for shape in shapely.orient_polygons(regions.shapes)
    ]


def patch_collection(paths: list[Label], style: Style) -> Any:
    patches = [require("matplotlib.patches").PathPatch(path) for path in paths]
    borders = {"edgecolor": "0.25", "linewidth": min(0.6, 4 / len(paths) ** 0.5)}
    if len(paths) > _MOST_BORDERS:  # they would hide the colours
        borders = {"edgecolor": "face", "linewidth": 0.1}
    return require("matplotlib.collections").PatchCollection(patches, **{**borders, **style})


def finish(ax: Axes, regions: geometry.Regions, title: str) -> None:
    left, bottom, right, top = require("shapely").total_bounds(regions.shapes)
    margin = 0.01 * max(right - left, top - bottom)
    ax.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin))
    ax.set(aspect="equal", title=title)
    ax.set_axis_off()
