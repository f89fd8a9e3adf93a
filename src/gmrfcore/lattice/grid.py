"""A north-up grid of square cells, and the exact overlap of polygons with them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support.extras import require
from .._support.types import Array, Floats, Ints

# Shares of a cell below this are rounding.
_SLIVER = 1e-9


@dataclass(frozen=True)
class Grid:
    """Cell (0, 0) has its top left corner at (left, top). Nodes are numbered row by row."""

    shape: tuple[int, int]
    cell_size: float
    left: float
    top: float

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def x(self) -> Floats:
        return self.left + (np.arange(self.shape[1]) + 0.5) * self.cell_size

    @property
    def y(self) -> Floats:
        return self.top - (np.arange(self.shape[0]) + 0.5) * self.cell_size

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, bottom, right and top."""
        height, width = (n * self.cell_size for n in self.shape)
        return self.left, self.top - height, self.left + width, self.top

    def to_cells(self, xy: Floats) -> Floats:
        """Rows of (x, y) as rows of (column, row), in cells from the top left corner."""
        return (xy - [self.left, self.top]) / [self.cell_size, -self.cell_size]

    def node_at(self, xy: Floats) -> Ints:
        """The nearest node to each point."""
        column, row = np.floor(self.to_cells(xy)).astype(np.intp).T
        return np.ravel_multi_index((row, column), self.shape, mode="clip")

    def overlap(self, shapes: Array) -> sparse.csr_array:
        """The share of each cell (columns) that each shape (rows) covers.

        Shapes must be valid and within the bounds. Each piece of an edge adds its signed height
        to the cells on its right, so a running sum along a row of cells gives the exact area.
        """
        shapely = require("shapely")
        shape_of, start, end = self._edge_pieces(shapes)
        middle = (start + end) / 2
        column, row = np.clip(middle, 0, [self.shape[1] - 1, self.shape[0] - 1]).astype(np.int64).T
        height, left_share = end[:, 1] - start[:, 1], middle[:, 0] - column
        width = self.shape[1] + 1
        cell = (shape_of * self.shape[0] + row) * width + column
        cells, slot = np.unique(np.r_[cell, cell + 1], return_inverse=True)
        share = np.cumsum(np.bincount(slot, np.r_[height * (1 - left_share), height * left_share]))

        # A share holds until the next cell that an edge touches.
        covered = (share[:-1] > _SLIVER) & (np.diff(cells // width) == 0)
        run, step = expand(np.diff(cells)[covered])
        rows, column = np.divmod(cells[:-1][covered][run] + step, width)
        shape_of, row = np.divmod(rows, self.shape[0])
        nodes, share = row * self.shape[1] + column, share[:-1][covered][run]

        specks = np.setdiff1d(np.arange(len(shapes)), shape_of)
        speck_nodes = self.node_at(shapely.get_coordinates(shapely.centroid(shapes[specks])))
        speck_share = shapely.area(shapes[specks]) / self.cell_size**2
        return sparse.csr_array(
            (np.r_[share, speck_share], (np.r_[shape_of, specks], np.r_[nodes, speck_nodes])),
            shape=(len(shapes), self.size),
        )

    def _edge_pieces(self, shapes: Array) -> tuple[Ints, Floats, Floats]:
        """Cut the edges at the grid lines: each piece's shape, and its ends in cells."""
        shapely = require("shapely")
        parts, shape_of = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
        rings, part_of = shapely.get_rings(parts, return_index=True)
        xy, ring_of = shapely.get_coordinates(rings, return_index=True)
        points = self.to_cells(xy)
        joined = np.flatnonzero(ring_of[1:] == ring_of[:-1])
        start, end = points[joined], points[joined + 1]

        edges: list[Ints] = [np.arange(len(start))] * 2
        fractions = [np.zeros(len(start)), np.ones(len(start))]
        for a, b in zip(start.T, end.T, strict=True):
            first = np.floor(np.minimum(a, b)) + 1
            edge, step = expand(np.maximum(np.ceil(np.maximum(a, b)) - first, 0).astype(np.intp))
            edges.append(edge)
            fractions.append((first[edge] + step - a[edge]) / (b - a)[edge])
        edge, fraction = np.concatenate(edges), np.concatenate(fractions)
        order = np.lexsort((fraction, edge))
        edge, fraction = edge[order], fraction[order, None]
        cuts = start[edge] * (1 - fraction) + end[edge] * fraction
        piece = np.flatnonzero(edge[1:] == edge[:-1])
        return shape_of[part_of[ring_of[joined[edge[piece]]]]], cuts[piece], cuts[piece + 1]


def expand(lengths: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths laid end to end, each element's run and its place in it."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]
