"""The grid of a raster: any affine map from its pixels to any coordinate system."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .. import geometry
from .._support.extras import require
from .._support.types import CRS, Array, Floats, Ints
from .grid import Grid


@dataclass(frozen=True)
class Frame:
    """x = a column + b row + c, and y = d column + e row + f, from the first pixel's corner."""

    shape: tuple[int, int]
    transform: tuple[float, ...]  # a, b, c, d, e, f
    crs: CRS | None

    @classmethod
    def of_grid(cls, grid: Grid, crs: CRS | None) -> "Frame":
        return cls(grid.shape, (grid.cell_size, 0, grid.left, 0, -grid.cell_size, grid.top), crs)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def turn(self) -> float:
        """The columns in 360 degrees of longitude, or 0 if they are not along parallels."""
        a, b, _, d, _, _ = self.transform
        return 360 / abs(a) if self.crs and self.crs.is_geographic and b == d == 0 else 0

    def coordinates(self, places: Floats) -> Floats:
        """Rows of (column, row) as rows of (x, y)."""
        matrix = np.reshape(self.transform, (2, 3))
        return places @ matrix[:, :2].T + matrix[:, 2]

    def centres(self, pixels: Ints) -> Floats:
        """The coordinates of pixels that are numbered row by row."""
        return self.coordinates(np.c_[np.divmod(pixels, self.shape[1])[::-1]] + 0.5)

    def places(self, xy: Floats, crs: CRS | None) -> Floats:
        """Rows of (x, y) in any system, as rows of (column, row). Off the globe they are NaN."""
        xy = moved(xy, crs, self.crs)
        if self.crs and self.crs.is_geographic:
            xy = unwrapped(xy, self.coordinates(np.array(self.shape[::-1]) / 2)[0])
        matrix = np.reshape(self.transform, (2, 3))
        return (xy - matrix[:, 2]) @ np.linalg.inv(matrix[:, :2]).T

    def pixels_at(self, xy: Floats, crs: CRS | None) -> Ints:
        """The pixel that holds each point, or -1."""
        places = np.floor(self.places(xy, crs) + 1e-7)
        held = ((places >= 0) & (places < self.shape[::-1])).all(axis=1)
        return np.where(held, places @ [1, self.shape[1]], -1).astype(np.intp)

    def window(self, row: int, column: int, shape: tuple[int, int]) -> "Frame":
        """The same pixels, from this one. It may reach beyond the edges."""
        a, b, _, d, e, _ = self.transform
        c, f = self.coordinates(np.array([column, row])).tolist()
        return Frame(shape, (a, b, c, d, e, f), self.crs)

    def corner_of(self, window: "Frame") -> tuple[int, int]:
        """The row and the column at which a window starts."""
        matrix = np.reshape(self.transform, (2, 3))
        column, row = np.linalg.solve(matrix[:, :2], window.transform[2::3] - matrix[:, 2])
        return round(row), round(column)

    def spans(self, window: "Frame") -> list[tuple[tuple[slice, slice], tuple[slice, slice]]]:
        """What it shares with a window, as slices of each. A world map is met at both its ends."""
        (row, column), (height, width), found = self.corner_of(window), window.shape, []
        turn = round(self.turn)
        for start in sorted({column - turn, column, column + turn}):
            top, bottom = max(row, 0), min(row + height, self.shape[0])
            left, right = max(start, 0), min(start + width, self.shape[1])
            if top < bottom and left < right:
                own = np.s_[top:bottom, left:right]
                found.append((own, np.s_[top - row : bottom - row, left - start : right - start]))
        return found

    def over(self, grid: Grid, crs: CRS | None) -> "Frame | None":
        """The window that holds a lattice, with a margin. None if it has no place on this plane."""
        left, bottom, right, top = grid.bounds
        x, y = np.meshgrid(np.linspace(left, right, 33), np.linspace(bottom, top, 33))
        places = self.places(np.c_[x.ravel(), y.ravel()], crs)
        places = places[np.isfinite(places).all(axis=1)]
        if not len(places):
            return None
        if self.turn:  # keep it in one piece
            gaps = (places[:, 0] - places[len(places) // 2, 0]) / self.turn
            places[:, 0] -= self.turn * gaps.round()
        margin = 2 + 0.002 * np.ptp(places, axis=0)
        if self.turn:  # a coarse window must not go round the world and meet itself
            margin[0] = np.clip((self.turn - np.ptp(places[:, 0])) / 2 - 1, 0, margin[0])
        column, row = map(math.floor, places.min(axis=0) - margin)
        last_column, last_row = map(math.ceil, places.max(axis=0) + margin)
        return self.window(row, column, (last_row - row, last_column - column))

    def split(self, parts: int) -> "Frame":
        """With each pixel cut into parts by parts."""
        transform = np.divide(self.transform, [parts, parts, 1] * 2)
        shape = self.shape[0] * parts, self.shape[1] * parts
        return replace(self, shape=shape, transform=tuple(transform.tolist()))

    def sides(self, crs: CRS | None) -> Floats:
        """The lengths of the middle pixel's two sides, in another system."""
        places = np.array(self.shape[::-1]) / 2 + [[0, 0], [1, 0], [0, 1]]
        xy = moved(self.coordinates(places), self.crs, crs)
        return np.hypot(*(xy[1:] - xy[0]).T)

    def drawn(self, shapes: Array, crs: CRS | None) -> Array:
        """Shapes in units of pixels, as `overlap` takes them."""
        shapely = require("shapely")
        if crs and self.crs and crs != self.crs:  # an edge that is straight there is curved here
            left, bottom, right, top = shapely.total_bounds(shapes)
            shapes = shapely.segmentize(shapes, max(right - left, top - bottom) / 300)
        return shapely.transform(shapes, lambda xy: self.places(xy, crs) * [1, -1])

    def overlap(self, drawn: Array) -> sparse.csr_array:
        """The share of each pixel (columns) that each shape (rows) covers."""
        return Grid(self.shape, 1.0, 0.0, 0.0).overlap(drawn)


def moved(xy: Floats, source: CRS | None, target: CRS | None) -> Floats:
    """Rows of (x, y) in another system, and NaN where it has no place for them."""
    if source is None or target is None or source == target:
        return xy
    pyproj = require("pyproj")
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:  # one is a local plane, or is not of this planet
        return np.full(xy.shape, np.nan)
    xy = np.column_stack(transformer.transform(xy[:, 0], xy[:, 1]))
    return np.where(np.isfinite(xy), xy, np.nan)


def unwrapped(xy: Floats, longitude: float) -> Floats:
    """With longitudes within half a turn of this one."""
    return xy - np.outer(np.round((xy[:, 0] - longitude) / 360), [360, 0])


def as_given(regions: geometry.Regions, crs: CRS | None) -> Array:
    """Projected shapes, back in the longitude and latitude in which their edges are straight."""
    if crs is None or regions.crs == crs:
        return regions.shapes
    longitude = moved(np.zeros((1, 2)), regions.crs, crs)[0, 0]
    return require("shapely").transform(
        regions.shapes, lambda xy: unwrapped(moved(xy, regions.crs, crs), longitude)
    )
