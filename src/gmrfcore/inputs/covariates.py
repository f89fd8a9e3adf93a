"""Covariates with a value for each row. Each is a number, a factor or a formula, decided once."""

import functools
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, Protocol

import numpy as np

from .._support import checks
from .._support.archive import record
from .._support.types import Array, Bounds, Floats, Label
from . import levels, matching
from .columns import Column, UsedColumns, column_names, differs, pick
from .formulas import Formula, Written
from .marks import check_no_data
from .times import Calendar

_MOST_LEVELS = 200
_PATH = r"(netcdf|hdf\w*|zarr|gpkg):.*|\w+://.*|/vsi.*|.*\.(tiff?|nc4?|asc|vrt|img|grd|bil|jp2)"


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
    """A column as it is; or, with a calendar, the steps of its times from an origin."""

    name: str
    column: str
    calendar: Calendar = field(default_factory=Calendar)
    origin: float = 0.0

    @property
    def inputs(self) -> list[str]:
        return [self.column]

    @property
    def outputs(self) -> dict[str, str]:
        return {self.name: self.name}

    def values(self, columns: Mapping[str, Column]) -> Floats:
        own, label = columns[self.column], f"Column {self.column!r}"
        steps = own.levels if own.is_number else self.calendar.steps(own.levels.tolist(), label)
        return steps[own.codes] - self.origin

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


def given_covariates(covariates: Any, data: Any, intercept: Any = True) -> tuple[Any, Any]:
    """Replace names by the columns of `data`, and mark other text as a formula or leave it a path.

    Also returns the intercept, which a formula may take out.
    """
    names, items = column_names(data), [covariates] if isinstance(covariates, str) else covariates
    if data is None:
        return covariates, intercept
    if isinstance(items, Mapping):
        return {
            name: own if _is_file(own, names) else pick(own, data, f"covariates[{name!r}]")[0]
            for name, own in items.items()
        }, intercept
    if not isinstance(items, list | tuple) or not all(isinstance(k, str | PathLike) for k in items):
        return covariates, intercept
    given: dict[str, Any] = {}
    for item in matching.distinct(items, "covariates").tolist():
        if _is_file(item, names):
            given[File(os.fspath(item))] = item
        elif item in names or re.fullmatch(r"(?!\d+$)[\w.]+", item):
            given[item] = pick(item, data, "covariates")[0]
        else:
            if not Written(item, data, True).keeps_intercept():
                if not isinstance(intercept, bool):
                    raise ValueError(f"The formula {item!r} has no intercept to give a prior to.")
                intercept = False
            given[item] = Written(item, data, bool(intercept))
    return (covariates if all(isinstance(key, File) for key in given) else given), intercept


class File(str):
    """The key of a file in a list of covariates. Its variables have their own names."""


def is_path(text: str) -> bool:
    """Whether text names a raster, and not a level or a column."""
    is_there = os.path.isfile(text) or os.path.isdir(text)  # on Windows, "aux" and "nul" exist
    return is_there or bool(re.fullmatch(_PATH, text, re.IGNORECASE))


def _is_file(item: object, names: list[Label]) -> bool:
    return (
        item not in names and is_path(item) if isinstance(item, str) else isinstance(item, PathLike)
    )


def named_columns(covariates: Any) -> dict[str, Any]:
    """Covariates by name, from a mapping, a DataFrame, a Series, a vector or a matrix."""
    if covariates is None:
        return {}
    if isinstance(covariates, str):
        raise TypeError(
            f"covariates is {covariates!r}. To name columns, give the table with data=."
        )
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
    inputs = {f"covariates[{name!r}]": _sample_of(own) for name, own in covariates.items()}
    ends = censored if isinstance(censored, tuple | list) else ()
    inputs |= {f"censored[{k}]": end for k, end in enumerate(ends)}
    return {name: values for name, values in inputs.items() if np.ndim(values) == 1}


def _sample_of(values: Any) -> Any:
    """A formula's rows are those of its table."""
    return values.data[column_names(values.data)[0]] if isinstance(values, Written) else values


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
    if isinstance(values, Written):
        return Formula.fit(values, functools.partial(_read_for_formula, values.data, used))
    label = f"covariates[{name!r}]"
    column = read_column(values, used.ids, label)
    own = None if differs(name, values, used.data) else name
    key, n = used.add(column, own, f"{name}_covariate"), len(column.levels)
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


def _read_for_formula(data: Any, used: UsedColumns, name: str) -> tuple[str, Column]:
    column = read_column(pick(name, data, "it")[0], used.ids, f"Column {name!r}")
    return used.add(column, name, f"{name}_covariate"), column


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
