"""The covariates of a lattice model: by region, on the nodes, or on the pixels of rasters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._support.types import Covariates, Floats
from ..inputs.columns import UsedColumns
from ..inputs.covariates import Covariate, add_columns, read_covariate
from ..lattice import layers as layering
from ..lattice import pixels as cutting
from ..lattice import rasters
from ..lattice.frame import Frame
from ..lattice.layers import Layer
from ..lattice.mesh import Mesh, Raster
from ..lattice.periods import Periods
from ..lattice.weights import normalize
from ..model.field import Layers
from .joint.pixels import pixel_table

_Series = dict[str, list[Layer]]  # by name and period


@dataclass(frozen=True)
class Reading:
    mesh: Mesh  # finer pixels than the population's move a few people to other nodes
    design: dict[str, Floats]  # every covariate by region
    layers: Layers
    covariates: list[Covariate]  # those that are not layers


def read_covariates(
    covariates: Covariates | None, mesh: Mesh, periods: Periods, used: UsedColumns
) -> Reading:
    """The design keeps the order in which they were given."""
    given, spatial = layering.split_covariates(covariates, mesh)
    layers = {name: layering.read_layers(given[name], mesh, periods, name) for name in spatial}
    mesh, means, table = (_on_pixels if _rasters(layers) else _on_nodes)(layers, mesh, periods)
    by_row = {name: read_covariate(name, given[name], used) for name in given if name not in layers}
    design: dict[str, Floats] = {}
    on_layers = dict(zip(layers, means, strict=True))
    for name in given:
        add_columns(
            design, {name: on_layers[name]} if name in layers else by_row[name].encode(used)
        )
    return Reading(mesh, design, table, list(by_row.values()))


def _rasters(layers: _Series) -> list[Raster]:
    found = {id(layer): layer for series in layers.values() for layer in series}
    return [layer for layer in found.values() if isinstance(layer, Raster)]


def _on_nodes(layers: _Series, mesh: Mesh, periods: Periods) -> tuple[Mesh, Floats, Layers]:
    weights, inside = periods.stacked(mesh.weights), periods.inside(mesh)
    values = np.reshape(list(layers.values()), (len(layers), weights.shape[1]))
    means = np.reshape([weights @ row for row in values], (len(layers), weights.shape[0]))
    on_pieces = values[:, weights.indices] - np.repeat(means, np.diff(weights.indptr), axis=1)
    return mesh, means, Layers(layers, values[:, inside], on_pieces, {})


def _on_pixels(layers: _Series, mesh: Mesh, periods: Periods) -> tuple[Mesh, Floats, Layers]:
    pixels = cutting.cut(mesh, cutting.finest(mesh, _rasters(layers)))
    lived_in, period = pixels.weight > 1e-200, periods.of_row[pixels.region]
    values = np.array(
        [
            layering.at_pieces_by_period(series, period, pixels, mesh, name)[lived_in]
            for name, series in layers.items()
        ]
    )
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
    return replace(mesh, weights=weights), means, result


def _at_nodes(series: list[Layer], meshes: list[Mesh]) -> Floats:
    cells, values = Frame.of_grid(meshes[0].grid, meshes[0].regions.crs), []
    for layer, mesh in zip(series, meshes, strict=True):
        if isinstance(layer, Raster):
            places = layer.window.pixels_at(cells.centres(np.arange(cells.size)), cells.crs)
            layer = rasters.sample(layer, places, mesh.inside.ravel())[0]
        values.append(layer.ravel())
    return np.concatenate(values)
