"""The risks and the cases of other polygons, and of groups of rows."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.memory import require_memory
from .._support.types import Array, DataFrame, Floats, Ints, Label, Polygons
from ..inputs import levels, matching
from ..inputs.columns import ROW, Column
from ..lattice.overlaps import warn_of_overlaps
from ..lattice.overlay import overlay, refuse_absent
from . import derived, layout
from .context import Context
from .derived import Drawn
from .pooling import Pool
from .standards import read_standard, standardised
from .surface import Surface, scene_of

Result = tuple[dict[str, Array], Context]


def to_polygons(
    surface: Surface,
    polygons: Polygons,
    context: Context,
    weights: str | None,
    partial: bool = False,
) -> Result:
    """From the kept surfaces. On a `partial` map, polygons that no region overlaps are unknown."""
    scene = scene_of(surface)
    if weights == "expected" and not scene.kept.has_rows:
        raise ValueError("Points have no expected counts to weigh by; use 'population' or 'area'.")
    pixels = scene.pixels()
    cut = overlay(scene.mesh, pixels, polygons, partial)
    parts, usable = scene.shared(pixels, cut.piece)
    target, piece, share = cut.target[usable], cut.piece[usable], cut.share[usable]
    n = len(cut.targets.ids)
    is_met = np.bincount(cut.target, minlength=n) > 0

    def means(mass: Floats) -> Floats:
        mass = mass[piece] * share
        shares = mass / np.bincount(target, mass)[target]
        return scene.kept.draws(parts, target, shares, n).astype(float)

    def totals(values: Floats) -> Floats:
        sums = np.bincount(target, values[piece] * share, n)
        return np.where(is_met, sums, np.nan)

    is_by_cases, sizes, draws = weights in (None, "expected"), totals(scene.cases(pixels)), {}
    if is_by_cases or scene.has_cases:
        draws["risk"] = means(scene.mass(pixels))
        _warn_of_unknown(np.where(is_met, sizes, 0), cut.targets.ids.tolist())
    if scene.has_cases:
        warn_of_overlaps(scene.mesh)
        draws["cases"] = draws["risk"] * sizes * scene.kept.shares[..., None]
    if not is_by_cases:
        mass = scene.people(pixels) if weights == "population" else scene.land(pixels)
        draws["risk"], sizes = means(mass + 1e-15 * mass.max() * pixels.area), totals(mass)
    result = _labelled(draws, sizes, {"region": cut.targets.ids}, context)
    result.regions = cut.targets
    return draws, result


def by_period(polygons: Polygons, context: Context, weights: str | None) -> Result:
    """The same for each period's surface, on a last axis."""
    assert context.surfaces
    parts, contexts = zip(
        *(to_polygons(s, polygons, context, weights, partial=True) for s in context.surfaces),
        strict=True,
    )
    draws = {k: np.stack([part[k] for part in parts], -1) for k in parts[0]}
    is_absent = np.isnan(draws["risk"][0, 0]).all(axis=1)
    refuse_absent(contexts[0].coords["region"][is_absent])
    coords = contexts[0].coords | {dim: context.coords[dim] for dim in context.stack}
    draws = {k: own.reshape(*own.shape[:3], *context.stack.values()) for k, own in draws.items()}
    result = _labelled(draws, np.stack([own.sizes for own in contexts], -1), coords, context)
    result.regions, grid = contexts[0].regions, result.grid()
    result.columns = {
        key: grid[dim]
        for dim in context.stack
        for key, own in context.columns.items()
        if dim in own.dims
    }
    return draws, result


def to_groups(
    draws: Mapping[str, Any],
    by: ArrayLike | str | Sequence[str],
    context: Context,
    standard: object = None,
) -> Result:
    """From every draw."""
    columns, data = _groups(by, context), context.observations
    for surface in filter(None, [context.surface, *(context.surfaces or [])]):
        if data and data.is_count:
            warn_of_overlaps(scene_of(surface).mesh)
    coords = {name: column.levels for name, column in columns.items()}
    pool, shape = (
        pool_of(columns.values(), draws["risk"], context),
        tuple(map(len, coords.values())),
    )
    pooled = {"risk": pool.means(draws["risk"])}
    if "cases" in draws:
        pooled["cases"] = pool.totals(draws["cases"])
    elif data and data.is_count and not np.isnan(data.expected).all():
        pooled["cases"] = pooled["risk"] * pool.sizes * data.share(draws)[..., None]
    pooled = {name: values.reshape(*values.shape[:2], *shape) for name, values in pooled.items()}
    result = _labelled(pooled, pool.sizes, coords, context)
    _warn_of_unknown(pool.sizes, result.labels("risk", bare=True))
    if standard is not None:
        pooled["risk"] = _standardised(draws["risk"], columns, standard, context, result)
    for (name, column), own in zip(columns.items(), result.table().values(), strict=True):
        own = dataclasses.replace(own, role=column.role or own.role or "factor")
        twins = (key for key, other in context.columns.items() if other.codes is column.codes)
        result.columns |= dict.fromkeys([name, *twins], own)
    if len(columns) == 1 == len(context.shape) and column.role == "area":
        found, firsts = np.unique(column.codes, return_index=True)
        result.regions = context.regions_of(firsts) if len(found) == len(column.levels) else None
    if _is_series(by) and isinstance(name := by.name, str) and name:  # type: ignore[union-attr]
        result.columns.setdefault(name, result.columns["region"])
    return pooled, result


