"""Cut the regions into pieces at the pixels of a raster, and say how many people each has."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, spatial

from .._support.checks import warn
from .._support.types import Array, Bools, Floats, Ints
from . import rasters
from .frame import Frame, as_given, moved
from .mesh import Mesh, Raster
from .weights import check_people, normalize


@dataclass(frozen=True)
class Pixels:
    """Arrays by piece. A piece is one region's part of a pixel of `frame`, and has one node."""

    frame: Frame
    region: Ints
    pixel: Ints
    node: Ints
    area: Floats  # in pixels
    weight: Floats  # its share of the region's people

    @property
    def lived_in(self) -> Bools:
        """Pieces without people keep a trace of weight, so that means over them are defined."""
        return self.weight > 1e-200

    def where_in(self, frame: Frame) -> Ints:
        """The pixel of another frame that holds each piece's, or -1."""
        return frame.pixels_at(self.frame.centres(self.pixel), self.frame.crs)

    def on_nodes(self, values: Floats, mesh: Mesh) -> sparse.csr_array:
        """Sums by region and node."""
        return sparse.csr_array((values, (self.region, self.node)), mesh.cover.shape)


def finest(mesh: Mesh, layers: Iterable[Raster]) -> Frame:
    """Pixels that are as fine as any raster's, and finer than the cells.

    They nest in the population's, or else in those of the finest layer.
    """
    frames = [raster.window for raster in (*_populations(mesh)[0], *layers)]
    sizes = [math.sqrt(np.prod(frame.sides(mesh.regions.crs))) for frame in frames]
    window = frames[0 if mesh.population else int(np.argmin(sizes))]
    sides = window.sides(mesh.regions.crs)
    parts = max(math.ceil(math.sqrt(np.prod(sides)) / min(sizes) - 0.1), 1)
    parts *= max(math.ceil(2 * sides.max() / parts / mesh.grid.cell_size - 0.1), 1)
    fine = window.split(parts)
    rasters.require_pixels(fine, mesh, "The finest of the rasters")
    return fine


def drawn_regions(mesh: Mesh, frame: Frame) -> Array:
    """The regions' shapes, in units of its pixels."""
    crs = mesh.source_crs or mesh.regions.crs
    return frame.drawn(as_given(mesh.outlines(), mesh.source_crs), crs)


def cut(mesh: Mesh, frame: Frame) -> Pixels:
    """People are where the population raster has them, or else where the weights do."""
    pixels = _by_area(mesh, frame)
    if mesh.population:
        people = _density(pixels, mesh) * pixels.area
        return replace(pixels, weight=_shares(people + 1e-300 * pixels.area, pixels.region))

    # A cell's people are spread over its pieces. One that has none gets a piece at its node.
    weights = mesh.weights.tocoo()
    bare = pixels.on_nodes(pixels.area, mesh)[weights.row, weights.col] == 0
    centres = Frame.of_grid(mesh.grid, mesh.regions.crs).centres(weights.col[bare])
    region, node = np.r_[pixels.region, weights.row[bare]], np.r_[pixels.node, weights.col[bare]]
    pixel = np.r_[pixels.pixel, frame.pixels_at(centres, mesh.regions.crs)]
    area = np.r_[pixels.area, np.full(len(centres), 1e-6)]
    cells = np.unique(region * np.int64(mesh.grid.size) + node, return_inverse=True)[1]
    weight = _shares(area, cells) * mesh.weights[region, node]
    return Pixels(frame, region, pixel, node, area, weight)


def populated(mesh: Mesh, population: Raster) -> Mesh:
    """With the weights and the people of a raster of counts."""
    mesh = mesh.with_raster(population)
    frame = finest(mesh, [])
    pixels = _by_area(mesh, frame)
    people = _density(pixels, mesh) * pixels.area * (population.window.size / frame.size)
    outside = _shares(pixels.area, pixels.region) * (pixels.where_in(population.whole) < 0)
    beyond = np.bincount(pixels.region, outside)
    if not people.any():
        raise ValueError(
            "population has nobody in any region, or does not overlap them. Check its CRS and "
            "that of the polygons."
        )
    mass = pixels.on_nodes(people, mesh)
    weights = normalize(mass, mesh.regions.ids)
    if beyond.max() > 0.05:
        warn(
            f"The raster of population stops short of {np.sum(beyond > 0.05)} of the regions: "
            f"{beyond.max():.0%} of {mesh.regions.ids.tolist()[beyond.argmax()]!r} is beyond its "
            "edge, where nobody is taken to live. Use one that covers the map."
        )
    return replace(mesh, weights=weights, people=mass.sum(axis=1))


def _populations(mesh: Mesh) -> tuple[list[Raster], Ints]:
    """The distinct rasters of people, and each region's place among them."""
    own = [mesh.populations[key] for key in mesh.regions.ids.tolist()] if mesh.populations else []
    distinct = {id(raster): raster for raster in own}
    places = {key: place for place, key in enumerate(distinct)}
    return list(distinct.values()), np.array([places[id(raster)] for raster in own], np.intp)


def _density(pixels: Pixels, mesh: Mesh) -> Floats:
    """People for each pixel of the population."""
    (populations, places), values = _populations(mesh), np.empty(len(pixels.pixel))
    for place, population in enumerate(populations):
        own = np.flatnonzero(places[pixels.region] == place)
        xy = pixels.frame.centres(pixels.pixel[own])
        values[own] = population.values.take(population.window.pixels_at(xy, pixels.frame.crs))
    return check_people(np.nan_to_num(values))


def _shares(values: Floats, groups: Ints) -> Floats:
    return values / np.bincount(groups, values)[groups]


def _by_area(mesh: Mesh, frame: Frame) -> Pixels:
    """A piece takes the region's nearest node to the middle of its pixel."""
    overlap = frame.overlap(drawn_regions(mesh, frame)).tocoo()
    region, pixel = overlap.row.astype(np.intp), overlap.col.astype(np.intp)
    xy = moved(frame.centres(pixel), frame.crs, mesh.regions.crs)
    node = mesh.grid.node_at(xy)
    if len(strays := np.flatnonzero(mesh.cover[region, node] == 0)):
        own, apart = mesh.cover.tocoo(), 2.0 * sum(mesh.grid.shape)
        row, column = np.divmod(own.col, mesh.grid.shape[1])
        tree = spatial.KDTree(np.c_[column + 0.5, row + 0.5, apart * own.row])
        points = np.c_[mesh.grid.to_cells(xy[strays]), apart * region[strays]]
        node[strays] = own.col[tree.query(points)[1]]
    return Pixels(frame, region, pixel, node, overlap.data, _shares(overlap.data, region))
