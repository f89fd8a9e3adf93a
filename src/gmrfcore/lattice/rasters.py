"""Read the part of a user's raster that lies over a lattice."""

import numpy as np
from scipy import ndimage

from .._support.memory import require_memory
from .._support.types import Array, Bools, Floats, Ints, RasterLike
from .bands import Band, open_raster
from .description import Description, as_numbers
from .frame import Frame
from .mesh import Mesh, Raster

MOST_PIXELS = 20_000_000  # under the regions
_MOST_IN_WINDOW = 10 * MOST_PIXELS
_COARSEN = "Resample it to larger pixels first, summing people and averaging covariates."


def read_window(band: Band, mesh: Mesh, name: str) -> tuple[Frame, Floats, Description]:
    """The pixels over a lattice, and their stored values. Beyond the edges they are NaN."""
    window = window_over(band.frame, mesh, name)
    parts = [(part, *band.read(own)) for own, part in band.frame.spans(window)]
    kind, description = parts[0][1].dtype.kind, parts[0][2]
    if kind in "cmM":
        raise TypeError(f"{name} must hold real numbers, and not complex ones or dates.")
    stored: Array = np.full(window.shape, np.nan, float if kind in "biuf" else object)
    with np.errstate(invalid="ignore"):  # a signalling NaN
        for part, values, _ in parts:
            stored[part] = values
            stored[part][np.ma.getmask(values)] = np.nan
    values, description = as_numbers(stored, description, name)
    values[np.isinf(values)] = np.nan
    return window, values, description


def compact(values: Floats) -> Floats:
    """In single precision, if that loses nothing."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values, equal_nan=True) else values


def read_frame(values: RasterLike, name: str) -> Frame:
    """The grid alone, so any number of bands and variables will do."""
    frames = [band.frame for stack in open_raster(values, name) for band in stack.bands[:1]]
    if not frames or any(frame != frames[0] for frame in frames):
        raise ValueError(f"{name} must have one grid. Choose one of its variables.")
    return frames[0]


def window_over(frame: Frame, mesh: Mesh, name: str) -> Frame:
    """The pixels over a lattice, if there are some and not too many."""
    if frame.crs is None and mesh.regions.crs is not None:
        raise ValueError(
            f"{name} has no CRS, so it cannot be placed on the map. Give it one, as with "
            "rioxarray.open_rasterio(path).rio.write_crs(4326)."
        )
    if frame.crs is not None and mesh.regions.crs is None:
        raise ValueError(
            f"{name} has a CRS ({frame.crs.name}), but the lattice has none. Make it from polygons "
            "with one, as with polygons.set_crs(4326)."
        )
    window = frame.over(mesh.grid, mesh.regions.crs)
    if window is None or not frame.spans(window):
        corners = frame.coordinates(np.array([[0, 0], frame.shape[::-1]])).ravel()
        raise ValueError(
            f"{name} does not overlap the map: its corners are at ({corners[0]:g}, {corners[1]:g}) "
            f"and ({corners[2]:g}, {corners[3]:g}). Check its CRS and that of the polygons, and "
            "that x or longitude comes first."
        )
    require_pixels(window, mesh, name)
    return window


def require_pixels(window: Frame, mesh: Mesh, name: str) -> None:
    """Refuse pixels that are too many, before any is read."""
    area = max(mesh.inside.sum(), mesh.cover.sum()) * mesh.grid.cell_size**2
    # A pixel that spans much of the globe has no size on the lattice's plane.
    pixel_area = np.fmax(np.prod(window.sides(mesh.regions.crs)), 1e-200)
    n_pixels = min(area / pixel_area, window.size * len(mesh.regions.ids))
    if n_pixels > MOST_PIXELS or window.size > _MOST_IN_WINDOW:
        raise ValueError(
            f"{name} is too large: it has about {n_pixels:,.0f} pixels under the regions and "
            f"{window.size:,} over the lattice, and the limits are {MOST_PIXELS:,} and "
            f"{_MOST_IN_WINDOW:,}. {_COARSEN}"
        )
    what = f"{name}, with {n_pixels:,.0f} pixels under the regions,"
    require_memory(400 * n_pixels + 40.0 * window.size, what, _COARSEN)


def sample(raster: Raster, pixels: Ints, needed: Bools) -> tuple[Floats, Floats]:
    """The values of these pixels, or where needed of the nearest with data; and how far that is."""
    values = np.where(pixels < 0, np.nan, raster.values.take(pixels).astype(float))
    distances = np.zeros(len(pixels))
    gaps = np.flatnonzero(np.isnan(values) & needed)
    if len(gaps) and np.isnan(raster.values).all():
        distances[gaps] = np.inf
    elif len(gaps):
        nearest = ndimage.distance_transform_edt(
            np.isnan(raster.values), return_distances=False, return_indices=True
        )
        own = np.divmod(pixels[gaps].clip(0), raster.values.shape[1])
        found = nearest[:, *own]
        values[gaps], distances[gaps] = raster.values[*found], np.hypot(*(found - own))
    return values, distances
