"""What each covariate of a lattice is. It is decided here, and is a typed record from then on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._support.types import Covariates
from ..inputs.covariates import File, is_path, named_columns
from .arrays import OnLattice, is_on_lattice, on_lattice
from .axes import across_of, axes_of, is_labelled
from .bands import Band, Stack, is_file, name_of_file, open_raster, variables
from .mesh import Mesh
from .series import Series
from .times import times_in, without_date


@dataclass(frozen=True)
class ByRow:
    """A number or a category for each row, as the user gave them."""

    values: Any


Spatial: TypeAlias = OnLattice | Band | Series
Kind: TypeAlias = ByRow | Spatial


def read_kinds(
    covariates: Covariates | None, mesh: Mesh, has_time: bool, has_levels: bool = False
) -> dict[str, Kind]:
    """All the covariates, by name. With `has_levels`, a word is a level and not a file's name."""
    found: dict[str, Kind] = {}
    for name, kind, is_bare in _named(covariates, mesh, has_time, has_levels):
        for key, part in _apart(name, kind, has_time, is_bare):
            if key in found:
                raise ValueError(f"covariates has two named {key!r}. Name them in a dict.")
            found[key] = part
    return found


def read_kind(values: Any, mesh: Mesh, name: str) -> Kind:
    """Of one variable. A raster is opened, but not read."""
    if is_file(values) or hasattr(values, "data_vars") or _is_raster(values, mesh):
        stacks = open_raster(values, name)
        if len(stacks) > 1:
            raise ValueError(
                f"{name} holds several variables, {[stack.name for stack in stacks]}. Choose one, "
                f"as with 'netcdf:file.nc:{stacks[0].name}' or dataset[{stacks[0].name!r}]."
            )
        return _of_stack(stacks[0], name)
    if isinstance(values, Mapping):
        if not any(map(_is_layer, values.values())):
            return ByRow(values)
        return Series([_layer(part, mesh, name) for part in values.values()], list(values))
    if _is_list(values):
        names = [_name_of(part) for part in values]
        is_named = times_in(names) or any(map(is_file, values))
        return Series([_layer(part, mesh, name) for part in values], [*names] if is_named else None)
    if np.ndim(values) < 2:
        return ByRow(values)
    if is_labelled(values):
        own = axes_of(values) or values.dims[-2:]
        for dim in (dim for dim, n in values.sizes.items() if dim not in own and n > 1):
            layers = [_layer(part, mesh, name) for part in values.transpose(dim, ...)]
            return Series(layers, list(values.indexes.get(dim, [])) or None, str(dim))
    elif np.ndim(values) > 2:
        return Series([on_lattice(part, mesh, name) for part in values], None)
    return on_lattice(values, mesh, name)


def _named(
    given: Any, mesh: Mesh, has_time: bool, has_levels: bool
) -> Iterator[tuple[str, Kind, bool]]:
    """Each variable's name and kind, and whether the name is its own and not the user's."""
    is_level = has_levels and isinstance(given, str) and not is_path(given)
    if is_level:
        yield "x0", ByRow(given), True
    elif is_file(given):
        for stack in open_raster(given, "covariates"):
            yield stack.name, _of_stack(stack, "covariates"), True
    elif _is_one_array(given, mesh):
        name = _name_of(given) or "x0"
        yield name, read_kind(given, mesh, f"covariates[{name!r}]"), True
    elif _is_list(given):
        names = [_name_of(part) for part in given]
        if has_time and len(names) > 1 and times_in(names):
            name = without_date(names[0]).strip("-_. ") or "x0"
            yield name, read_kind(given, mesh, "covariates"), True
            return
        for k, part in enumerate(given):
            for name, kind, _ in _named(part, mesh, has_time, False):
                yield name if _name_of(part) else f"x{k}", kind, True
    else:
        columns = variables(given) if hasattr(given, "data_vars") else given
        files = (
            {key for key in columns if isinstance(key, File)} if isinstance(columns, dict) else ()
        )
        for name, values in named_columns(columns).items():
            if name in files:
                yield from _named(values, mesh, has_time, False)
                continue
            is_level = has_levels and isinstance(values, str) and not is_path(values)
            label = f"covariates[{name!r}]"
            yield name, ByRow(values) if is_level else read_kind(values, mesh, label), False


def _apart(name: str, kind: Kind, has_time: bool, is_bare: bool) -> list[tuple[str, Kind]]:
    """Bands that are not times are several covariates."""
    if not (isinstance(kind, Series) and kind.dim in ("band", "variable") and kind.labels):
        return [(name, kind)]
    has_names = all(isinstance(label, str) for label in kind.labels)
    if not (has_names or is_bare) or (has_time and times_in(kind.labels)):
        return [(name, kind)]
    prefix = "" if is_bare and has_names else f"{name}_"
    return [(f"{prefix}{k}", layer) for k, layer in zip(kind.labels, kind.layers, strict=True)]


def _of_stack(stack: Stack, name: str) -> Band | Series:
    if not stack.bands:
        raise ValueError(f"{name} has nothing along {stack.dim!r}.")
    return (
        stack.bands[0] if len(stack.bands) == 1 else Series([*stack.bands], stack.labels, stack.dim)
    )


def _layer(values: object, mesh: Mesh, name: str) -> OnLattice | Band:
    kind = read_kind(values, mesh, name)
    if isinstance(kind, Series):
        raise ValueError(f"{kind.refusal(f'A layer of {name}')}.")
    if isinstance(kind, ByRow):
        raise ValueError(f"Each layer of {name} must be a raster, or an array on the lattice.")
    return kind


def _is_raster(values: object, mesh: Mesh) -> bool:
    return axes_of(values) is not None and not is_on_lattice(values, mesh)


def _is_one_array(values: Any, mesh: Mesh) -> bool:
    """And not a table of several covariates."""
    if is_labelled(values):
        return across_of(values) is not None
    return isinstance(values, np.ndarray) and values.shape == mesh.grid.shape


def _is_layer(values: Any) -> bool:
    """Text is a category unless it names a file."""
    return is_path(values) if isinstance(values, str) else is_file(values) or np.ndim(values) > 1


def _is_list(values: object) -> bool:
    """Of layers."""
    return isinstance(values, list | tuple) and bool(values) and all(map(_is_layer, values))


def _name_of(values: Any) -> str:
    return name_of_file(values) if is_file(values) else str(getattr(values, "name", None) or "")
