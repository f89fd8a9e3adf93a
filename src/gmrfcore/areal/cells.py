"""From a long table to the cells of `SpaceTimeModel`: areas by groups by times."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.checks import warn
from .._support.memory import require_memory
from .._support.types import Array, DataFrame, Floats, Ints, Label
from ..graph import Graph
from ..inputs import levels, matching
from ..inputs.columns import ROW, Column, Role, UsedColumns
from ..inputs.covariates import Covariate, by_row, design_of, read_covariate
from ..inputs.matching import tidy
from ..inputs.times import Times, read_times
from ..priors import Prior


def warn_of_sorted_groups(
    table: matching.Columns,
    group: str | list[str] | None,
    names: Array,
    chosen: Mapping[str, list[Prior]],
) -> None:
    differ = any(len(set(map(repr, chosen[key]))) > 1 for key in ("level", "trend"))
    if differ and isinstance(group, str) and isinstance(names[0], str):
        unordered = levels.categories(table[group]) is None
        if unordered and list(dict.fromkeys(table[group])) != names.tolist():
            warn(
                f"The priors by group are matched to the groups in sorted order, {names.tolist()}. "
                "To set the order, make that column categorical."
            )


def _bare(values: Any) -> Any:
    """Without an index."""
    return values if isinstance(values, np.ndarray) else list(values)


def read_table(table: DataFrame | Mapping[str, ArrayLike], names: list[str]) -> matching.Columns:
    found = matching.column_names(table)
    if found is None:
        raise TypeError(
            f"table must be a DataFrame or a dict of columns; got {type(table).__name__}."
        )
    for name in (name for name in names if name not in found):
        raise ValueError(
            f"table has no column {name!r}, only {found}. Name its columns with area=, "
            "group= (None for one group), time=, cases= and population=."
        )
    return matching.Columns({name: table[name] for name in names})


def bound_by_cell(end: ArrayLike, table: matching.Columns, cell: Ints, exposure: Floats) -> Floats:
    """One end of `censored` on the whole grid. A cell with no population has none."""
    bound = np.full(len(exposure), np.nan)
    if np.ndim(end) == 0:
        bound[:] = checks.floats(end, "censored")
    else:
        rows = table.rows.ids
        matching.check_order(table.rows, {"table": next(iter(table.values())), "censored": end})
        bound[cell] = matching.per_region(end, rows, "censored")
    return np.where(exposure > 0, bound, np.nan)


def read_cells(
    table: matching.Columns, graph: Graph, area: str, group: Any, time: str
) -> tuple[dict[str, Array], Ints, Times]:
    """The labels of the three axes, each row's place in the whole grid, and the times."""
    rows = np.arange(len(table[area]))

    def labels(name: str) -> list[Label]:
        return matching.column(_bare(table[name]), rows, f"Column {name!r}")

    if group is None or isinstance(group, str):
        groups = ["all"] * len(rows) if group is None else labels(group)
    else:
        groups = [
            " ".join(tidy(str(k)) for k in parts) for parts in zip(*map(labels, group), strict=True)
        ]
    order = levels.categories(table[group]) if isinstance(group, str) else None
    names, group_of = levels.factor(groups, "group", order)
    times = read_times(labels(time), f"Column {time!r}")
    periods, period = times.labels, times.codes
    if len(periods) < 2:
        raise ValueError(
            f"Column {time!r} needs at least two distinct times; for one, use ArealModel."
        )
    axes = {"area": graph.ids, "group": names, "time": periods}
    shape = tuple(map(len, axes.values()))
    require_memory(
        3e4 * np.prod(shape, dtype=float), f"A grid of {shape} cells", "Pool times or groups."
    )
    places = matching.positions(labels(area), graph.ids, f"Column {area!r}"), group_of, period
    cell = np.ravel_multi_index(places, shape)
    for row in np.flatnonzero(np.bincount(cell)[cell] > 1):
        key = tuple(
            axis.tolist()[place[row]] for axis, place in zip(axes.values(), places, strict=True)
        )
        raise ValueError(
            f"table has several rows for the cell {key}. Sum them, or list every column that "
            "tells them apart in group=."
        )
    return axes, cell, times


def covariates_by_cell(
    given: Mapping[str, Any], table: matching.Columns, cell: Ints, shape: tuple[int, ...], data: Any
) -> tuple[dict[str, Floats], list[Covariate], dict[str, Column]]:
    """Their columns of the design on the grid, what makes those, and the columns that it reads.

    An absent cell takes the value that is constant along some axes, if there is one.
    """
    used = UsedColumns(table.rows.ids, data)
    first = {"table": next(iter(table.values()))}
    matching.check_order(table.rows, first | by_row(given))
    terms, grids = [read_covariate(name, values, used) for name, values in given.items()], {}
    for name, column in design_of(terms, used).items():
        grids[name] = grid = np.full(shape, np.nan)
        grid.flat[cell] = column
        for axes in (1,), (2,), (0,), (1, 2), (0, 1), (0, 2):
            low, high = (f.reduce(grid, axes, keepdims=True) for f in (np.fmin, np.fmax))
            if not (low < high).any():
                np.copyto(grid, low, where=np.isnan(grid))
        if np.isnan(grid).any():
            raise ValueError(
                f"covariates[{name!r}] is unknown in {np.isnan(grid).sum()} cells that the table "
                "lacks. Add rows for them, with NaN cases."
            )
    return grids, terms, {key: on_grid(own, cell, math.prod(shape)) for key, own in used.items()}


def on_grid(column: Column, cell: Ints, n_cells: int) -> Column:
    """A column of the table, by cell."""
    codes = np.full(n_cells, -1)
    codes[cell] = column.codes
    return dataclasses.replace(column, codes=codes)


def key_columns(
    table: matching.Columns, names: Mapping[str, Any], axes: dict[str, Array], cell: Ints
) -> dict[str, Column]:
    """By cell: the three axes, the table's own names for them, and the labels of its rows."""
    shape, ids = tuple(map(len, axes.values())), table.rows.ids
    columns = {ROW: on_grid(Column(ids, np.arange(len(ids))), cell, math.prod(shape))}
    places = dict(zip(axes, np.indices(shape).reshape(3, -1), strict=True))
    roles: dict[str, Role] = {"area": "area", "group": "", "time": "time"}
    for dim, name in names.items():
        if isinstance(name, str):
            columns[name] = Column(axes[dim], places[dim], role=roles[dim], dims=(dim,))
        for part in name if isinstance(name, list | tuple) else []:
            found, codes = levels.factor(list(table[part]), part, levels.categories(table[part]))
            of_group = np.zeros(shape[1], np.intp)
            of_group[places[dim][cell]] = codes
            columns[part] = Column(found, of_group[places[dim]])
    return columns
