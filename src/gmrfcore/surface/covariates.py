"""The covariates of a lattice model: by region, on the nodes, or on the pixels of rasters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._support.checks import warn
from .._support.extras import require
from .._support.types import Floats
from ..inputs.columns import UsedColumns
from ..inputs.covariates import Covariate, add_columns, read_covariate
from ..lattice import layers as layering
from ..lattice import pixels as cutting
from ..lattice import rasters
from ..lattice.factors import LayerCovariate
from ..lattice.frame import Frame
from ..lattice.kinds import ByRow, Kind
from ..lattice.layers import Layer, Variable
from ..lattice.mesh import Mesh, Raster
from ..lattice.periods import Periods
from ..lattice.weights import normalize
from ..model.field import Layers
from .joint.pixels import pixel_table
from .places import Places

_MOST_PIXELS_AWAY = 3
_Series = dict[str, list[Layer]]  # by name and period
_Found = tuple[Mesh, Floats, Layers, list[LayerCovariate]]  # with the means by region


@dataclass(frozen=True)
class Reading:
    mesh: Mesh  # finer pixels than the population's move a few people to other nodes
    design: dict[str, Floats]  # every covariate by region
    layers: Layers
    covariates: list[Covariate]


def read_covariates(
    kinds: dict[str, Kind], mesh: Mesh, periods: Periods, used: UsedColumns
) -> Reading:
    """The design keeps the order in which they were given."""
    _require_one_population(mesh, periods)
    variables = [
        layering.read_variable(kind, mesh, periods, name)
        for name, kind in kinds.items()
        if not isinstance(kind, ByRow)
    ]
    read = _on_pixels if _rasters(variables) else _on_nodes
    mesh, means, table, found = read(variables, mesh, periods)
    on_layers, spatial = dict(zip(table.given, means, strict=True)), {k.name: k for k in found}
    design, covariates = dict[str, Floats](), list[Covariate]()
    for name, kind in kinds.items():
        if isinstance(kind, ByRow):
            covariates.append(read_covariate(name, kind.values, used))
            add_columns(design, covariates[-1].encode(used))
        else:
            covariates.append(spatial[name])
            add_columns(design, {key: on_layers[key] for key in spatial[name].outputs})
    return Reading(mesh, design, table, covariates)


def read_at_points(
    kinds: dict[str, Kind], places: Places, periods: Periods, used: UsedColumns
) -> tuple[Reading, Reading]:
    """For the points, at which every covariate is a column; and for the map.

    On the map, a covariate that was given by row has its mean.
    """
    by_row: dict[str, Kind] = {k: own for k, own in kinds.items() if isinstance(own, ByRow)}
    rows = read_covariates(by_row, places.mesh, periods, used)
    spatial = {name: own for name, own in kinds.items() if name not in by_row}
    drawn = read_covariates(spatial, *places.map_in(periods), used)
    values = {
        name: _at_points(own, places, periods, name) for name, own in drawn.layers.given.items()
    }
    add_columns(values, rows.design)
    found = dict(zip([*by_row, *spatial], rows.covariates + drawn.covariates, strict=True))
    covariates = [found[name] for name in kinds]
    design = {key: values[key] for own in covariates for key in own.outputs}
    n = len(drawn.mesh.regions.ids)
    means = {key: drawn.design.get(key, np.full(n, own.mean())) for key, own in design.items()}
    return (
        replace(rows, design=design, covariates=covariates),
        replace(drawn, design=means, covariates=covariates),
    )


def _at_points(series: list[Layer], places: Places, periods: Periods, name: str) -> Floats:
    """A point just off a raster's data, as on a coast, takes the nearest pixel."""
    regions, label = places.mesh.regions, f"covariates[{name!r}]"
    xy, (values, gaps) = (
        require("shapely").get_coordinates(regions.shapes),
        np.zeros((2, len(regions.ids))),
    )
    for layer, rows in zip(series, periods.rows(), strict=True):
        values[rows], gaps[rows] = layering.at_points(layer, places.map, xy[rows], rows >= 0)
    for row in regions.ids[~np.isfinite(values) | (gaps > _MOST_PIXELS_AWAY)].tolist():
        raise ValueError(f"{label} has no data at or near the point of row {row!r}. Fill it in.")
    if gaps.any():
        warn(
            f"{label} has no data at the point of row {regions.ids[gaps > 0].tolist()[0]!r}, nor "
            f"at {np.count_nonzero(gaps) - 1:,} more. The nearest pixel is used."
        )
    return values


