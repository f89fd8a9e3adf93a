"""The columns that a model used. Each is checked once, and is then a `Column`."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._support.archive import record
from .._support.types import Array, Floats, Ints, Label
from . import levels, matching, times

ROW = ""  # the key of the rows' own labels, which no name of a user's can take
# An "area" is the nodes of a graph, a "time" those of a walk or the periods of a lattice, and a
# "factor" is any other side of an interaction. An "outcome" tells several diseases apart.
Role = Literal["", "area", "time", "factor", "outcome"]


@record("Column")
@dataclass(frozen=True)
class Column:
    """Row i has the value levels[codes[i]], or none if its code is -1."""

    levels: Array
    codes: Ints
    is_number: bool = False  # then it is an amount, and its levels may repeat
    role: Role = ""
    dims: tuple[str, ...] = ()  # the dimensions of draws that run over its levels

    @classmethod
    def of_numbers(cls, values: Floats) -> "Column":
        return cls(values, np.arange(len(values)), is_number=True)

    @property
    def values(self) -> Array:
        return self.levels[self.codes]

    def grouped(self) -> "Column":
        """With distinct levels."""
        if not self.is_number:
            return self
        found, codes = levels.times(self.levels, "A column", 1e-12)
        codes = np.where(self.codes < 0, -1, codes[self.codes])
        return dataclasses.replace(self, levels=found, codes=codes, is_number=False)

    def among(self, known: Array, label: str) -> Ints:
        """Each row's place among these labels."""
        if self.levels is known:
            return self.codes
        used, codes = np.unique(self.codes, return_inverse=True)
        return matching.positions(self.levels[used].tolist(), known, label)[codes]

    def position(self, label: Label, name: str) -> int:
        """Of one level. A date or a period may be asked for by any that overlaps it alone."""
        known = self.levels.tolist()
        if label not in known and all(map(times.is_dated, known)):
            if len(found := times.overlapping(label, known)) > 1:
                first, second = (known[k] for k in found[:2])
                raise ValueError(f"{name}={label!r} could mean {first} or {second}; give one.")
            label = known[found[0]] if len(found) else label
        return int(matching.positions([label], self.levels, name)[0])

    def take(self, rows: Ints) -> "Column":
        return dataclasses.replace(self, codes=self.codes[rows])

    def is_twin(self, other: "Column") -> bool:
        """Whether the two have the same value in every row."""
        if self.levels is other.levels:
            return np.array_equal(self.codes, other.codes)
        return all(
            self.levels[self.codes[rows]].tolist() == other.levels[other.codes[rows]].tolist()
            for rows in (slice(9), slice(None))  # most differ early
        )


class UsedColumns(dict[str, Column]):
    """Those of a model that is being made, for rows with these labels."""

    def __init__(self, ids: Array, data: Any = None) -> None:
        self.ids, self.data = ids, data

    def add(self, column: Column, name: str | None, spare_name: str) -> str:
        """Keep it, and return its key: its name, unless other values have taken that."""
        key = name or spare_name
        while key in self and not self[key].is_twin(column):
            key = spare_name if key == name != spare_name else f"{key}_"
        known = self.get(key)
        if known is None or _rank(column) > _rank(known):
            self[key] = column
        return key


def _rank(column: Column) -> int:
    """Of two readings of one column, that which says more is kept."""
    return -1 if column.is_number else ("", "factor", "outcome", "time", "area").index(column.role)


def pick(given: Any, data: Any, label: str) -> tuple[Any, str | None]:
    """An argument's values, which it may give by a column's name; and the name that they have.

    A Series keeps its name through arithmetic, so one that differs from that column has none.
    """
    names = column_names(data)
    if isinstance(given, str):
        if data is None:
            raise TypeError(f"{label} is {given!r}. To name a column, give the table with data=.")
        if (count := names.count(given)) != 1:
            lack = "no column" if not count else "several columns"
            raise ValueError(f"{label} names {given!r}, but data has {lack} of that name: {names}.")
        return data[given], given
    name = getattr(given, "name", None)
    if name is None or np.ndim(given) > 1 or name == "" or differs(name, given, data):
        return given, None
    return given, str(name)


def differs(name: Label, values: Any, data: Any) -> bool:
    """Whether `data` has a column of this name, with other values than these."""
    if name not in column_names(data):
        return False
    first, second = (
        [item.item() if isinstance(item, np.number) else item for item in own]
        for own in (data[name], values if np.ndim(values) else [])
    )
    return len(first) != len(second) or not all(map(_is_same, first, second))


def _is_same(first: object, second: object) -> bool:
    return str(first == second) == "True" or all(map(matching.is_missing, (first, second)))


@record("Names")
@dataclass(frozen=True)
class Names:
    """The columns in which new rows may give what a model did not have to name.

    A usual name is left out if the fitted table had it for something else.
    """

    expected: list[str]
    region: list[str]

    @classmethod
    def of(cls, expected: Any, name: str | None, ids: Array, data: Any) -> "Names":
        usual = "expected_" if differs("expected", expected, data) else "expected"
        regions = [own for own in ("region", "area", "row") if not differs(own, ids, data)]
        return cls([] if expected is None else list(filter(None, [name, usual])), regions)


def pick_bounds(censored: Any, data: Any) -> Any:
    """Each end of `censored` may name a column."""
    if not isinstance(censored, tuple | list):
        return censored
    return [pick(end, data, "censored")[0] for end in censored]


def column_names(data: Any) -> list[Label]:
    """Of the argument `data`, which may be None."""
    if data is None:
        return []
    if not hasattr(data, "__len__") or (names := matching.column_names(data)) is None:
        raise TypeError(
            f"data must be a pandas or polars DataFrame, or a dict of columns; got "
            f"{type(data).__name__}."
        )
    return names
