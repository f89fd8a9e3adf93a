"""People who are counted twice: in a total among its parts, or in rows that a merge repeated."""

import re
from collections.abc import Mapping

import numpy as np

from .._support.checks import warn
from .._support.types import Array, Floats, Ints
from .columns import Column

_TOTALS = (
    r"_?t|tot(al[se]?)?\b.*|all( (ages|races|sexes|persons|groups))?|both( sexes)?|persons|overall"
    r"|(ins)?gesamt|ensemble|ambos( sexos)?"
)


def total_level(column: Column, cases: Floats, people: Floats) -> tuple[int, bool] | None:
    """A level that holds the others, and whether both its name and its size say so.

    It is the sum of the others to rounding; or it is called a total, and is by far the largest.
    """
    rows = (column.codes >= 0) & ~np.isnan(people)
    codes = column.codes[rows]
    sizes, counts = (np.bincount(codes, np.nan_to_num(own[rows]), 1) for own in (people, cases))
    if np.count_nonzero(sizes) < 2:
        return None
    level = int(sizes.argmax())
    others = np.delete(sizes, level)
    is_named = bool(re.fullmatch(_TOTALS, str(column.levels[level]).strip(), re.IGNORECASE))
    gaps = [abs(2 * own[level] - own.sum()) / (own[level] or 1) for own in (sizes, counts)]
    if is_named and sizes[level] > 1.2 * others.max():
        return level, gaps[0] < 0.02
    # Equal parts are those of a made-up table, in which such a sum is no surprise.
    is_sum = max(gaps) < 1e-3 and counts[level] > 0 and np.ptp(others[others > 0]) > 0
    return (level, False) if is_sum else None


def total_message(label: str, level: object) -> str:
    """The start of a warning."""
    return f"{label} has {level!r}, which looks like the total of its other values"


def check_rows(columns: Mapping[str, Column], cases: Floats, people: Floats, ids: Array) -> None:
    """Warn of either, in a table of counts."""
    grouped = {key: own.grouped() for key, own in columns.items() if key}
    is_label = {k: not columns[k].is_number or len(own.levels) <= 30 for k, own in grouped.items()}
    named = {f"Column {key!r}": own for key, own in grouped.items() if is_label[key]}
    for label, column in (named | {"The table": Column(ids, np.arange(len(ids)))}).items():
        if found := total_level(column, cases, people):
            level = column.levels.tolist()[found[0]]
            warn(f"{total_message(label, level)}, so everybody counts twice. Drop its rows.")
            break
    rows = np.flatnonzero((people > 1) & ~np.isnan(cases))
    keys, amounts = (
        [own.codes[rows] for key, own in grouped.items() if columns[key].is_number == is_number]
        for is_number in (False, True)
    )
    if len(repeated := rows[_repeated(keys, [*amounts, cases[rows]], people[rows])]):
        warn(
            f"Row {ids[repeated].tolist()[0]!r} repeats another in every column that the model "
            f"uses, as do {len(repeated) - 1:,} more, so its cases count twice. A merge may have "
            "done that; see drop_duplicates."
        )


def _repeated(keys: list[Ints], amounts: list[Array], people: Floats) -> Ints:
    """Copies that give a cell more rows than most have; or all, if every row has one."""
    if len(people) < 4:
        return np.zeros(0, np.intp)
    cells = _combined([np.zeros(len(people)), *keys])
    _, firsts = np.unique(kinds := _combined([cells, *amounts, people]), return_index=True)
    copies = np.setdiff1d(np.arange(len(people)), firsts)
    is_varied = len(np.unique(people)) > max(len(firsts) / 2, 2)
    if np.bincount(kinds).min() > 1:
        return copies if is_varied else copies[:0]
    sizes = np.bincount(cells)
    usual = np.bincount(sizes).argmax()
    if np.mean(sizes == usual) < 0.7:
        return copies[:0]
    return copies[(sizes > usual)[cells[copies]]]


def _combined(columns: list[Array]) -> Ints:
    """A number for each distinct row."""
    codes = np.zeros(len(columns[0]), np.int64)
    for values in columns:
        found, own = np.unique(values, return_inverse=True)
        codes = np.unique(codes * len(found) + own, return_inverse=True)[1]
    return codes
