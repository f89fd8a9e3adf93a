"""Arrays with a value for each cell. Coordinates that come with them are used."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import checks
from .._support.checks import warn
from .._support.types import Array, Floats, Ints
from .axes import across_of, axes_of, has_crs, is_labelled
from .description import Description, as_numbers, describe_array
from .mesh import Mesh


@dataclass(frozen=True)
class OnLattice:
    """Stored values, north-up. Their shape is not checked yet."""

    values: Floats
    description: Description


def is_on_lattice(values: Any, mesh: Mesh) -> bool:
    """Whether a DataArray has no CRS, and is to be taken cell by cell. Its values are not read."""
    if not is_labelled(values):
        return False
    if has_crs(values) or not len(mesh.regions.shapes):
        return not len(mesh.regions.shapes)
    dims = axes_of(values) or values.dims[-2:]
    has_shape = tuple(values.sizes[dim] for dim in dims) == mesh.grid.shape
    if len(dims) < 2 or not all(dim in values.indexes for dim in dims):
        return has_shape
    y, x = (checks.floats(values.indexes[dim], "The coordinates") for dim in dims)
    return _orders(y, x, mesh) is not None or (has_shape and _are_positions(y, x))


def on_lattice(values: Any, mesh: Mesh, name: str) -> OnLattice:
    """From an array, a DataArray, or a DataFrame whose labels are coordinates."""
    axes, description = [], Description()
    if is_labelled(values):
        own = axes_of(values) or values.dims[-2:]
        values = values.squeeze([k for k, n in values.sizes.items() if n == 1 and k not in own])
        if values.ndim == 2 and across_of(values) == values.dims[0]:
            values = values.T
        axes, description = [values.indexes.get(dim) for dim in values.dims], describe_array(values)
    elif checks.is_pandas(values) and values.ndim == 2 and values.index.dtype.kind == "f":
        axes = [values.index, values.columns]
    is_table = checks.is_pandas(values) or checks.is_polars(values)
    stored: Array = checks.floats(values, name) if is_table else np.array(values, subok=True)
    array, description = as_numbers(stored, description, name)
    if len(axes) == 2 and all(axis is not None for axis in axes):
        array = _oriented(array, axes, mesh, name)
    return OnLattice(array, description)


def _oriented(array: Floats, axes: list[Any], mesh: Mesh, name: str) -> Floats:
    y, x = (checks.floats(axis, f"The coordinates of {name}") for axis in axes)
    for values, down, across in ((array, y, x), (array.T, x, y)):
        if orders := _orders(down, across, mesh):
            return values[np.ix_(*orders)]
    if _are_positions(y, x):
        return array
    if len(mesh.regions.shapes):
        raise ValueError(
            f"The coordinates of {name} are not the lattice's x and y. Resample it to those, or "
            "if its cells are the lattice's, north-up, pass its values alone."
        )
    if y[0] < y[-1]:  # a lattice from labels has coordinates of its own
        warn(
            f"The y coordinates of {name} are increasing. It is taken row by row, so it must be "
            "the same way up as the array of labels."
        )
    return array


def _orders(y: Floats, x: Floats, mesh: Mesh) -> tuple[Ints, Ints] | None:
    """Of the rows and the columns, if these are the lattice's coordinates."""
    grid, rows, columns = mesh.grid, np.argsort(-y), np.argsort(x)
    if (len(y), len(x)) != grid.shape:
        return None
    # The coordinates may have been stored in single precision.
    slack = 0.01 * grid.cell_size + 2e-7 * np.abs(grid.bounds).max()
    gaps = np.r_[y[rows] - grid.y, x[columns] - grid.x]
    return (rows, columns) if np.abs(gaps).max() < slack else None


def _are_positions(y: Floats, x: Floats) -> bool:
    return all((axis == np.arange(len(axis))).all() for axis in (y, x))
