"""Where a DataArray lies: its two axes, its coordinate system and its grid."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from .._support.extras import require
from .._support.types import CRS, DataArray, Floats
from .description import numbers
from .frame import Frame

# What marks an axis: its name, or one of its CF attributes.
_LONGITUDE = r"lon|long|longitude|degrees?_?e(ast)?"
_ACROSS = rf"x|easting|projection_x_coordinate|grid_longitude|{_LONGITUDE}"
_DOWN = r"y|northing|projection_y_coordinate|grid_latitude|lat|latitude|degrees?_?n(orth)?"
_METRES_IN = {r"m|met(er|re)s?": 1.0, r"km|kilomet(er|re)s?": 1000.0}


def is_labelled(values: object) -> bool:
    """Whether this is a DataArray, without importing xarray."""
    return hasattr(values, "indexes") and hasattr(values, "dims") and hasattr(values, "ndim")


def across_of(array: DataArray) -> Hashable | None:
    """The dimension that runs from west to east."""
    return _find(array, _ACROSS)


def axes_of(values: Any) -> tuple[Hashable, Hashable] | None:
    """The dimensions that run down and across a DataArray, if something places it on a map."""
    if not is_labelled(values):
        return None
    down, across = _find(values, _DOWN), across_of(values)
    if down is None or across is None or down == across:
        return None
    return (down, across) if across in values.indexes or has_crs(values) else None


def has_crs(array: DataArray) -> bool:
    """Whether it names one. Longitude and latitude merely imply one."""
    keys = {key for part in (array, *array.coords.values()) for key in part.attrs}
    return bool(keys & {"crs", "crs_wkt", "spatial_ref", "grid_mapping_name"})


def as_crs(given: object) -> CRS | None:
    """From any way of naming one."""
    return require("pyproj").CRS.from_user_input(given) if given else None


def placed(array: DataArray, name: str) -> tuple[DataArray, Frame]:
    """The array with its rows and columns last and in order, and their grid. Nothing is read."""
    require("rioxarray")
    down, across = axes_of(array) or ("y", "x")
    is_degrees = _find(array, _LONGITUDE) == across
    try:
        crs = as_crs(array.rio.crs or _unlinked_crs(array) or (4326 if is_degrees else None))
    except (ValueError, KeyError, require("pyproj").exceptions.CRSError) as error:
        raise ValueError(f"The CRS of {name} cannot be read: {error!r}") from None
    array, stored = array.transpose(..., down, across), _stored_transform(array)
    if down in array.indexes and across in array.indexes:
        y, x = (array[dim].values * _unit(array[dim], crs) for dim in (down, across))
        x = _in_one_piece(x) if crs and crs.is_geographic else x
        rows, columns = _order(y), _order(x)
        array = array.isel({down: rows, across: columns})
        e, f = _spacing(y[rows], stored and stored[4], down, name)
        a, c = _spacing(x[columns], stored and stored[0], across, name)
        transform: tuple[float, ...] = (a, 0, c, 0, e, f)
    elif all(key in array.coords and array[key].ndim == 2 for key in ("xc", "yc")):
        transform = _of_rotated(array, name)
    else:
        transform = tuple(array.rio.transform())[:6]
    # The stored transform is exact, but slicing leaves it behind.
    if stored and np.allclose(stored, transform, rtol=1e-11, atol=1e-9 * np.abs(stored[:2]).max()):
        transform = stored
    return array, Frame((array.sizes[down], array.sizes[across]), transform, crs)


def _find(array: DataArray, pattern: str) -> Hashable | None:
    for dim in array.dims:
        attributes = array.coords[dim].attrs if dim in array.coords else {}
        words = dim, *(attributes.get(key) for key in ("axis", "standard_name", "units"))
        if any(re.fullmatch(pattern, str(word), re.I) for word in words):
            return dim
    return None


def _unlinked_crs(array: DataArray) -> object:
    """Arithmetic and renaming can leave the CRS in a coordinate that nothing points to."""
    for attributes in (coordinate.attrs for coordinate in array.coords.values()):
        if text := attributes.get("crs_wkt") or attributes.get("spatial_ref"):
            return text
        if "grid_mapping_name" in attributes:
            return require("pyproj").CRS.from_cf(attributes)
    return None


def _stored_transform(array: DataArray) -> tuple[float, ...] | None:
    for coordinate in array.coords.values():
        if len(terms := numbers(coordinate.attrs.get("GeoTransform"))) == 6:
            return tuple(terms[k] for k in (1, 2, 0, 4, 5, 3))
    return None


def _unit(coordinate: DataArray, crs: CRS | None) -> float:
    """That of the coordinate in that of the CRS: CF allows kilometres on a plane in metres."""
    for pattern, metres in _METRES_IN.items():
        if crs and crs.is_projected and re.fullmatch(pattern, str(coordinate.attrs.get("units"))):
            # rioxarray has called the axes of any plane metres.
            return 1 if metres == 1 else metres / crs.axis_info[0].unit_conversion_factor
    return 1


def _in_one_piece(longitudes: Floats) -> Floats:
    """A map across the seam of its longitudes, as from 350 to 10, runs from -10 to 10."""
    rising = np.sort(longitudes)
    gaps = np.diff(rising, append=rising[0] + 360)
    if gaps[-1] <= 0 or gaps.max() < 1.5 * max(gaps[-1], np.median(gaps)):
        return longitudes
    return np.where(longitudes > rising[gaps.argmax()], longitudes - 360, longitudes)


def _order(centres: Floats) -> Any:
    is_monotonic = len(set(np.sign(np.diff(centres)).tolist())) <= 1
    return slice(None) if is_monotonic else np.argsort(centres)


def _spacing(given: Floats, stored: Any, dim: Hashable, name: str) -> tuple[float, float]:
    """The step between pixels, and the edge of the first."""
    centres = given.astype(float)
    if len(centres) < 2 and not (stored and len(centres)):
        raise ValueError(f"{name} has one pixel along {dim!r}, so its size is unknown.")
    step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else stored
    slack = 0.02 * abs(step) + 2e-7 * np.abs(centres).max() * (given.dtype == np.float32)
    if not (step and np.abs(centres - centres[0] - step * np.arange(len(centres))).max() < slack):
        raise ValueError(
            f"The {dim!r} coordinates of {name} are not evenly spaced. Interpolate it to a regular "
            "grid first."
        )
    return float(step), float(centres[0] - step / 2)


def _of_rotated(array: DataArray, name: str) -> tuple[float, ...]:
    """From xc and yc, which rioxarray gives to each pixel of a rotated grid."""
    height, width = array.shape[-2:]
    rows, columns = (np.unique(np.linspace(0, n - 1, 9).astype(int)) for n in (height, width))
    places = np.array([(column + 0.5, row + 0.5, 1) for row in rows for column in columns])
    xy = np.transpose([array[key][rows, columns].values.ravel() for key in ("xc", "yc")])
    matrix, _, rank, _ = np.linalg.lstsq(places, xy)
    if rank < 3 or not np.abs(places @ matrix - xy).max() < 0.02 * np.abs(matrix[:2]).max():
        raise ValueError(
            f"The coordinates xc and yc of {name} are not evenly spaced. Interpolate it to a "
            "regular grid first."
        )
    return tuple(matrix.T.ravel().tolist())
