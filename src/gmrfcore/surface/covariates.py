"""The layers of a lattice model: their values where people live, and their means over any rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._support.checks import warn
from .._support.extras import require
from .._support.types import Floats, Ints
from ..lattice import layers as layering
from ..lattice import pixels as cutting
from ..lattice import rasters
from ..lattice.factors import LayerCovariate
from ..lattice.frame import Frame
from ..lattice.kinds import Spatial
from ..lattice.layers import Layer
from ..lattice.mesh import Mesh, Raster
from ..lattice.periods import Periods
from ..lattice.weights import normalize
from ..model.field import Layers
from ..model.splines import SmoothLayer
from .joint.pixels import pixel_table
from .places import Places

_MOST_PIXELS_AWAY = 3


@dataclass(frozen=True)
class Samples:
    """Arrays by sample: a region's part of a pixel (or else of a cell) that has people."""

    mesh: Mesh  # finer pixels than the population's move a few people to other nodes
    periods: Periods
    region: Ints
    node: Ints
    weight: Floats  # its share of the region
    frame: Frame | None  # of the pixels
    pixel: Ints
    covariates: dict[str, LayerCovariate]
    layers: dict[str, list[Layer]]  # by column of the design and by period
    values: dict[str, Floats]

    def smoothed(self, smooth: SmoothLayer) -> "Samples":
        """With the basis functions of a layer in its place."""
        layers, values, name = dict(self.layers), dict(self.values), smooth.name
        bases = {id(own): own for own in layers[name]}
        found = {key: smooth.of_layer(own) for key, own in bases.items()}
        series = [found[id(own)] for own in layers.pop(name)]
        layers |= {key: [own[key] for own in series] for key in smooth.outputs}
        values |= smooth.of_values(values.pop(name))
        covariates = self.covariates | {name: smooth}
        return replace(self, covariates=covariates, layers=layers, values=values)

    def means(self, groups: Ints, chosen: slice = slice(None)) -> Floats:
        """Layers by groups of some samples."""
        weight = self.weight[chosen]
        totals = np.bincount(groups, weight) + 1e-300
        sums = [np.bincount(groups, weight * own[chosen]) for own in self.values.values()]
        return np.reshape(sums, (len(sums), len(totals))) / totals

    def on_map(self) -> Layers:
        """Without the pieces, which only rows need."""
        meshes, size = self.periods.meshes(self.mesh), self.mesh.grid.size
        on_nodes = [_at_nodes(series, meshes) for series in self.layers.values()]
        values = np.reshape(on_nodes, (len(on_nodes), size * len(meshes)))
        spreads = {}
        if self.frame:
            node = self.node + size * self.periods.of_row[self.region]
            used = np.unique(node)
            values[:, used] = self.means(node)[:, used]
            spreads = {name: float(own.std()) for name, own in self.values.items()}
        return Layers(
            self.layers, values[:, self.periods.inside(self.mesh)], values[:, :0], spreads
        )

    def in_pieces(self, layers: Layers, rows: Ints) -> Layers:
        """With the pieces of rows. `rows` has that of each of the first samples."""
        chosen, piece = slice(len(rows)), self._pieces(rows)
        means = self.means(rows, chosen)
        pairs = zip(self.values.items(), means, strict=True)
        centred = replace(self, values={k: own[chosen] - mean[rows] for (k, own), mean in pairs})
        layers = replace(layers, on_pieces=centred.means(piece, chosen))
        if not self.frame:
            return layers
        values = np.array(list(centred.values.values()))
        return replace(layers, pixels=pixel_table(piece, self.weight[chosen], values))

    def _pieces(self, rows: Ints) -> Ints:
        keys = rows * np.int64(self.mesh.grid.size) + self.node[: len(rows)]
        return np.unique(keys, return_inverse=True)[1]


def read_samples(kinds: dict[str, Spatial], mesh: Mesh, periods: Periods, n_rows: int) -> Samples:
    """Those of the first `n_rows` regions come first."""
    _require_one_population(mesh, periods)
    variables = [layering.read_variable(kind, mesh, periods, name) for name, kind in kinds.items()]
    found = {id(k): k for own in variables for k in own.layers if isinstance(k, Raster)}
    if found:
        pixels = cutting.cut(mesh, cutting.finest(mesh, found.values()))
        period, chosen = periods.of_row[pixels.region], np.flatnonzero(pixels.lived_in)
        chosen = chosen[np.argsort(pixels.region[chosen] >= n_rows, kind="stable")]
        lived_in = [
            layering.at_pieces_by_period(own.layers, period, pixels, mesh, name)[chosen]
            for name, own in zip(kinds, variables, strict=True)
        ]
        region, node, weight = pixels.region[chosen], pixels.node[chosen], pixels.weight[chosen]
        mass = sparse.csr_array((weight, (region, node)), mesh.cover.shape)
        mesh = replace(mesh, weights=normalize(mass, mesh.regions.ids))
        frame, pixel = pixels.frame, pixels.pixel[chosen]
    else:
        entries, stacked = mesh.weights.tocoo(), periods.stacked(mesh.weights).indices
        region, node, weight = (
            entries.row.astype(np.intp),
            entries.col.astype(np.intp),
            entries.data,
        )
        lived_in = [np.take(np.array(own.layers), stacked) for own in variables]
        frame, pixel = None, node
    samples = Samples(mesh, periods, region, node, weight, frame, pixel, {}, {}, {})
    for name, variable, values in zip(kinds, variables, lived_in, strict=True):
        # A factor has a column for each class in which people live, but for the first.
        samples.covariates[name], series, columns = variable.columns(values)
        samples.layers.update(zip(samples.covariates[name].outputs, series, strict=True))
        samples.values.update(zip(samples.covariates[name].outputs, columns, strict=True))
    return samples


def at_points(series: list[Layer], places: Places, periods: Periods, name: str) -> Floats:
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
                "with_population, and that lattice's own regions as its rows."
            )


def _at_nodes(series: list[Layer], meshes: list[Mesh]) -> Floats:
    cells, values = Frame.of_grid(meshes[0].grid, meshes[0].regions.crs), []
    for layer, mesh in zip(series, meshes, strict=True):
        if isinstance(layer, Raster):
            places = layer.window.pixels_at(cells.centres(np.arange(cells.size)), cells.crs)
            layer = rasters.sample(layer, places, mesh.inside.ravel())[0]
        values.append(np.nan_to_num(layer).ravel())  # a class in which nobody lives
    return np.concatenate(values)
