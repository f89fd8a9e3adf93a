"""Covariates with a value for each row. Each is found to be a number or a factor, once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._support import checks
from .._support.archive import record
from .._support.types import Array, Bounds, Floats, Label
from . import levels, matching
from .columns import Column, UsedColumns
from .marks import check_no_data

_MOST_LEVELS = 200


class Covariate(Protocol):
    """From the columns of any rows, it makes columns of the design."""

    @property
    def inputs(self) -> list[str]:
        """The keys of the columns that it reads."""

    @property
    def outputs(self) -> dict[str, str]:
        """For each column of the design, the name by which `coef=` may also give it a prior."""

    def encode(self, columns: Mapping[str, Column]) -> dict[str, Floats]: ...


@record("Number")
@dataclass(frozen=True)
class Number:
    name: str
    column: str

    @property
    def inputs(self) -> list[str]:
        return [self.column]

    @property
    def outputs(self) -> dict[str, str]:
        return {self.name: self.name}

    def values(self, columns: Mapping[str, Column]) -> Floats:
        return checks.finite(columns[self.column].values, f"Column {self.column!r}")

    def encode(self, columns: Mapping[str, Column]) -> dict[str, Floats]:
        return {self.name: self.values(columns)}


@record("Factor")
@dataclass(frozen=True)
class Factor:
    """It has a column for each level but the first: "name[level]"."""

    name: str
    column: str
    levels: Array

    @property
    def inputs(self) -> list[str]:
        return [self.column]

    @property
    def outputs(self) -> dict[str, str]:
        return {f"{self.name}[{level}]": self.name for level in self.levels.tolist()[1:]}

    def encode(self, columns: Mapping[str, Column]) -> dict[str, Floats]:
        try:
            codes = columns[self.column].among(self.levels, f"Column {self.column!r}")
        except ValueError as error:
            raise ValueError(f"{error} A factor has no coefficient for a level not seen.") from None
        return {name: 1.0 * (codes == k) for k, name in enumerate(self.outputs, 1)}


def named_columns(covariates: Any) -> dict[str, Any]:
    """Covariates by name, from a mapping, a DataFrame, a Series, a vector or a matrix."""
    if covariates is None:
        return {}
    covariates = matching.labelled(covariates)
    if (keys := matching.column_names(covariates)) is not None:
        names = matching.distinct(map(str, keys), "covariates").tolist()
        return dict(zip(names, (covariates[key] for key in keys), strict=True))
    if checks.is_pandas(covariates) or checks.is_polars(covariates):
        return {"x0" if covariates.name in (None, "") else str(covariates.name): covariates}
    if levels.is_categorical(covariates) or (
        np.ndim(covariates) == 1 and levels.is_factor(covariates, "covariates")
    ):
        return {"x0": covariates}
    array = checks.floats(covariates, "covariates")
    if array.ndim not in (1, 2):
        raise ValueError(
            "covariates must be a dict of arrays by name, a DataFrame, or a matrix with a "
            f"column for each; its shape is {array.shape}."
        )
    return {f"x{k}": column for k, column in enumerate(np.atleast_2d(array.T))}


def by_row(covariates: Mapping[str, Any], censored: Bounds | None = None) -> dict[str, object]:
    """Those of the arguments that have a value for each row, by a name for messages."""
    inputs = {f"covariates[{name!r}]": values for name, values in covariates.items()}
    ends = censored if isinstance(censored, tuple | list) else ()
    inputs |= {f"censored[{k}]": end for k, end in enumerate(ends)}
    return {name: values for name, values in inputs.items() if np.ndim(values) == 1}


def read_numbers(values: object, ids: Array, label: str) -> Column:
    """A finite number for each row."""
    numbers = matching.per_region(values, ids, label)
    matching.refuse_rows(
        ~np.isfinite(numbers), numbers, ids, label, "it must be finite, so fill it in"
    )
    levels.warn_of_codes(values, label)
    check_no_data(numbers, label)
    return Column.of_numbers(numbers)


def read_column(values: object, ids: Array, label: str) -> Column:
    """Categories or text are a factor, and anything else numbers."""
    if not levels.is_factor(values, label):
        return read_numbers(values, ids, label)
    items = matching.column(values, ids, label)
    return Column(*levels.factor(items, label, levels.categories(values)))


def read_like(fitted: Column | None, values: object, ids: Array, label: str) -> Column:
    """New values of a column: numbers if those that were fitted are, and else labels."""
    if fitted and fitted.is_number:
        return read_numbers(values, ids, label)
    places: dict[Label, int] = {}
    codes = [places.setdefault(item, len(places)) for item in matching.column(values, ids, label)]
    return Column(matching.distinct(places, label), np.array(codes, np.intp))


def read_covariate(name: str, values: object, used: UsedColumns) -> Covariate:
    """Its column joins those used."""
    label = f"covariates[{name!r}]"
    column = read_column(values, used.ids, label)
    key, n = used.add(column, name, f"{name}_covariate"), len(column.levels)
    if column.is_number:
        return Number(name, key)
    if n == 1:
        level = column.levels.tolist()[0]
        raise ValueError(f"{label} has only the level {level!r}, so it says nothing. Drop it.")
    if n > _MOST_LEVELS or n == len(used.ids) > 2:
        raise ValueError(
            f"{label} has {n:,} levels in {len(used.ids):,} rows. If it names the rows, drop "
            "it; for many groups, use effects.IID(index=...)."
        )
    return Factor(name, key, column.levels)


def design_of(covariates: Iterable[Covariate], columns: Mapping[str, Column]) -> dict[str, Floats]:
    """The columns of the design, by name."""
    design: dict[str, Floats] = {}
    for covariate in covariates:
        add_columns(design, covariate.encode(columns))
    return design


def sources_of(covariates: Iterable[Covariate]) -> dict[str, str]:
    """For each column of the design, the covariate that it comes from."""
    return {name: source for own in covariates for name, source in own.outputs.items()}


def add_columns(design: dict[str, Floats], others: Mapping[str, Floats]) -> None:
    """None may have the name of one that is there."""
    for name in others.keys() & design.keys():
        raise ValueError(f"covariates would have two columns named {name!r}; rename one.")
    design.update(others)
