"""Read a table of new rows by the columns that a model used."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._support.types import Array, Floats, Ints
from ..inputs import levels, matching, times
from ..inputs.columns import Column, column_names, pick
from ..inputs.covariates import read_like
from ..inputs.marks import warn_if_far
from ..model.description import Description
from ..model.family import family_of
from ..model.mappers import NewRows
from ..model.observations import read_expected
from . import layout


class NewTable:
    """The argument of `Posterior.predict`. In a dict, one value stands for every row."""

    def __init__(self, data: Any, description: Description) -> None:
        self.description, self.names = description, column_names(data)
        if not self.names and not len(getattr(data, "index", ())):
            raise ValueError("data must have columns, with a row for each prediction.")
        if isinstance(data, Mapping):
            n = max(len(own) if np.ndim(own) else 1 for own in data.values())
            data = matching.Columns({k: v if np.ndim(v) else [v] * n for k, v in data.items()})
        self.data, self.columns = data, dict[str, Column]()
        first = data[self.names[0]] if isinstance(data, Mapping) else data
        self.is_labelled, self.ids = (
            matching.has_labels(first),
            matching.rows_of_table(first, "data").ids,
        )
        if not len(self.ids):
            raise ValueError("data has no rows.")

    def column(self, key: str) -> Column:
        """By its name; or by that of one that had the same values, or by `area` or `time`."""
        if key in self.columns:
            return self.columns[key]
        fitted, joined = self.description.columns, self.description.joined
        twins = [k for k, own in fitted.items() if k == key or own.is_twin(fitted[key])]
        roles = [
            k
            for k in ("area", "time", "group", "outcome")
            if set(layout.candidates(fitted, k)) <= set(twins) and layout.candidates(fitted, k)
        ]
        name = next((k for k in [key, *twins, *roles] if k in self.names), None)
        if name is not None:
            values = pick(name, self.data, "The model")[0]
        elif key in joined:
            parts = [self.column(part).values for part in joined[key]]
            parts = parts or [np.full(len(self.ids), "all")]
            values = [" ".join(map(str, labels)) for labels in zip(*parts, strict=True)]
        else:
            raise ValueError(
                f"data has no column {key!r}, which the model used; it has {self.names}."
                + " It holds the label of each row's region." * (key == "area")
            )
        label = f"Column {name or key!r}"
        column, old = read_like(fitted[key], values, self.ids, label), fitted[key].levels
        if column.is_number:
            warn_if_far(column.values, old, label)
        elif fitted[key].role == "time" and {old.dtype.kind, column.levels.dtype.kind} <= {*"if"}:
            warn_if_far(column.values, old, label, spans=20)
        self.columns[key] = column
        return column

    def places(self, ids: Array, some: Array | None = None, time: str | None = None) -> Ints:
        """Which of these regions each row is: by a column, by the index, or by position.

        Rows without labels may also be `some` of them, in order. To be all of them, rows that
        were fitted at one `time` must still share one.
        """
        used = {key for key, own in self.description.columns.items() if own.role != "area"}
        names = [name for name in self.description.names.region if name not in used]
        for name in (name for name in names if name in self.names):
            found = matching.lookup(matching.column(self.data[name], self.ids, name), ids)
            if -1 not in found:
                self._check_index(name, np.array(found), ids)
                return np.array(found)
        if self.is_labelled:
            return matching.positions(self.ids.tolist(), ids, "The index of data")
        lack = f"data has {len(self.ids)} rows, for {len(ids)} regions."
        if len(self.ids) == len(ids):
            if not time or _follows(self.column(time), self.description.columns[time]):
                return np.arange(len(ids))
            lack = f"The times of data do not follow those of the {len(ids)} rows that were fitted."
        elif some is not None and len(some) == len(self.ids):
            return matching.positions(some.tolist(), ids, "data")
        column = f" or by a column {names[0]!r} that holds their ids" if names else ""
        raise ValueError(f"{lack} Say which region each is, by its index{column}.")

    def _check_index(self, name: str, found: Ints, ids: Array) -> None:
        """Numbers are among the ids by chance, as when one counts from 1 and the other from 0."""
        own = np.array(matching.lookup(self.ids.tolist(), ids))
        if own.min() < 0 or (own == found).all():
            return
        is_whole = len(own) == len(ids) > len(set(found.tolist()))
        is_shifted = len(own) > 2 and (found == own + 1).all()
        if self.is_labelled or (ids.dtype.kind == "i" and (is_whole or is_shifted)):
            raise ValueError(
                f"The index of data and its column {name!r} name different regions. Drop that "
                f"column, or if it holds their ids, use set_index({name!r})."
            )

    def rows(self) -> NewRows:
        """With every column that the effects and the covariates read."""
        description = self.description
        for part in [*description.summands, *description.covariates]:
            for key in part.inputs:  # type: ignore[attr-defined]
                self.column(key)
        regions = [k for k, own in description.columns.items() if "region" in own.dims]
        if regions and description.ids is not None:
            fitted = self.places(description.ids)
            self.columns[regions[0]] = Column(description.ids, fitted)
        elif all(summand.mapper.inputs for summand in description.summands):
            fitted = np.full(len(self.ids), -1)
        else:
            fitted = self._fitted_rows()
        return NewRows(self.columns, self.ids, fitted)

    def _fitted_rows(self) -> Ints:
        """A row was fitted if it has that row's label, and its value in every index.

        Labels that are numbers often coincide by chance, so the covariates must then agree too,
        unless the labels are the whole table's.
        """
        description, known = self.description, self.description.ids
        keys = [key for summand in description.summands for key in summand.inputs]
        pairs = [(description.columns[key], self.columns[key]) for key in keys]
        if known is not None:
            is_whole = known.tolist() == self.ids.tolist()
            if known.dtype.kind == "i" and not is_whole:
                pairs = [(description.columns[key], own) for key, own in self.columns.items()]
            own, new = (np.arange(len(ids)) if is_whole else ids for ids in (known, self.ids))
            pairs.append((Column(own, np.arange(len(own))), Column(new, np.arange(len(new)))))
        old, found = zip(*(_common_codes(*pair) for pair in pairs), strict=True)
        rows: dict[tuple[int, ...], int] = {}
        for row, key in enumerate(zip(*old, strict=True)):
            rows[key] = -1 if key in rows else row
        return np.array([rows.get(key, -1) for key in zip(*found, strict=True)])

    def expected(self, fitted: Floats) -> Floats | None:
        """None if the table has no such column."""
        family = family_of(self.description.family)
        for name in (name for name in self.description.names.expected if name in self.names):
            expected = read_expected(pick(name, self.data, "The model")[0], self.ids, family)
            warn_if_far(expected[expected > 0], fitted[fitted > 0], f"Column {name!r}", spans=20)
            return expected
        return None if family._is_count else read_expected(None, self.ids, family)

    def labelled_columns(self) -> dict[str, Column]:
        """Those that were read, as a posterior keeps them."""
        fitted, result = self.description.columns, dict[str, Column]()
        for key, column in self.columns.items():
            own = _like(column, fitted[key], key)
            result |= {
                k: own for k in fitted if k not in self.columns and fitted[k].is_twin(fitted[key])
            }
            result[key] = own
        return result


def _follows(new: Column, old: Column) -> bool:
    """Whether rows with the same old value have the same new one."""
    return len({*zip(old.codes.tolist(), new.codes.tolist(), strict=True)}) == len(old.levels)


def _common_codes(old: Column, new: Column) -> tuple[list[int], list[int]]:
    """Codes that are equal where the values are."""
    known = matching.distinct(dict.fromkeys(old.levels.tolist()), "data")
    first, second = (np.array(matching.lookup(own.levels.tolist(), known)) for own in (old, new))
    return first[old.codes].tolist(), second[new.codes].tolist()


def _like(column: Column, fitted: Column, name: str) -> Column:
    """In the fitted order. Every area stays a level, so that a map has them all."""
    labels = column.levels.tolist()
    if column.is_number:
        return column
    places = np.array(matching.lookup(labels, fitted.levels))
    if fitted.role == "area" and places.min() >= 0:
        return Column(fitted.levels, places[column.codes], role="area")
    if fitted.role == "time":
        found = times.read_times(times.parsed(labels, times.is_dated(fitted.levels[0])), name)
        return Column(found.labels, found.codes[column.codes], role="time")
    order = _known_first(labels, places)
    ranked, codes = levels.factor(labels, name, order)
    return dataclasses.replace(column, levels=ranked, codes=codes[column.codes], role=fitted.role)


def _known_first(labels: list[Any], places: Iterable[int]) -> list[Any]:
    ranks = {label: (place < 0, place) for label, place in zip(labels, places, strict=True)}
    return sorted(labels, key=ranks.__getitem__)
