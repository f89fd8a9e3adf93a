"""Match users' rows to regions by their labels.

Every model, effect and function does it here. docs/data.md states the rules.
"""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._support.checks import floats, is_pandas, warn
from .._support.types import Array, Bools, Floats, Ints, Label

Origin = Literal["given", "positions", "incidental"]


@dataclass(frozen=True)
class Rows:
    """The ids that inputs are matched to, and how far they and their order can be trusted.

    They were given by the user; or are positions, for want of labels; or are labels in an
    incidental order, such as that in which a list of edges happened to name them.
    """

    ids: Array
    origin: Origin = "given"


def labelled(values: Any) -> Any:
    """A DataArray of one or two dimensions as pandas has it. Anything else is unchanged."""
    return values.to_pandas() if hasattr(values, "indexes") and 0 < values.ndim < 3 else values


def column_names(table: Any) -> list[Label] | None:
    """Of a DataFrame of pandas or polars, a mapping or a structured array. Else None."""
    if hasattr(table, "columns") or (hasattr(table, "keys") and not is_pandas(table)):
        return list(getattr(table, "columns", table))
    names = getattr(getattr(table, "dtype", None), "names", None)
    return names and list(names)


def distinct(values: Any, name: str) -> Array:
    """Distinct labels, as a read-only array of integers or of objects."""
    items = [item.item() if isinstance(item, np.generic) else item for item in values]
    seen = set()
    for item in items:
        if item in seen:
            raise ValueError(f"{name} has the label {item!r} more than once; make them distinct.")
        seen.add(item)
    whole = all(type(item) is int and abs(item) < 2**63 for item in items)
    array = np.fromiter(items, np.int64 if whole else object, len(items))
    array.flags.writeable = False
    return array


