"""A small labelled table that prints well and needs no pandas."""

from __future__ import annotations

import html
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._support.extras import require
from .._support.types import Array, DataFrame, Label

_MOST_ROWS = 30


class Table(Mapping[str, Array]):
    """Columns by name, with a label for each row. Summaries and scores are returned as one.

    ``table["mean"]`` is an array, and ``table.row("precision")`` a dict. A long table prints only
    its first and last rows; `Table.to_pandas` has them all.

    Attributes
    ----------
    index : list
        The labels of the rows.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> table = gm.ArealModel([200], [100], {}).sample(rng=1).summary(["intercept"])
    >>> table.index, list(table)
    (['intercept'], ['mean', 'sd', '2.5%', 'median', '97.5%', 'ess', 'r_hat'])
    >>> round(table.row("intercept")["mean"], 1)
    0.7
    """

    def __init__(
        self, index: Sequence[Label], columns: Mapping[str, Any], names: Sequence[str] = ()
    ) -> None:
        self.index, self._names = list(index), names  # of the parts of a label, if it has several
        self._columns = {name: np.asarray(values) for name, values in columns.items()}

    def __getitem__(self, name: str) -> Array:
        if name not in self._columns:
            raise KeyError(f"No column {name!r} among {list(self)}; for a row, use row({name!r}).")
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def row(self, label: object) -> dict[str, Any]:
        """The row with this label, as a dict by column."""
        if label not in self.index:
            raise KeyError(f"No row {label!r}; the first are {self.index[:5]}.")
        position = self.index.index(label)
        return {name: values.item(position) for name, values in self.items()}

    def to_pandas(self) -> DataFrame:
        """The table as a DataFrame, with the rows' labels as its index. It needs pandas."""
        pandas = require("pandas")
        frame = pandas.DataFrame(self._columns, index=pandas.Index(self.index))
        return frame.rename_axis(list(self._names)) if len(self._names) > 1 else frame

    def _cells(self) -> list[list[str]]:
        n = len(self.index)
        shown = range(n) if n <= _MOST_ROWS else [*range(12), -1, *range(n - 5, n)]
        return [["", *self]] + [
            [str(self.index[k]), *(_format(name, values[k]) for name, values in self.items())]
            if k >= 0
            else [f"... {n - 17:,} more"] + [""] * len(self)
            for k in shown
        ]

    def __repr__(self) -> str:
        rows = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ([label.ljust(first), *map(str.rjust, rest, widths)] for label, *rest in rows)
        return "\n".join("  ".join(line).rstrip() for line in lines)

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        header, *rows = self._cells()
        return f"<table>{line(header, 'th')}{''.join(line(row, 'td') for row in rows)}</table>"


def _format(column: str, value: object) -> str:
    if not isinstance(value, np.floating):
        return str(value)
    if column == "r_hat":
        return f"{value:.3f}"
    return f"{value:.0f}" if column.startswith("ess") or 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def rescaled(summary: Table, factor: float) -> Table:
    """The summary of a quantity times this factor."""
    columns = {k: v if k in ("ess", "r_hat") else factor * v for k, v in summary.items()}
    return Table(summary.index, columns, summary._names)
