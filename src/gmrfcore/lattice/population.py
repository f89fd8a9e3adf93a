"""Give a mesh its people: from points, an array or a raster, or from a layer for each period."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._support import checks
from ..inputs import matching
from . import weights as weighting
from .arrays import OnLattice
from .bands import Band
from .density import as_counts
from .frame import Frame
from .kinds import ByRow, read_kind
from .mesh import Mesh, Raster
from .periods import read_periods
from .pixels import populated
from .rasters import compact, read_window
from .series import Series

_NAME = "population"


def with_people(mesh: Mesh, population: Any, time: ArrayLike | None) -> Mesh:
    """`time` has each region's, and chooses among the layers of a series."""
    if (points := weighting.named_points(population, mesh)) is not None:
        return _with_mass(mesh, points)
    kind = read_kind(population, mesh, _NAME)
    if isinstance(kind, ByRow):
        raise _wrong_shape(checks.floats(population, _NAME).shape, mesh)
    if not isinstance(kind, Series):
        return _with_layer(mesh, kind)
    if time is None:
        raise ValueError(
            f"{kind.refusal(_NAME)}; or for one in each period, give each region's time: "
            "lattice.with_population(population, time=...)."
        )
    matching.check_order(mesh.regions.rows, {"time": time})
    periods = read_periods(time, mesh)
    layers = kind.by_period(periods.times, _NAME)
    if len(set(map(type, layers))) > 1:
        raise ValueError("population mixes rasters with arrays on the lattice. Use one kind.")
    parts = list(map(_with_layer, periods.meshes(mesh), layers))
    order = np.argsort(np.concatenate(periods.rows()))
    return replace(
        mesh,
        weights=sparse.vstack([part.weights for part in parts], "csr")[order],
        people=np.concatenate([np.asarray(part.people) for part in parts])[order],
        populations={k: raster for part in parts for k, raster in part.populations.items()},
    )


def _with_layer(mesh: Mesh, layer: OnLattice | Band) -> Mesh:
    if isinstance(layer, Band):
        frame, values, description = read_window(layer, mesh, _NAME)
    else:
        frame = Frame.of_grid(mesh.grid, mesh.regions.crs)
        values, description = layer.values.copy(), layer.description
    if description.is_text:
        raise TypeError("population must hold real numbers, and not text.")
    if values.shape != frame.shape:
        if values.ndim != 2 or values.shape[1] not in (2, 3):
            raise _wrong_shape(values.shape, mesh)
        people = values[:, 2] if values.shape[1] == 3 else np.ones(len(values))
        return _with_mass(mesh, weighting.of_points(values[:, :2], people, mesh.source_crs, mesh))
    counts = as_counts(description.decode(values, _NAME), frame, description)
    if isinstance(layer, Band):
        return populated(mesh, Raster(layer.frame, frame, compact(counts)))
    mass = mesh.cover.copy()
    mass.data *= weighting.check_people(counts.ravel()[mass.indices])
    return _with_mass(mesh, mass)


def _with_mass(mesh: Mesh, mass: sparse.csr_array) -> Mesh:
    weights = weighting.normalize(mass, mesh.regions.ids)
    return replace(mesh, weights=weights, people=mass.sum(axis=1), populations={})


def _wrong_shape(shape: tuple[int, ...], mesh: Mesh) -> ValueError:
    return ValueError(
        f"population must be an array of the lattice's shape {mesh.grid.shape}, rows of (x, y) or "
        f"(x, y, people), or a GeoDataFrame; its shape is {shape}."
    )