def tidy(text: str) -> str:
    """As it looks: with accents composed, single spaces, and none at the ends."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split())


def spelling(label: Label) -> str:
    """What labels that mean the same have in common: 1001, 1001.0, "1001" and "01001".

    So do a date, its midnight and its text; and texts that look the same.
    """
    if isinstance(label, float | np.floating):
        label = int(label) if float(label).is_integer() else f"{label:.12g}"
    is_moment = isinstance(label, datetime.datetime)
    text = str(label).removesuffix(" 00:00:00") if is_moment else tidy(str(label))
    found = re.fullmatch(r"0*([0-9]+)(\.0*)?", text)
    return found[1] if found else text


def lookup(wanted: Iterable[Label], ids: Array) -> list[int]:
    """The position of each among the ids, or -1. A spelling that two ids share means neither."""
    known = ids.tolist()
    exact = {label: k for k, label in enumerate(known)}
    found = [(exact.get(label, -1), label) for label in wanted]
    if all(place >= 0 for place, _ in found):
        return [place for place, _ in found]
    as_text, loose = {str(label): k for k, label in enumerate(known)}, dict[str, int]()
    for k, key in enumerate(map(spelling, known)):
        loose[key] = -1 if key in loose else k
    return [
        place if place >= 0 else as_text.get(str(label), loose.get(spelling(label), -1))
        for place, label in found
    ]


def positions(wanted: Sequence[Label], ids: Array, name: str) -> Ints:
    """The position of each label among the ids."""
    found = lookup(wanted, ids)
    if -1 in found:
        stray = wanted[found.index(-1)]
        raise ValueError(f"{name} holds {stray!r}, which is not among the ids ({_some(ids)}).")
    return np.array(found, np.intp)


def has_labels(values: Any) -> bool:
    """Whether this is a pandas object with an index other than 0..n-1."""
    return is_pandas(values) and list(values.index) != list(range(len(values)))


def _rows_by_label(labels: Iterable[Label], ids: Array, name: str) -> Ints:
    """For each id, the row with that label."""
    own = distinct(labels, name).tolist()
    places = lookup(own, ids)
    if sorted(places) == list(range(len(ids))):
        return np.argsort(places)
    if -1 in places:
        fault = f"its label {own[places.index(-1)]!r} is not among the ids ({_some(ids)})"
    elif len(set(ids.tolist())) < len(ids) or len(set(places)) == len(ids):
        fault = "the ids repeat"
    else:
        fault = f"it has no row for {np.delete(ids, places).tolist()[0]!r}"
    raise ValueError(
        f"{name} is matched to the regions by its index, but {fault}. Give both the same "
        f"labels, or pass {name}.reset_index(drop=True) to match by position."
    )


def align(values: Any, ids: Array, name: str) -> Any:
    """Put a labelled object in the order of `ids`. Anything else is returned as it is."""
    values = labelled(values)
    if has_labels(values):
        same = list(values.index) == ids.tolist()
        return values if same else values.iloc[_rows_by_label(values.index, ids, name)]
    places = list(range(len(ids))) if is_pandas(values) and len(values) == len(ids) else None
    if places and ids.tolist() != places and set(ids.tolist()) == set(places):
        warn(
            f"{name} has the default index, so it is matched by position, but the regions' ids "
            f"are the same numbers in another order ({_some(ids)}). To match by label, pass "
            f"{name}.loc[ids]; to match by position, pass it without an index."
        )
    return values


def check_order(rows: Rows, inputs: Mapping[str, Any]) -> None:
    """Warn where the inputs of one call, taken together, may be matched wrongly."""
    ids = rows.ids.tolist()
    counted, moved, bare = ids == list(range(len(ids))), [], []
    for name, values in inputs.items():
        values = labelled(values)
        if (
            isinstance(values, str)
            or not hasattr(values, "__len__")
            or getattr(values, "ndim", 1) == 0
        ):
            continue
        if has_labels(values):
            places = lookup(values.index, rows.ids)
            reordered = places != sorted(places) == list(range(len(ids)))
            moved += [name] * reordered
        elif not (is_pandas(values) and counted and rows.origin != "positions"):
            bare += [name] * (len(values) == len(ids))
    if moved and bare:
        warn(
            f"{moved[0]} is reordered by its index, but {bare[0]} has no labels and keeps its "
            f"positions. That is right only if it is in the regions' order ({_some(rows.ids)}). "
            "Give both the same index."
        )
    elif moved and rows.origin == "positions":
        warn(
            f"The regions have no labels, so the index of {moved[0]} is read as their positions, "
            "and it is reordered. If its rows are already in the regions' order, pass it with "
            "reset_index(drop=True); if not, with sort_index()."
        )
    elif bare and rows.origin == "incidental" and not _is_sorted(ids):
        warn(
            f"{bare[0]} has no labels, so it is matched by position to the order in which the "
            f"graph met its nodes ({_some(rows.ids)}). Index it by id, or set the order with ids= "
            "or graph.subgraph."
        )


def align_columns(table: Any, names: Array, name: str) -> Any:
    """Put a DataFrame's columns in the order of these names, unless it has none of them."""
    own = list(getattr(table, "columns", ()))
    places = lookup(own, names)
    if max(places, default=-1) < 0:
        return table
    if sorted(places) != list(range(len(names))):
        raise ValueError(
            f"{name} has only some of the columns {names.tolist()}. Give it the same names, or "
            "none of them to match by position."
        )
    return table[[own[k] for k in np.argsort(places)]]


def align_square(matrix: Any, ids: Array, name: str) -> Any:
    """Order both axes of a labelled table by `ids`. An axis without labels follows the other."""
    matrix = labelled(matrix)
    if not hasattr(matrix, "columns") or matrix.shape != (len(ids),) * 2:
        return matrix
    rows, columns, own = None, None, list(matrix.columns)
    if has_labels(matrix):
        rows = _rows_by_label(matrix.index, ids, name)
    if own != list(range(len(own))):
        if sorted(lookup(own, ids)) == list(range(len(ids))) or rows is not None:
            columns = _rows_by_label(own, ids, f"{name}.T")
        elif ids.tolist() != list(range(len(ids))) and max(lookup(own, ids)) >= 0:
            warn(f"Only some columns of {name} are among the ids, so all are taken by position.")
    rows, columns = rows if rows is not None else columns, columns if columns is not None else rows
    values = floats(matrix, name)
    return values if rows is None or columns is None else values[np.ix_(rows, columns)]


