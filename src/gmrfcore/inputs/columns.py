"""The columns that a model used. Each is checked once, and is then a `Column`."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._support.archive import record
from .._support.types import Array, Floats, Ints, Label
from . import levels, matching

ROW = ""  # the key of the rows' own labels, which no name of a user's can take
# An "area" is the nodes of a graph, a "time" those of a walk or the periods of a lattice, and a
# "factor" is any other side of an interaction.
Role = Literal["", "area", "time", "factor"]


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
        """Of one level."""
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

    def __init__(self, ids: Array) -> None:
        self.ids = ids

    def add(self, column: Column, name: str | None, spare_name: str) -> str:
        """Keep it, and return its key: its name, unless other values have taken that."""
        key = name or spare_name
        while key in self and not self[key].is_twin(column):
            key = spare_name if key == name != spare_name else f"{key}_"
        known = self.get(key)
        if known is None or _RANKS[column.role] > _RANKS[known.role]:
            self[key] = column
        return key


# Of two readings of one column, that which says more is kept.
_RANKS = {"": 0, "factor": 1, "time": 2, "area": 3}


def name_of(values: object) -> str | None:
    """That of a Series."""
    name = getattr(values, "name", None)
    return None if name is None or name == "" else str(name)
