"""Read users' polygons: check them, repair them, and project longitude and latitude."""

from dataclasses import dataclass, replace

import numpy as np

from ._support import checks
from ._support.checks import warn
from ._support.extras import require
from ._support.types import CRS, Array, Polygons
from .inputs import matching


@dataclass(frozen=True)
class Regions:
    """Valid polygons, their labels and their coordinate system (a pyproj.CRS, or None)."""

    shapes: Array
    ids: Array
    crs: CRS | None
    origin: matching.Origin = "given"  # of the labels

    @property
    def rows(self) -> matching.Rows:
        return matching.Rows(self.ids, self.origin)


def read_polygons(polygons: Polygons) -> Regions:
    """Read a GeoDataFrame, a GeoSeries or a sequence of shapely shapes."""
    shapely = require("shapely")
    origin: matching.Origin = "given" if checks.is_pandas(polygons) else "positions"
    if checks.is_pandas(polygons):
        try:
            ids = matching.distinct(polygons.index, "The index of polygons")
        except ValueError as error:
            raise ValueError(f"{error} reset_index(drop=True) numbers the rows.") from None
        polygons = getattr(polygons, "geometry", polygons)
    elif isinstance(polygons, str | dict) or not hasattr(polygons, "__len__"):
        raise TypeError(
            "polygons must be a GeoDataFrame, a GeoSeries or a list of shapely shapes; got "
            f"{type(polygons).__name__}. Read a file with geopandas.read_file first."
        )
    else:
        ids = matching.distinct(range(len(polygons)), "polygons")
    if not len(ids):
        raise ValueError("polygons is empty: give at least one region.")
    shapes = np.empty(len(ids), object)
    for row, (label, shape) in enumerate(zip(ids.tolist(), polygons, strict=True)):
        if shape is not None and not isinstance(shape, shapely.Geometry):
            raise TypeError(f"polygons holds a {type(shape).__name__} for region {label!r}.")
        if not np.isfinite(shapely.get_coordinates(shape)).all():
            raise ValueError(f"The polygon of region {label!r} has a NaN or infinite coordinate.")
        shapes[row] = shape
    crs = getattr(polygons, "crs", None)
    if in_degrees(shapes, crs):
        shapes = _unwrapped(shapes)
    return Regions(repair(shapes, ids), ids, crs, origin)


def in_degrees(shapes: Array, crs: CRS | None) -> bool:
    """Whether the CRS says longitude and latitude, and the coordinates agree."""
    coordinates = require("shapely").get_coordinates
    return crs is not None and crs.is_geographic and within_degrees(coordinates(shapes))


def _unwrapped(shapes: Array) -> Array:
    """A ring that jumps across the 180th meridian goes the short way, and so on past 180."""
    shapely, shapes = require("shapely"), shapes.copy()
    west, _, east, _ = shapely.bounds(shapes).T
    for row in np.flatnonzero(east - west > 270):
        rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shapes[row])))
        jumps = [np.diff(shapely.get_coordinates(ring)[:, 0]) for ring in rings]
        # A full turn is the edge of the world, and a ring that crosses once goes round a pole.
        crossings = [np.sign(jump[(abs(jump) > 270) & (abs(jump) < 359.999)]) for jump in jumps]
        if any(len(signs) and not signs.sum() for signs in crossings):
            middle = (west[row] + east[row]) / 2
            shapes[row] = shapely.transform(
                shapes[row], lambda xy, middle=middle: xy + [360, 0] * (xy[:, :1] < middle)
            )
    return shapes


def repair(shapes: Array, ids: Array) -> Array:
    """Valid (multi)polygons, without the stray lines and points that some files hold."""
    shapely = require("shapely")
    shapes = shapely.force_2d(shapes)
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    for row in np.flatnonzero(shapely.get_type_id(shapes) == 7):  # geometry collections
        parts = shapely.get_parts(shapely.get_parts(shapes[row]))
        shapes[row] = shapely.union_all(parts[shapely.area(parts) > 0])
    empty = ~(shapely.area(shapes) > 0)
    if empty.any():
        raise ValueError(
            f"The polygon of region {ids[empty].tolist()[0]!r} is empty or has no area. Give it "
            "an outline (buffer a point), or drop it and its counts."
        )
    return shapes


def planar(regions: Regions) -> Regions:
    """Project longitude and latitude to metres, on an equal-area plane centred on the regions."""
    shapely = require("shapely")
    if regions.crs is None:
        _warn_of_degrees(regions)
        return regions
    if not regions.crs.is_geographic:
        return regions
    _refuse_false_degrees(shapely.get_coordinates(regions.shapes), "polygons")
    # The centroid of a region with parts on both sides of the 180th meridian is on the far side.
    west, _, east, _ = shapely.bounds(regions.shapes).T
    shapes = regions.shapes.copy()
    for row in np.flatnonzero(east - west > 180):
        shapes[row] = max(shapely.get_parts(shapes[row]), key=shapely.area)
    longitude, latitude = np.radians(shapely.get_coordinates(shapely.centroid(shapes))).T
    # The mean direction on the sphere, which is also right across the 180th meridian.
    mean = np.mean(np.cos(latitude) * np.exp(1j * longitude))
    centre = np.degrees([np.angle(mean), np.arctan2(np.sin(latitude).mean(), abs(mean))])
    crs = require("pyproj").CRS.from_dict(
        {"proj": "laea", "lon_0": centre[0].round(2), "lat_0": centre[1].round(2), "datum": "WGS84"}
    )
    return reproject(regions, crs)


