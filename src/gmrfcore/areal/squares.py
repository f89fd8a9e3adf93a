"""What the data add to the precision of the sheets, once each mode is taken on its own.

Within one series of rows, each column of the design is a sum over the modes in time. The squares
are those of each mode's part, added up. So they are positive semidefinite, and whatever the data
cannot tell apart, such as a covariate and the interaction, they do not either.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from .._support.types import Bools, Floats, Ints
from .separable import Separable, Sheet

# A border column's part in a mode is left out if it is below these shares: of what the column says
# within cells, as strata do, and of all that it says.
_FAINT, _ROUNDING = 0.01, 1e-12


class Squares:
    """`rows` and `columns` say where the entries of `body` go, in one triangle or the other, and
    `crossed_rows` and `crossed_columns` where those of `crossed` do. Places may repeat.

    `starts` are those of the sheets in x, and `weights` a first guess at the rows' precisions.
    """

    def __init__(
        self, plan: Separable, sheets: list[Sheet], starts: list[int], weights: Floats
    ) -> None:
        self.modes, self.sheets = plan.modes, [own for own in sheets if own.modes is not None]
        self.shape = int(plan.series.max()) + 1, len(plan.modes)
        self.cell = plan.series * self.shape[1] + plan.period
        self.places, self.is_met = list[Ints](), list[Bools]()  # by sheet: series by columns
        for sheet, start in zip(self.sheets, starts, strict=False):
            areas, is_met = np.zeros(self.shape[0], np.intp), sheet.loading.data != 0
            areas[plan.series[is_met]] = sheet.loading.indices[is_met] // len(sheet.basis)
            self.places.append(start + sheet.shape[1] * areas[:, None] + np.arange(sheet.shape[1]))
            self.is_met.append(np.bincount(plan.series, is_met) > 0)
        self._split_border(sheets[len(self.sheets) :], weights + 1e-6 * (weights.mean() or 1))
        self.total = weights.sum() or 1.0

        ends = [
            [self.places[k][np.ix_(series, own)].ravel() for k, own in ((p, first), (q, second))]
            for p, q, first, second, series in self._pairs()
        ]
        self.rows, self.columns = np.hstack(ends)
        ends = [
            [
                own.ravel()
                for own in np.broadcast_arrays(self.places[p][series, k, None], self.kept[mode])
            ]
            for p, k, mode, series in self._columns()
        ]
        self.crossed_rows, self.crossed_columns = np.hstack(ends)

    def _pairs(self) -> Iterator[tuple[int, int, Ints, Ints, Bools]]:
        """Two sheets, their columns that have the same modes, and the series that meet both."""
        for p, q in itertools.combinations_with_replacement(range(len(self.sheets)), 2):
            first, second = np.nonzero(np.equal.outer(self._labels(p), self._labels(q)))
            yield p, q, first, second, self.is_met[p] & self.is_met[q]

    def _columns(self) -> Iterator[tuple[int, int, int, Bools]]:
        """Each sheet's columns, their modes, and the series that meet it."""
        for p in range(len(self.sheets)):
            for k, mode in enumerate(self._labels(p).tolist()):
                yield p, k, mode, self.is_met[p]

    def _labels(self, sheet: int) -> Ints:
        return np.asarray(self.sheets[sheet].modes)

    def _table(self, values: Floats) -> Floats:
        """Sums by series and period."""
        sums = np.bincount(self.cell, values, np.prod(self.shape))
        return sums.astype(float, copy=False).reshape(self.shape)

    def _split_border(self, sheets: list[Sheet], weights: Floats) -> None:
        """For each mode, the columns of the border that have a part in it, and those parts."""
        totals, inverse = self._table(weights), np.linalg.inv(self.modes)
        by_mode, is_seen = totals @ self.modes**2, totals > 0
        found: list[list[tuple[int, Floats]]] = [[] for _ in inverse]
        gaps, dropped = [], []
        for column, values in enumerate(own.loading @ k for own in sheets for k in own.basis.T):
            means = self._table(weights * values) / (totals + 1e-300)
            # A cell with no row has what its period and its series suggest.
            usual = np.sum(means * totals, axis=0) / (totals.sum(axis=0) + 1e-300)
            usual = usual + np.average(means - usual, 1, totals, keepdims=True)
            parts = np.where(is_seen, means, usual) @ inverse.T
            gap = np.sqrt(weights) * (values - means.flat[self.cell])
            energies = np.sum(by_mode * parts**2, axis=0)
            is_kept = energies > _FAINT * (gap @ gap) / len(inverse) + _ROUNDING * energies.sum()
            for mode in np.flatnonzero(is_kept):
                found[mode].append((column, parts[:, mode].copy()))
            gaps.append(gap if gap @ gap > _ROUNDING * energies.sum() else None)
            dropped.append(energies[~is_kept].sum())
        self.kept = [np.array([k for k, _ in own], np.intp) for own in found]
        self.parts = [np.reshape([v for _, v in own], (-1, self.shape[0])).T for own in found]
        varied = [k for k, gap in enumerate(gaps) if gap is not None]
        within = np.reshape([gaps[k] for k in varied], (-1, len(weights)))
        self.within = np.diag(np.array(dropped, float))
        self.within[np.ix_(varied, varied)] += within @ within.T

    def body(self, weights: Floats) -> Floats:
        values = []
        for p, q, first, second, series in self._pairs():
            one, other = self.sheets[p], self.sheets[q]
            profiles = one.basis[:, first] * other.basis[:, second]
            table = self._table(weights * one.loading.data * other.loading.data)[series]
            values.append((table @ np.broadcast_to(profiles, (self.shape[1], len(first)))).ravel())
        return np.concatenate(values)

    def crossed(self, weights: Floats) -> Floats:
        tables = [self._table(weights * own.loading.data) for own in self.sheets]
        values = [
            (tables[p] @ (self.sheets[p].basis[:, k] * self.modes[:, mode]))[series, None]
            * self.parts[mode][series]
            for p, k, mode, series in self._columns()
        ]
        return np.concatenate([own.ravel() for own in values])

    def border(self, weights: Floats) -> Floats:
        total = self.within * weights.sum() / self.total
        by_mode = self._table(weights) @ self.modes**2
        for kept, parts, own in zip(self.kept, self.parts, by_mode.T, strict=True):
            total[np.ix_(kept, kept)] += parts.T * own @ parts
        return total