def _standardised(
    risk: Drawn, columns: dict[str, Column], standard: object, context: Context, result: Context
) -> Floats:
    """The groups' risks. It also says in `result` what they mean."""
    strata, weights = read_standard(standard, columns, context)
    (groups, n), has_risk = _cells(columns.values(), risk), ~np.isnan(risk[0, 0]).ravel()
    pool, is_partial = standardised(groups, n, strata, weights, context.sizes, has_risk)
    if is_partial.any():
        first = result.labels("risk", bare=True)[np.argmax(is_partial)]
        others = f" (and {is_partial.sum() - 1:,} more)" * int(is_partial.sum() > 1)
        checks.warn(
            f"{first!r}{others} has no row for some of the standard's strata, so its standardised "
            "risk is unknown. Use predict on a table of every stratum, and aggregate that."
        )
    whole, _ = standardised(0 * groups, 1, strata, weights, context.sizes, has_risk)
    level, quantity = whole.means(derived.mean(risk)[None, None]).item(), context.quantity
    if quantity.name in ("rate", "probability") and level > 0:
        quantity = dataclasses.replace(quantity, reference=float(f"{level:.3g}"))
    result.meaning = dataclasses.replace(quantity, is_standardised=True)
    return pool.means(risk).reshape(*risk.shape[:2], *result.shape)


def pool_of(columns: Iterable[Column], risk: Drawn, context: Context) -> Pool:
    """A group for each combination of these columns' levels."""
    return Pool.of(*_cells(columns, risk), context.sizes, ~np.isnan(risk[0, 0]).ravel())


def _cells(columns: Iterable[Column], risk: Drawn) -> tuple[Ints, int]:
    """Each row's combination or -1, and how many there are."""
    codes, shape = zip(*((column.codes, len(column.levels)) for column in columns), strict=True)
    require_memory(
        16.0 * math.prod(shape) * math.prod(risk.shape[:2]),
        f"A table of {' by '.join(f'{n:,}' for n in shape)} groups",
        "Use fewer columns in by=.",
    )
    cells = np.ravel_multi_index(np.maximum(codes, 0), shape)
    return np.where(np.min(codes, axis=0) < 0, -1, cells), math.prod(shape)


def _labelled(
    draws: Mapping[str, Array], sizes: Floats, coords: dict[str, Array], context: Context
) -> Context:
    dims = dict.fromkeys(draws, tuple(coords))
    return Context(dims, coords, meaning=context.quantity, weights=sizes.ravel())


def _warn_of_unknown(sizes: Floats, labels: Sequence[Label]) -> None:
    if len(unknown := np.flatnonzero(np.isnan(sizes))):
        others = f" (and {len(unknown) - 1:,} more)" * (len(unknown) > 1)
        checks.warn(
            f"The expected count or population is unknown for part of {labels[unknown[0]]!r}"
            f"{others}. So its cases are unknown, and its risk is the mean over the rows that "
            "have one; or if none has, over all its rows alike."
        )


def _groups(by: ArrayLike | str | Sequence[str], context: Context) -> dict[str, Column]:
    """The dimensions of the result, each with its label for every row."""
    table, names = context.table(), [by] if isinstance(by, str) else by
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        is_labels = not isinstance(by, str) and len(names) in context.lengths
        if not is_labels or all(layout.candidates(table, str(name)) for name in names):
            keys = {str(name): layout.resolve(table, str(name), "by") for name in names}
            if len(set(keys.values())) < max(len(names), 1):
                raise ValueError(f"by must name at least one column, and none twice; got {by!r}.")
            return {name: table[key].grouped() for name, key in keys.items()}
    if isinstance(by, list | tuple) and any(map(_is_series, by)):
        return _mixed(by, context)
    if not hasattr(by, "__len__"):
        raise ValueError(f"by must hold a label for each row, or name columns; got {by!r}.")
    first, *others = context.dims["risk"]
    n_given, rows = np.shape(by)[0], table.get(ROW)
    if rows and n_given == len(rows.levels) != len(context.coords[first]):
        labels, codes = _factor(matching.column(by, rows.levels, "by"), by)
        return {"region": Column(labels, np.where(rows.codes < 0, -1, codes[rows.codes]))}
    bare = cast(DataFrame, by).reset_index(drop=True) if checks.is_pandas(by) else by
    items = matching.column(bare, np.arange(n_given), "by")
    order = context.match_first(matching.labelled(by), "by")
    labels, codes = _factor([items[row] for row in order], by)
    grid = context.grid()
    return {"region": Column(labels, codes[grid[first].codes])} | {k: grid[k] for k in others}


def _mixed(by: Sequence[Any], context: Context) -> dict[str, Column]:
    """Of a list with Series in it."""
    names = [getattr(own, "name", own) for own in by]
    if len(set(names)) < len(names) or not all(names):
        raise ValueError(f"Each Series in by needs a name of its own; they have {names}.")
    parts = (next(iter(_groups(own, context).values())) for own in by)
    return dict(zip(map(str, names), parts, strict=True))


def _is_series(values: object) -> bool:
    return hasattr(values, "name") and np.ndim(values) == 1  # type: ignore[arg-type]


def _factor(items: list[object], given: object) -> tuple[Array, Ints]:
    return levels.factor(items, "by", levels.categories(given))