def reproject(regions: Regions, crs: CRS | None, others: Array | None = None) -> Regions:
    """The regions in another coordinate system. Without one on both sides, nothing moves.

    No edge strays from its true course by more than a hundredth of a typical region's width: of
    the regions themselves, or of `others` that are in that system already.
    """
    if crs is None or regions.crs is None or regions.crs == crs:
        return regions
    shapely, source = require("shapely"), regions.crs

    def move(xy: Array) -> Array:
        return transform_points(xy, source, crs, "polygons")

    # An edge is straight in its own system and curved in another, so long ones are cut up.
    shapes = shapely.transform(regions.shapes, move)
    rings = shapely.get_rings(shapely.get_parts(regions.shapes))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    start, end = xy[:-1][np.diff(ring) == 0], xy[1:][np.diff(ring) == 0]
    lengths = np.hypot(*(end - start).T)
    longest = np.argsort(lengths)[-1000:]
    start, end, lengths = start[longest], end[longest], lengths[longest]
    sags = np.hypot(*(move((start + end) / 2) - (move(start) + move(end)) / 2).T)
    width = np.sqrt(np.median(shapely.area(shapes if others is None else others)))
    if sags.max() > 0.01 * width:
        worst = sags.argmax()
        # The sag falls as the square of the length.
        step = lengths[worst] * max(np.sqrt(1e-5 * width / sags[worst]), 1 / 500)
        shapes = shapely.transform(shapely.segmentize(regions.shapes, step), move)
    return replace(regions, shapes=repair(shapes, regions.ids), crs=crs)


def degrees_of(crs: CRS) -> CRS:
    """The longitude and latitude that go with a plane. Its own may be in grads, or from Paris."""
    own = crs.geodetic_crs
    is_usual = own and own.prime_meridian and not own.prime_meridian.longitude
    if own and is_usual and np.isclose(own.axis_info[0].unit_conversion_factor, np.pi / 180):
        return own
    return require("pyproj").CRS.from_epsg(4326)


def areal_scale(x: Array, y: Array, crs: CRS) -> Array:
    """Area on the map over area on the ground, at these points. It is NaN off the globe."""
    pyproj, unit = require("pyproj"), crs.axis_info[0].unit_conversion_factor
    inverse = pyproj.Transformer.from_crs(crs, degrees_of(crs), always_xy=True)
    step = 100 / unit
    points = []
    for dx, dy in ((0, 0), (step, 0), (0, step)):
        longitude, latitude = np.radians(inverse.transform(x + dx, y + dy))
        with np.errstate(invalid="ignore"):
            east = np.cos(latitude) * np.exp(1j * longitude)
            points.append(np.stack([east.real, east.imag, np.sin(latitude)], axis=-1))
    ground = np.linalg.norm(np.cross(points[1] - points[0], points[2] - points[0]), axis=-1)
    radius = crs.ellipsoid.semi_major_metre if crs.ellipsoid else 6.371e6
    return 100**2 / (radius**2 * np.where(ground > 0, ground, np.nan))


def transform_points(xy: Array, source: CRS | None, target: CRS | None, name: str) -> Array:
    """Rows of (x, y), moved from one coordinate system to another."""
    if source is None or target is None or source == target:
        return xy
    if source.is_geographic:
        _refuse_false_degrees(xy, name)
    transformer = require("pyproj").Transformer.from_crs(source, target, always_xy=True)
    moved = np.column_stack(transformer.transform(xy[:, 0], xy[:, 1]))
    if not np.isfinite(moved).all():
        raise ValueError(f"{name} reaches too far round the globe for one plane; project it first.")
    return moved


def within_degrees(xy: Array) -> bool:
    """Whether rows of (x, y) could be longitude and latitude."""
    return bool((np.abs(xy) <= [360.001, 90.001]).all())


def _refuse_false_degrees(xy: Array, name: str) -> None:
    if not within_degrees(xy):
        x, y = np.abs(xy).max(axis=0)
        raise ValueError(
            f"The CRS of {name} says longitude and latitude, but the coordinates reach "
            f"({x:g}, {y:g}), which are not degrees. GeoJSON readers assume degrees. If the "
            f"numbers are planar, pass {name}.set_crs(None, allow_override=True), or set the "
            "true CRS. If latitude comes first, swap the two."
        )


def _warn_of_degrees(regions: Regions) -> None:
    xy = require("shapely").get_coordinates(regions.shapes)
    # Drawings start near the origin or use round numbers; outlines in degrees do neither.
    if within_degrees(xy) and np.abs(xy[:, 1]).min() > 15 and (xy * 100 % 1 > 1e-6).mean() > 0.9:
        warn(
            "polygons has no CRS, so it is taken as planar, but its coordinates look like "
            "longitude and latitude. If they are, pass polygons.set_crs(4326)."
        )
