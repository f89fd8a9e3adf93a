"""Covariates that vary within the regions, and their values at the pieces."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from .._support import checks
from .._support.checks import warn
from .._support.types import Bools, Floats, Ints
from ..inputs.columns import Column
from ..inputs.covariates import Covariate
from ..inputs.marks import check_no_data
from . import factors, rasters
from .arrays import OnLattice
from .bands import Band
from .description import Description
from .extrapolation import are_same_units
from .factors import LayerCovariate
from .kinds import Spatial
from .mesh import Mesh, Raster
from .periods import Periods
from .pixels import Pixels
from .series import Series

# A raster, or an array of the lattice's shape.
Layer: TypeAlias = Raster | Floats
# A gap is too large if it has this share of a region's people away from its rim.
_MOST_INLAND, _RIM = 0.2, 1.5
_MOST_FILLED = 0.25  # as a mean over the regions


@dataclass(frozen=True)
class Design:
    """The covariates of a lattice model, as predictions need them."""

    names: list[str]  # of the betas; "" for the intercept
    regional: Floats  # regions by betas; for a layer, its mean over the nodes inside
    layers: dict[str, Layer]
    on_nodes: Floats  # the layers by the nodes inside
    covariates: list[Covariate]  # and the columns that they read
    columns: dict[str, Column]
    outer_nodes: Ints  # the other nodes at which the field is kept

    def at(self, regions: Ints, columns: Ints) -> Floats:
        """Rows of covariates, for regions' parts of the nodes inside and then the outer ones."""
        values = [self.column(k, regions, columns) for k in range(len(self.names))]
        return np.reshape(values, (len(self.names), len(regions))).T

    def column(self, k: int, regions: Ints, columns: Ints) -> Floats:
        """One column of those."""
        values, inside = self.regional[regions, k], columns < self.on_nodes.shape[1]
        if self.names[k] in self.layers:
            values[inside] = self.on_nodes[list(self.layers).index(self.names[k]), columns[inside]]
        return values


@dataclass(frozen=True)
class Variable:
    """A covariate's layer in each period. A factor's hold places among its levels."""

    covariate: LayerCovariate
    layers: list[Layer]  # periods with the same layer have the same object

    def columns(self, lived_in: Floats) -> tuple[LayerCovariate, list[list[Layer]], list[Floats]]:
        """Its columns of the design, as layers and as these values, at which people live."""
        covariate, levels = self.covariate, self.covariate.levels
        if not levels:
            return covariate, [self.layers], [lived_in]
        used, label = np.unique(lived_in).astype(int).tolist(), f"covariates[{covariate.name!r}]"
        if len(used) == 1:
            raise ValueError(
                f"{label} has only the class {levels[used[0]]!r} where people live, so it says "
                "nothing. Drop it."
            )
        distinct = {id(layer): layer for layer in self.layers}
        found = {key: indicators(layer, used, label) for key, layer in distinct.items()}
        by_column = zip(*(found[id(layer)] for layer in self.layers), strict=True)
        covariate = replace(covariate, levels=tuple(levels[place] for place in used))
        return covariate, list(map(list, by_column)), [1.0 * (lived_in == k) for k in used[1:]]


