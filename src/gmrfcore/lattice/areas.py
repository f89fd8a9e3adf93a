"""Other polygons on a lattice, and the parts of its own regions that those leave."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .. import geometry
from .._support.extras import require
from .._support.types import Array, Floats
from . import weights as weighting
from .mesh import Mesh
from .pixels import populated
from .points import source_of

_MOST_OFF = 0.01  # of a polygon, that may lie beyond the lattice
SLIVER = 0.02  # of a region; outlines from two sources differ by about as much


def holds_polygons(values: Any) -> bool:
    """Whether the first geometry is not a point."""
    first = next(filter(None, (getattr(own, "geom_type", "") for own in _shapes(values))), "Point")
    return "Polygon" in first or first == "GeometryCollection"


def _shapes(values: Any) -> Any:
    return getattr(values, "geometry", values)


def read_areas(polygons: Any, ids: Array, mesh: Mesh, name: str) -> Mesh:
    """A region for each row. The lattice's population weighs it."""
    shapely, crs = require("shapely"), source_of(polygons, mesh, name)
    shapes = np.array(list(_shapes(polygons)), object)
    for label in ids[shapely.get_dimensions(shapes) == 0].tolist():
        raise ValueError(f"Row {label!r} of {name} is a point among polygons. Make two Sources.")
    keys = [b"" if own is None else own for own in shapely.to_wkb(shapes)]
    _, firsts, codes = np.unique(np.array(keys, object), return_index=True, return_inverse=True)
    table = require("pandas").Index(ids[firsts], tupleize_cols=False)
    given = geometry.read_polygons(require("geopandas").GeoSeries(shapes[firsts], table, crs))
    regions = geometry.reproject(given, mesh.regions.crs)
    box = shapely.box(*mesh.grid.bounds)
    beyond, shapes = np.flatnonzero(~shapely.covered_by(regions.shapes, box)), regions.shapes.copy()
    shapes[beyond] = shapely.intersection(shapes[beyond], box)
    is_off = shapely.area(shapes) < (1 - _MOST_OFF) * shapely.area(regions.shapes)
    for label in ids[is_off[codes]].tolist():
        raise ValueError(
            f"Row {label!r} of {name} reaches off the lattice. Check its CRS, and that x or "
            "longitude comes first; or make the lattice from polygons that hold it."
        )
    own = _on_lattice(geometry.repair(shapes, regions.ids), regions.ids, mesh)
    if len({id(raster) for raster in mesh.populations.values()}) > 1:
        raise ValueError(f"The lattice has a population for each period, so {name} takes its ids.")
    if mesh.population:
        own = populated(own, mesh.population)
    elif mesh.people is not None:
        weighting.normalize(own.cover.multiply(_density(mesh)).tocsr(), own.regions.ids)
    return own.take(codes, ids)


def remainder(mesh: Mesh, rows: Mesh) -> tuple[Mesh | None, Floats]:
    """What those leave of each region, unless it is a sliver of their cells; and its share."""
    shapely, whole = require("shapely"), mesh.outlines().shapes
    covered = np.array(list(dict.fromkeys(rows.regions.shapes)))
    shapes, (region, row) = whole.copy(), shapely.STRtree(covered).query(whole, "intersects")
    for k in np.unique(region):
        shapes[k] = shapely.difference(whole[k], shapely.union_all(covered[row[region == k]]))
    shares = shapely.area(shapes) / shapely.area(whole)
    if not len(left := np.flatnonzero(shares > 1e-6)):
        return None, np.zeros(0)
    ids = mesh.regions.ids[left]
    own = _on_lattice(geometry.repair(shapes[left], ids), ids, mesh).with_raster(mesh.population)
    kept = np.flatnonzero((shares[left] > SLIVER) | (own.cover @ ~rows.inside.ravel() > 0))
    return own.take(kept, ids[kept]) if len(kept) else None, shares[left[kept]]


def joined(parts: list[Mesh]) -> Mesh:
    """Their regions, one after another."""
    first, people = parts[0], [own.people for own in parts if own.people is not None]
    shapes = np.concatenate([own.regions.shapes for own in parts])
    ids = np.concatenate([own.regions.ids.astype(object) for own in parts])
    return replace(
        first,
        regions=geometry.Regions(shapes, ids, first.regions.crs),
        cover=sparse.vstack([own.cover for own in parts], "csr"),
        weights=sparse.vstack([own.weights for own in parts], "csr"),
        people=np.concatenate(people) if people else None,
        populations={key: raster for own in parts for key, raster in own.populations.items()},
    )


def _density(mesh: Mesh) -> Floats:
    """The people of each cell, were all of it like its part of the regions."""
    return (mesh.people @ mesh.weights) / np.maximum(mesh.cover.sum(axis=0), 1e-300)


def _on_lattice(shapes: Array, ids: Array, mesh: Mesh) -> Mesh:
    """Weighted by the people of each cell, or by area where there are none."""
    regions, cover = geometry.Regions(shapes, ids, mesh.regions.crs), mesh.grid.overlap(shapes)
    if mesh.people is None:
        mass, people = weighting.true_areas(cover, mesh.grid, regions), None
    else:
        mass = cover.multiply(_density(mesh)).tocsr()
        people = mass.sum(axis=1)
        mass += sparse.diags_array(1.0 * (people == 0)) @ cover
    shares = weighting.normalize(mass, ids)
    return replace(
        mesh, regions=regions, cover=cover, weights=shares, people=people, populations={}
    )
