"""Maps as xarray Datasets, georeferenced by the CF conventions, so that GDAL places them."""

from collections.abc import Mapping

import numpy as np

from .._support.extras import require
from .._support.types import CRS, Dataset, Floats
from ..lattice.frame import Frame

# A raster is given back whole up to this size. Of a larger one, only the window over the map is.
_MOST_WHOLE = 10_000_000


def dataset(frame: Frame, layers: Mapping[str, tuple[Floats, dict[str, str]]]) -> Dataset:
    """From arrays of the frame's shape, and their attributes."""
    a, b, c, d, e, f = frame.transform
    coords: dict[str, tuple[object, ...]] = {}
    if b == d == 0:
        for name, n, step, edge in zip("yx", frame.shape, (e, a), (f, c), strict=True):
            coords[name] = name, edge + step * (np.arange(n) + 0.5), _axis(name, frame.crs)
    else:  # as rioxarray has a rotated grid; unlike the transform, these follow a crop
        xy = frame.centres(np.arange(frame.size)).T.reshape(2, *frame.shape)
        coords = {"xc": (("y", "x"), xy[0]), "yc": (("y", "x"), xy[1])}
    placed, mapping = {}, {} if frame.crs is None else frame.crs.to_cf()
    transform = {"GeoTransform": " ".join(map(repr, map(float, (c, a, b, f, d, e))))}
    # GDAL turns the rows of a netCDF file north-up, but may then apply the transform as it is. So
    # a grid with the south first goes by its coordinates alone, if they are enough.
    if b or d or min(frame.shape) == 1 or (mapping and e < 0):
        mapping |= transform
    if mapping:
        coords["spatial_ref"], placed = ((), 0, mapping), {"grid_mapping": "spatial_ref"}
    variables = {k: (("y", "x"), values, attrs | placed) for k, (values, attrs) in layers.items()}
    return require("xarray").Dataset(variables, coords)


def raster_dataset(
    whole: Frame, window: Frame, maps: Mapping[str, Floats], meanings: Mapping[str, str]
) -> Dataset:
    """Maps on a window, put back in their raster. rioxarray takes `long_name` for a band's."""
    require("rioxarray")
    frame, layers = whole if whole.size <= max(_MOST_WHOLE, window.size) else window, {}
    for name, values in maps.items():
        full = np.full(frame.shape, np.nan, np.float32)
        for own, part in frame.spans(window):
            full[own] = values[part]
        layers[name] = full, {"long_name": name, "description": meanings[name]}
    result = dataset(frame, layers)
    for variable in result.data_vars.values():
        variable.rio.write_nodata(np.nan, inplace=True)
        if "grid_mapping" in variable.attrs:
            variable.encoding["grid_mapping"] = variable.attrs.pop("grid_mapping")
    return result


def _axis(name: str, crs: CRS | None) -> dict[str, str]:
    if crs is not None and crs.is_geographic:
        word, way = ("longitude", "east") if name == "x" else ("latitude", "north")
        return {"axis": name.upper(), "standard_name": word, "units": f"degrees_{way}"}
    attributes = {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"}
    return attributes | ({} if crs is None else {"units": _units(crs)})


def _units(crs: CRS) -> str:
    """Of the axes, as UDUNITS spells them."""
    axis = crs.axis_info[0]
    known = {"metre": "m", "kilometre": "km", "foot": "foot", "US survey foot": "US_survey_foot"}
    return known.get(axis.unit_name, f"{axis.unit_conversion_factor:.12g} m")
