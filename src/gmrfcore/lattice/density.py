"""From people per unit of area to people in each pixel."""

import re

import numpy as np
from scipy import ndimage

from .._support.checks import warn
from .._support.types import Floats
from .description import Description
from .frame import Frame, moved

_LENGTHS = {r"km|kilomet(?:er|re)s?": 1000.0, r"mi|miles?": 1609.344, r"m|met(?:er|re)s?": 1.0}
# Units of area, as patterns, in square metres.
_AREAS = {
    rf"(?:per|/) ?(?:(?:square|sq) ?(?:{unit})|(?:{unit}) ?(?:2|squared|sq))\b|\b(?:{unit}) ?-2": m
    ** 2
    for unit, m in _LENGTHS.items()
} | {r"(?:per|/) ?(?:ha|hectares?)\b|\bha ?-1": 1e4, r"(?:per|/) ?acres?\b": 4046.8564224}
_KNOTS = 129  # along each side; the area of a pixel is smooth in its place


def as_counts(values: Floats, frame: Frame, description: Description) -> Floats:
    """The people in each pixel, whether the units are those or a density."""
    text = description.units.lower().translate(str.maketrans("²¹⁻_.", "21-  ", "^*{}()"))
    text = " ".join(text.split())
    area = next((area for pattern, area in _AREAS.items() if re.search(pattern, text)), None)
    if area is None:
        if re.search("densit", text or description.title, re.I):
            warn(
                "population is called a density, but has no unit of area, so it is read as the "
                "people in each pixel. Give a DataArray the attribute units='people per km2', or "
                "units='people' if that is right."
            )
        return values
    if frame.crs is None:
        raise ValueError(
            f"population is a density ({description.units}), but the map has no CRS to measure "
            "areas by. Give it one, or pass the people in each pixel."
        )
    if not description.is_from_file:
        warn(
            f"population has the units {description.units!r}, so this density is multiplied by "
            "each pixel's area. If you have done that already, set its units to 'people'."
        )
    return values * (_ground_areas(frame) / area)


def _ground_areas(frame: Frame) -> Floats:
    """Of each pixel, in square metres on the ellipsoid."""
    rows, columns = (np.linspace(0.5, n - 0.5, min(n, _KNOTS)) for n in frame.shape)
    places, step = np.stack(np.meshgrid(columns, rows), -1).reshape(-1, 2), 0.01
    east, west, south, north = (
        _in_space(frame, places + step / 2 * np.array(way))
        for way in ((1, 0), (-1, 0), (0, 1), (0, -1))
    )
    areas = np.linalg.norm(np.cross(east - west, south - north), axis=1) / step**2
    areas = np.nan_to_num(areas, nan=np.nanmedian(areas)).reshape(len(rows), len(columns))
    return ndimage.zoom(areas, np.divide(frame.shape, areas.shape), order=1, mode="nearest")


def _in_space(frame: Frame, places: Floats) -> Floats:
    """Rows of (column, row) as points in metres from the centre of the Earth."""
    assert frame.crs is not None
    globe = frame.crs.geodetic_crs
    if globe is None or globe.ellipsoid is None:  # a local plane
        xy = frame.coordinates(places) * frame.crs.axis_info[0].unit_conversion_factor
        return np.c_[xy, np.zeros(len(xy))]
    angles = moved(frame.coordinates(places), frame.crs, globe)
    longitude, latitude = angles.T * globe.axis_info[0].unit_conversion_factor
    a, b = globe.ellipsoid.semi_major_metre, globe.ellipsoid.semi_minor_metre
    across, up = a * np.cos(latitude), b * np.sin(latitude)
    points = np.c_[a * across * np.cos(longitude), a * across * np.sin(longitude), b * up]
    return points / np.hypot(across, up)[:, None]
