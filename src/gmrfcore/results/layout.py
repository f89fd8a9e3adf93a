"""Which of a posterior's columns a name means: its own, or `area`, `time`, `group`, `outcome`."""

from collections.abc import Mapping

import numpy as np

from .._support.types import Array
from ..inputs import levels, matching
from ..inputs.columns import ROW, Column

_MEANINGS = {"area": "areas", "time": "periods", "group": "groups", "outcome": "outcomes"}


def resolve(columns: Mapping[str, Column], name: str, argument: str) -> str:
    """The key of the column. It is refused if there is none, or a choice."""
    found = candidates(columns, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"{name!r} could mean {' or '.join(map(repr, found))} here. Use that column's name "
            "in select or aggregate(by=)."
        )
    lack = f"This posterior has no {_MEANINGS[name]}. " if name in _MEANINGS else ""
    known = [key for key in columns if key != ROW]
    raise ValueError(
        f"{lack}{argument} takes {known or 'nothing'} here, which are the columns that the model "
        f"used; got {name!r}."
    )


def column_of(
    given: object, ids: Array, columns: Mapping[str, Column], n_cells: int, argument: str
) -> Column:
    """From a column's name, or a label for each of the table's rows or else each of the `ids`."""
    if isinstance(given, str):
        return columns[resolve(columns, given, argument)].grouped()
    if not hasattr(given, "__len__"):
        raise TypeError(f"{argument} must be a column's name, or a label for each row.")
    rows = columns.get(ROW)
    if not rows or len(rows.levels) != len(given) == len(ids):
        rows = Column(ids, np.arange(n_cells) // (n_cells // len(ids)))
    items = matching.column(given, rows.levels, argument)
    labels, codes = levels.factor(items, argument, levels.categories(given))
    return Column(labels, np.where(rows.codes < 0, -1, codes[rows.codes]))


def candidates(columns: Mapping[str, Column], name: str) -> list[str]:
    """Those that a name may mean. Of columns with the same values, one stands for all."""
    own = columns.get(name) if name != ROW else None
    if name not in _MEANINGS or (own and not own.is_number):
        return [name] if own else []
    return _by_role(columns)[name] or ([name] if own else [])


def _by_role(columns: Mapping[str, Column]) -> dict[str, list[str]]:
    """Without a graph or a walk, the sides of an interaction are the areas and the periods."""
    found: dict[str, list[str]] = {"area": [], "time": [], "factor": []}
    for role, keys in found.items():
        for key, column in columns.items():
            seen = keys if role != "factor" else [k for own in found.values() for k in own]
            if column.role == role and not any(column.is_twin(columns[k]) for k in seen):
                keys.append(key)
    areas, times, others = found.values()
    if not areas:
        n_areas = 1 if len(others) == 2 and not times else len(others)
        areas, others = others[:n_areas], others[n_areas:]
    outcomes = [key for key, column in columns.items() if column.role == "outcome"]
    outcomes = outcomes[:1] + [k for k in outcomes if not columns[k].is_twin(columns[outcomes[0]])]
    return {"area": areas, "time": times or others, "group": others, "outcome": outcomes}