def _require_one_population(mesh: Mesh, periods: Periods) -> None:
    for rows in periods.rows() if mesh.populations else []:
        if len({id(mesh.populations[key]) for key in mesh.regions.ids[rows].tolist()}) > 1:
            raise ValueError(
                "lattice has a population for each period. Give the model the same time= as "
                "with_population."
            )


def _rasters(variables: list[Variable]) -> list[Raster]:
    found = {id(layer): layer for own in variables for layer in own.layers}
    return [layer for layer in found.values() if isinstance(layer, Raster)]


def _columns(
    variables: list[Variable], lived_in: list[Floats]
) -> tuple[list[LayerCovariate], _Series, list[Floats]]:
    """A factor has a column for each class in which people live, but for the first."""
    covariates, layers, rows = [], _Series(), []
    for variable, values in zip(variables, lived_in, strict=True):
        covariate, series, own = variable.columns(values)
        covariates.append(covariate)
        layers |= zip(covariate.outputs, series, strict=True)
        rows += own
    return covariates, layers, rows


def _on_nodes(variables: list[Variable], mesh: Mesh, periods: Periods) -> _Found:
    weights, inside = periods.stacked(mesh.weights), periods.inside(mesh)
    lived_in = [np.take(np.array(own.layers), weights.indices) for own in variables]
    covariates, layers, _ = _columns(variables, lived_in)
    values = np.nan_to_num(np.reshape(list(layers.values()), (len(layers), weights.shape[1])))
    means = np.reshape([weights @ row for row in values], (len(layers), weights.shape[0]))
    on_pieces = values[:, weights.indices] - np.repeat(means, np.diff(weights.indptr), axis=1)
    return mesh, means, Layers(layers, values[:, inside], on_pieces, {}), covariates


def _on_pixels(variables: list[Variable], mesh: Mesh, periods: Periods) -> _Found:
    pixels = cutting.cut(mesh, cutting.finest(mesh, _rasters(variables)))
    lived_in, period = pixels.lived_in, periods.of_row[pixels.region]
    rows = [
        layering.at_pieces_by_period(own.layers, period, pixels, mesh, own.covariate.name)[lived_in]
        for own in variables
    ]
    covariates, layers, rows = _columns(variables, rows)
    values = np.array(rows)
    del rows
    region, node, weight = pixels.region[lived_in], pixels.node[lived_in], pixels.weight[lived_in]
    weights = normalize(
        sparse.csr_array((weight, (region, node)), mesh.cover.shape), mesh.regions.ids
    )
    piece = np.unique(region * np.int64(mesh.grid.size) + node, return_inverse=True)[1]

    def averages(groups: np.ndarray, rows: Floats) -> Floats:
        totals = np.bincount(groups, weight)
        return np.array([np.bincount(groups, weight * row) for row in rows]) / (totals + 1e-300)

    on_nodes = np.array([_at_nodes(series, periods.meshes(mesh)) for series in layers.values()])
    node = node + mesh.grid.size * period[lived_in]
    used = np.unique(node)
    on_nodes[:, used] = averages(node, values)[:, used]
    means, spreads = averages(region, values), dict(zip(layers, values.std(axis=1), strict=True))
    values -= means[:, region]
    table = pixel_table(piece, weight, values)
    result = Layers(
        layers, on_nodes[:, periods.inside(mesh)], averages(piece, values), spreads, table
    )
    return replace(mesh, weights=weights), means, result, covariates


def _at_nodes(series: list[Layer], meshes: list[Mesh]) -> Floats:
    cells, values = Frame.of_grid(meshes[0].grid, meshes[0].regions.crs), []
    for layer, mesh in zip(series, meshes, strict=True):
        if isinstance(layer, Raster):
            places = layer.window.pixels_at(cells.centres(np.arange(cells.size)), cells.crs)
            layer = rasters.sample(layer, places, mesh.inside.ravel())[0]
        values.append(np.nan_to_num(layer).ravel())  # a class in which nobody lives
    return np.concatenate(values)