def _some(ids: Array) -> str:
    return ", ".join(map(repr, ids[:3].tolist())) + (", ..." if len(ids) > 3 else "")


def per_region(values: object, ids: Array, name: str) -> Floats:
    """One number for each id."""
    array = floats(align(values, ids, name), name)
    if array.shape != ids.shape:
        size = f"length {len(array)}" if array.ndim == 1 else f"shape {array.shape}"
        raise ValueError(f"{name} has {size}, but there are {len(ids)} regions: give one for each.")
    return array


def refuse_rows(bad: Bools, values: Floats, ids: Array, name: str, rule: str) -> None:
    """Raise for the first row that is `bad`."""
    if bad.any():
        row = int(np.argmax(bad))
        others = f" (and {bad.sum() - 1} more)" if bad.sum() > 1 else ""
        label = ids[row : row + 1].tolist()[0]
        raise ValueError(f"{name} is {values[row]:.12g} for region {label!r}{others}: {rule}.")


def is_missing(item: object) -> bool:
    """Whether this is None, NaN or pandas' NA."""
    return item is None or isinstance(item, list) or str(item == item) != "True"


def column(values: Any, ids: Array, name: str) -> list[Label]:
    """One label for each row. Several columns label a row together."""
    values = align(values, ids, name)
    if isinstance(values, str) or not hasattr(values, "__len__"):
        raise TypeError(f"{name} must hold a label for each row; got {values!r}.")
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":  # tolist may give integers
        values = values.astype(f"{values.dtype.kind}8[us]")
    items: list[Label]
    if names := column_names(values):
        items = list(zip(*(column(list(values[key]), ids, name) for key in names), strict=True))
    else:
        items = values.tolist() if hasattr(values, "tolist") else list(values)
    if len(items) != len(ids):
        raise ValueError(f"{name} has length {len(items)}, but there are {len(ids)} rows.")
    for row, item in zip(ids.tolist(), items, strict=True):
        if is_missing(item):
            raise ValueError(f"{name} has no label for row {row!r}.")
    return items


def rows_of_table(values: Any, name: str) -> Rows:
    """The labels of a vector's or a table's rows, which may repeat."""
    if not has_labels(values):
        return Rows(np.arange(len(values)), "given" if is_pandas(values) else "positions")
    index = values.index
    return Rows(distinct(index, name) if index.is_unique else index.to_numpy(object))


def row_order(table: Any, ids: Array, name: str) -> Ints:
    """For each id, the row of a table or a list that belongs to it."""
    rows = np.arange(len(table))
    if not is_pandas(table):
        return rows
    import pandas

    return align(pandas.Series(rows, table.index), ids, name).to_numpy()


class Columns(dict[str, Any]):
    """Columns of one table, brought into the order of the first that has an index."""

    def __init__(self, columns: Mapping[str, object]) -> None:
        given = {name: labelled(values) for name, values in columns.items()}
        first = next((name for name in given if is_pandas(given[name])), next(iter(given)))
        self.rows = rows_of_table(given[first], f"Column {first!r}")
        for name, values in given.items():
            if len(values) != len(self.rows.ids):
                n = len(self.rows.ids)
                raise ValueError(f"Column {name!r} has {len(values)} rows, but others have {n}.")
            self[name] = align(values, self.rows.ids, f"Column {name!r}")
        check_order(self.rows, {f"Column {name!r}": values for name, values in given.items()})


def natural(item: Any) -> Any:
    """A key by which numbers in text sort by value: "5-9" precedes "10-14"."""
    if not isinstance(item, str):
        return item
    return [(int(part) if k % 2 else part) for k, part in enumerate(re.split(r"(\d+)", item))]


def _is_sorted(items: list[Label]) -> bool:
    try:
        return items in (sorted(items, key=natural), sorted(items, key=str))
    except TypeError:
        return False
