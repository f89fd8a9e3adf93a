"""Compare the draws of several samplers (Gerber and Furrer 2015, sections 2.4 and 3.4)."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from .._support import checks
from .._support.types import Axes, Floats
from . import comparison_plots, diagnostics
from .posterior import Posterior
from .table import Table


def compare(runs: Any, names: Sequence[str] | None = None, *, level: float = 0.01) -> Comparison:
    """Find the quantities on which runs differ by more than Monte Carlo error.

    For each pair of runs and each number, the pooled draws are ranked, and the runs' mean rank
    (location) and mean distance from the middle rank (spread) are compared.

    Parameters
    ----------
    runs : dict or list
        Each is a Posterior, or a dict of arrays (chain, draw, ...) from another program. A vector
        is one chain.
    names : list of str, optional
        By default, those that all the runs have.
    level : float
        The chance that runs of the same posterior show any difference at all.

    Returns
    -------
    Comparison
        Print it for the verdict.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfcore as gm
    >>> a, b = np.random.default_rng(1).normal(size=(2, 4, 1000))
    >>> gm.compare({"ours": {"x": a, "y": a}, "theirs": {"x": b, "y": 1.2 * b}}).differing
    ['y']
    """
    if isinstance(runs, Posterior) or len(runs) < 2:
        raise ValueError("runs must be a dict or a list of at least two runs.")
    runs = dict(runs if isinstance(runs, Mapping) else enumerate(runs))
    if not all(isinstance(run, Mapping) for run in runs.values()):
        raise TypeError("Each of runs must be a Posterior, or a dict of arrays by name.")
    if not 0 < checks.number(level, "level") < 1:
        raise ValueError(f"level must lie between 0 and 1; got {level}.")
    shared = [
        name for name in next(iter(runs.values())) if all(name in run for run in runs.values())
    ]
    names = shared if names is None else [names] if isinstance(names, str) else names
    if not names or set(names) - set(shared):
        raise ValueError(f"names must be among those that every run has, which are {shared}.")
    return Comparison(runs, names, level)


class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    differing : list of str
        The numbers that differ, the clearest first.
    table : Table
        A row for each number and pair of runs: their means, the z scores of ``location`` and
        ``spread``, and whether it ``differs``.
    """

    def __init__(self, runs: Mapping[Any, Any], names: Sequence[str], level: float) -> None:
        self._series: dict[str, dict[str, Floats]] = {}
        index, blocks = [], []
        for name in names:
            labels, arrays = _columns(runs, name)
            for k, label in enumerate(labels):
                self._series[label] = {str(run): array[:, :, k] for run, array in arrays.items()}
            for first, second in itertools.combinations(arrays, 2):
                index += [(label, first, second) for label in labels]
                blocks.append(_test(arrays[first], arrays[second]))
        first_mean, second_mean, location, spread, chance = np.hstack(blocks)
        order = np.argsort(chance, kind="stable")
        columns = {"first_mean": first_mean, "second_mean": second_mean, "location": location}
        columns |= {"spread": spread, "differs": chance * 2 * len(chance) < level}  # Bonferroni
        self.table = Table([index[k] for k in order], {k: v[order] for k, v in columns.items()})
        flagged = itertools.compress((index[k][0] for k in order), self.table["differs"])
        self.differing = list(dict.fromkeys(flagged))

    def plot(self, quantity: str, kind: str = "ecdf", *, ax: Axes | None = None) -> Axes:
        """Plot one number, such as ``"u_precision"`` or ``"risk[3]"``, and return the Axes.

        `kind` is "ecdf" (each chain's), "difference" (those less the first run's), "qq" (against
        the first run), "dendrogram" (of the chains' ECDFs), "rhat" (of the runs together, as they
        lengthen) or "geweke" (of each chain, as more of its start is dropped).
        """
        if quantity not in self._series:
            raise ValueError(f"No quantity {quantity!r}; the first are {list(self._series)[:5]}.")
        return comparison_plots.plot(kind, quantity, self._series[quantity], ax)

    def __repr__(self) -> str:
        heading = f"{len(self.differing)} of {len(self._series):,} quantities differ"
        heading += " by more than Monte Carlo error"
        count = min(int(self.table["differs"].sum()), 10)
        clearest = Table(self.table.index[:count], {k: v[:count] for k, v in self.table.items()})
        return f"{heading}:\n{clearest}" if count else f"{heading}."


def _columns(runs: Mapping[Any, Any], name: str) -> tuple[list[str], dict[Any, Floats]]:
    """The labels of a quantity's numbers, and each run's array (chain, draw, number)."""
    labelled = [
        list(map(str, run._context.labels(name)))
        for run in runs.values()
        if isinstance(run, Posterior)
    ]
    arrays, labels = {}, labelled[0] if labelled else None
    for key, run in runs.items():
        array = np.atleast_2d(checks.finite(run[name], f"runs[{key!r}][{name!r}]"))
        if array.shape[1] < 20:
            raise ValueError(
                f"{name!r} of run {key!r} must be (chain, draw, ...) with 20 draws or more."
            )
        labels = labels or [f"{name}{list(k) if k else ''}" for k in np.ndindex(array.shape[2:])]
        arrays[key] = array.reshape(*array.shape[:2], -1)
        own = run._context.labels(name) if isinstance(run, Posterior) else labels
        if arrays[key].shape[2] != len(labels) or set(own) != set(labels):
            raise ValueError(
                f"{name!r} of run {key!r} has another shape or other labels than the rest."
            )
        if own != labels:
            place = {label: k for k, label in enumerate(own)}
            arrays[key] = arrays[key][:, :, [place[label] for label in labels]]
    return labels or [], arrays


def _test(first: Floats, second: Floats) -> Floats:
    """In rows: the two means, the two z scores, and the smaller two-sided tail probability."""
    from scipy.stats import rankdata

    cut = first[:, :, 0].size
    pooled = np.vstack([array.reshape(-1, array.shape[2]) for array in (first, second)])
    ranks = (rankdata(pooled, axis=0) - 0.5) / len(pooled) - 0.5
    scores, chances = [], []
    for values in (ranks, np.abs(ranks)):
        parts = values[:cut].reshape(first.shape), values[cut:].reshape(second.shape)
        errors = np.array([diagnostics.standard_error(part) for part in parts]) ** 2 + 1e-30
        # Each squared error is itself an estimate, with about a sixth of the ESS as its dof.
        freedom = np.array([part.var(axis=(0, 1)) for part in parts]) / errors / 6 + 1
        z = (parts[0].mean(axis=(0, 1)) - parts[1].mean(axis=(0, 1))) / np.sqrt(errors.sum(axis=0))
        scores.append(z)
        chances.append(
            2
            * special.stdtr(errors.sum(axis=0) ** 2 / (errors**2 / freedom).sum(axis=0), -np.abs(z))
        )
    return np.array(
        [first.mean(axis=(0, 1)), second.mean(axis=(0, 1)), *scores, np.minimum(*chances)]
    )
