"""Covariates that vary within the regions, and their values at the pieces."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np

from .._support import checks
from .._support.checks import warn
from .._support.types import Covariates, DataArray, Dataset, Floats, Ints
from ..inputs.columns import Column
from ..inputs.covariates import Covariate, named_columns
from ..inputs.marks import check_no_data
from . import rasters
from .arrays import is_on_lattice, is_one_layer, on_grid
from .mesh import Mesh, Raster
from .periods import Periods
from .pixels import Pixels
from .series import by_period, is_series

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
    covariates: list[Covariate]  # those with a value for each region, and what they read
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


def split_covariates(
    covariates: Covariates | None, mesh: Mesh
) -> tuple[dict[str, object], list[str]]:
    """All of them by name, and the names of those that do not have one value a region."""
    if isinstance(covariates, str | os.PathLike):
        covariates = {Path(covariates).stem: covariates}
    elif is_one_layer(covariates, mesh):
        covariates = {Path(str(getattr(covariates, "name", None) or "x0")).stem: covariates}
    elif hasattr(covariates, "data_vars"):  # a Dataset, in which the CRS may be a variable
        covariates = _variables(cast(Dataset, covariates))
    columns = named_columns(covariates)
    spatial = [
        name
        for name, values in columns.items()
        if rasters.is_raster(values) or is_series(values) or np.ndim(values) > 1
    ]
    return columns, spatial


def _variables(dataset: Dataset) -> dict[str, DataArray]:
    scalars = [key for key, values in dataset.items() if not values.ndim]
    return {str(key): values for key, values in dataset.set_coords(scalars).items()}


def read_layer(values: object, mesh: Mesh, name: str) -> Layer:
    """An array on the lattice must be finite at the nodes inside."""
    label = f"covariates[{name!r}]"
    by_period(values, None, label)
    if rasters.is_raster(values) and not is_on_lattice(values, mesh):
        return rasters.read_raster(values, mesh, label)
    array = on_grid(values, mesh, label)
    if array.shape != mesh.grid.shape:
        raise ValueError(f"{label} has shape {array.shape}, but the lattice {mesh.grid.shape}.")
    checks.finite(np.where(mesh.inside, array, 0), label)
    check_no_data(array[mesh.inside], label)
    return array


def read_layers(values: object, mesh: Mesh, periods: Periods, name: str) -> list[Layer]:
    """One for each period. Without a time axis they are the same object."""
    series = by_period(values, periods.times, f"covariates[{name!r}]")
    if series is None:
        return [read_layer(values, mesh, name)] * periods.n
    pairs = zip(series, periods.meshes(mesh), strict=True)
    return [read_layer(part, own, name) for part, own in pairs]


def rasters_of(layers: Mapping[str, Layer]) -> list[Raster]:
    """Those that have pixels of their own."""
    return [layer for layer in layers.values() if isinstance(layer, Raster)]


def at_pieces(layer: Layer, pixels: Pixels, mesh: Mesh, name: str | None = None) -> Floats:
    """Gaps where people live are filled. With a `name` they are also reported, or refused."""
    return at_pieces_by_period([layer], np.zeros(len(pixels.node), np.intp), pixels, mesh, name)


def at_pieces_by_period(
    layers: list[Layer], period: Ints, pixels: Pixels, mesh: Mesh, name: str | None
) -> Floats:
    """The same, where each piece reads the layer of its period."""
    (values, distances), lived_in = np.zeros((2, len(period))), pixels.weight > 1e-200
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
            'rio.interpolate_na("nearest"), or leave out those regions.'
        )
    warn(f"{text} The gaps are filled from the nearest pixel.")