def read_variable(kind: Spatial, mesh: Mesh, periods: Periods, name: str) -> Variable:
    """It is a factor if any of its layers has classes, unless those are only 0 and 1."""
    label = f"covariates[{name!r}]"
    given = kind.by_period(periods.times, label) if isinstance(kind, Series) else [kind]
    given = [own for own in given for _ in range(periods.n // len(given))]
    distinct = {id(own): own for own in given}
    found = {key: read_layer(own, mesh, label) for key, own in distinct.items()}
    layers = {key: layer for key, (layer, _) in found.items()}
    descriptions = [factors.settle(values_of(layer), own, label) for layer, own in found.values()]
    units = [own.units for own in descriptions if own.units]
    if other := next((own for own in units if not are_same_units(own, units[0])), None):
        warn(f"{label} has layers in {units[0]!r} and in {other!r}. Convert them to one unit.")
    covariate = LayerCovariate(name, units[0] if units else "")
    if any(own.classes for own in descriptions):
        covariate, layers = _as_factor(covariate, layers, descriptions)
    series = [layers[id(own)] for own in given]
    meshes = periods.meshes(mesh) if isinstance(kind, Series) else [mesh]
    for layer, own in zip(series, meshes, strict=False):
        check_on_lattice(layer, own, label)
    return Variable(covariate, series)


def _as_factor(
    covariate: LayerCovariate, layers: dict[int, Layer], descriptions: list[Description]
) -> tuple[LayerCovariate, dict[int, Layer]]:
    """Layers are matched by their classes' names. One that has none borrows the others'."""
    shared = {k: name for own in descriptions if not own.is_text for k, name in own.classes.items()}
    names = [
        {k: factors.level_of(k, own.classes or shared) for k in factors.codes_in(values_of(layer))}
        for layer, own in zip(layers.values(), descriptions, strict=True)
    ]
    pairs = sorted({pair for own in names for pair in own.items()})
    is_text = any(own.is_text for own in descriptions)
    if not is_text and {code for code, _ in pairs} <= {0, 1}:
        return covariate, layers
    levels = list(dict.fromkeys(name for _, name in pairs))
    levels = sorted(levels) if is_text else levels
    if len(levels) > factors.MOST_CLASSES:
        raise ValueError(
            f"covariates[{covariate.name!r}] has {len(levels):,} classes, such as {levels[-1]!r}, "
            f"and the limit is {factors.MOST_CLASSES}. Merge some, or convert them to numbers."
        )
    recoded = {
        key: with_places(layer, own, levels)
        for (key, layer), own in zip(layers.items(), names, strict=True)
    }
    classes = tuple(pair for pair in shared.items() if pair[1] != factors.level_of(pair[0], {}))
    return replace(covariate, levels=tuple(levels), classes=classes), recoded


def read_layer(
    kind: OnLattice | Band, mesh: Mesh, label: str, is_factor: bool = False
) -> tuple[Layer, Description]:
    """Its true values. NaN is no data, and whatever is beyond a raster's edges."""
    if isinstance(kind, Band):
        window, values, description = rasters.read_window(kind, mesh, label)
    elif kind.values.shape == mesh.grid.shape:
        values, description = kind.values.copy(), kind.description
    else:
        raise ValueError(
            f"{label} has shape {kind.values.shape}, but the lattice {mesh.grid.shape}."
        )
    description = description if is_factor else description.of_covariate(values, label)
    values = description.decode(values, label)
    if isinstance(kind, Band):
        return Raster(kind.frame, window, rasters.compact(values)), description
    return values, description


def check_on_lattice(layer: Layer, mesh: Mesh, label: str) -> None:
    """An array must be finite at the nodes inside. Only a raster's gaps are filled."""
    if not isinstance(layer, Raster):
        checks.finite(np.where(mesh.inside, layer, 0), label)
        check_no_data(layer[mesh.inside], label)


def values_of(layer: Layer) -> Floats:
    return layer.values if isinstance(layer, Raster) else layer


def with_places(layer: Layer, names: Mapping[float, str], levels: Sequence[str]) -> Layer:
    """With each code turned into the place of its name among the levels."""
    places = {code: levels.index(name) for code, name in names.items()}
    return _with_values(layer, factors.recoded(values_of(layer), places))


def indicators(layer: Layer, used: Sequence[int], label: str) -> list[Layer]:
    """From a layer of places, one for each of those used but the first."""
    return [_with_values(layer, own) for own in factors.indicators(values_of(layer), used, label)]


def _with_values(layer: Layer, values: Floats) -> Layer:
    return replace(layer, values=values) if isinstance(layer, Raster) else values.astype(float)


def rasters_of(layers: Mapping[str, Layer]) -> list[Raster]:
    """Those that have pixels of their own."""
    return [layer for layer in layers.values() if isinstance(layer, Raster)]


def at_points(layer: Layer, mesh: Mesh, xy: Floats, to_fill: Bools) -> tuple[Floats, Floats]:
    """The value of each point's own pixel, or of the nearest with data; and how far that is."""
    if not isinstance(layer, Raster):
        return layer.take(mesh.grid.node_at(xy)), np.zeros(len(xy))
    places = layer.window.pixels_at(xy, mesh.regions.crs)
    return rasters.sample(layer, places, to_fill & (places >= 0))


def at_pieces(layer: Layer, pixels: Pixels, mesh: Mesh, name: str | None = None) -> Floats:
    """Gaps where people live are filled. With a `name` they are also reported, or refused."""
    return at_pieces_by_period([layer], np.zeros(len(pixels.node), np.intp), pixels, mesh, name)


def at_pieces_by_period(
    layers: list[Layer], period: Ints, pixels: Pixels, mesh: Mesh, name: str | None
) -> Floats:
    """The same, where each piece reads the layer of its period."""
    (values, distances), lived_in = np.zeros((2, len(period))), pixels.lived_in
    is_static = all(layer is layers[0] for layer in layers)
    for k, layer in enumerate(layers[:1] if is_static else layers):
        own = slice(None) if is_static else np.flatnonzero(period == k)
        if isinstance(layer, Raster):
            places = layer.window.pixels_at(
                pixels.frame.centres(pixels.pixel[own]), pixels.frame.crs
            )
            values[own], distances[own] = rasters.sample(layer, places, lived_in[own])
        else:
            values[own] = layer.take(pixels.node[own])
    if name is not None and any(isinstance(layer, Raster) for layer in layers):
        _report_gaps(distances, pixels, mesh, f"covariates[{name!r}]")
        check_no_data(values[lived_in], f"covariates[{name!r}]")
    return values


def _report_gaps(distances: Floats, pixels: Pixels, mesh: Mesh, label: str) -> None:
    if not distances.any():
        return
    shares, inland = (
        np.bincount(pixels.region, pixels.weight * (distances > reach)) for reach in (0, _RIM)
    )
    if shares.min() > 1 - 1e-9:
        raise ValueError(
            f"{label} has no data in any region, or does not overlap them. Check its CRS and that "
            "of the polygons."
        )
    refused = inland.max() > _MOST_INLAND or shares.mean() > _MOST_FILLED
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    ids = mesh.regions.ids.tolist()
    worst = ", ".join(f"{ids[k]!r} ({100 * shares[k]:.3g}%)" for k in order[:3])
    worst += f" and {len(order) - 3} more" * (len(order) > 3)
    noun = "regions" if len(order) > 1 else "region"
    text = f"{label} has no data for part of the population of {noun} {worst}."
    if refused:
        raise ValueError(
            f"{text} That gap is too large to fill. Fill it yourself, as with "
            'rio.interpolate_na("nearest"), or leave out those regions. If its no-data value is '
            "really data, as it may be after arithmetic, drop it with rio.write_nodata(None)."
        )
    warn(f"{text} The gaps are filled from the nearest pixel.")
