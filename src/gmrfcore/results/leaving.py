"""Leave-one-out predictions without refits, and the comparison of models by them.

For some draws of the hyperparameters, each row's Gaussian stand-in is divided out of its
predictor's distribution. Its true likelihood is averaged over what is left, the cavity. The draws
are then weighted by the inverse of that (Li, Qiu, Zhang and Feng 2016).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._support.checks import warn
from .._support.types import Array, Floats, Ints, Label
from ..model.observations import Observations
from .marginals import Marginals
from .table import Table

if TYPE_CHECKING:
    from .posterior import Posterior

# Draws of the hyperparameters. The more rows there are, the less each one moves those.
_LEAST_DRAWS, _MOST_DRAWS, _DRAWS_BY_ROWS = 16, 100, 8e4
_N_FOR_MOMENTS, _N_REPLICATES, _N_NODES = 400, 10, 12
_NODES, _MASSES = special.roots_hermitenorm(_N_NODES)
# In a reliable row: the standard error of the log score, and the stand-in's miss in posterior sds.
_MOST_ERROR, _MOST_MISS = 0.12, 0.5


class LeftOut(Table):
    """The result of `Posterior.loo`, which knows the data and the `cells` that its rows are."""

    data: Observations
    cells: Ints


def loo(posterior: Posterior) -> LeftOut:
    """It does not warn."""
    context, size = posterior._context, posterior._size
    if not (prior := context.description and context.description.latent_prior):
        raise ValueError(
            "loo needs the whole posterior of an ArealModel or a SpaceTimeModel, not saved before "
            "format version 3. For any other, use gmrfcore.cross_validate."
        )
    if "risk" not in posterior:
        raise ValueError("loo needs the draws of 'risk'; add it to keep= and fit again.")
    data = posterior._data()
    if not len(cells := np.flatnonzero(data.informative)):
        raise ValueError("No row has data, so none can be left out.")
    centre, sd = _moments(posterior)
    marginals, kernel = Marginals(prior, context.columns, data), data.kernel()
    names = [*prior.needs, *data.parameter_names]
    n_draws = int(np.clip(_DRAWS_BY_ROWS / len(cells), _LEAST_DRAWS, _MOST_DRAWS))
    seen, rng, results = data.take(cells), np.random.default_rng(0), []
    for place in _places(size, n_draws):
        draw = {name: posterior[name][place].astype(float) for name in names}
        parameters = np.array([draw[name] for name in data.parameter_names])
        pseudo, weight = kernel.expand(centre, sd, parameters)
        parts = np.r_[marginals.at(draw, pseudo, weight), [pseudo, weight]][:, cells]
        results.append(_given(seen, draw, parts, rng))
    logs, below, at, means, fitted, is_proper = np.moveaxis(np.array(results), 1, 0)
    weights, n = special.softmax(-logs, axis=0), len(logs)
    error = np.sqrt(np.maximum((weights**2).sum(axis=0) - 1 / n, 0))
    miss = np.abs(fitted.mean(axis=0) - centre[cells]) / sd[cells]
    columns = {
        "log_score": np.log(n) - special.logsumexp(-logs, axis=0),
        "pit": (weights * (below + rng.random(len(cells)) * at)).sum(axis=0).clip(0, 1),
        "mean": (weights * means).sum(axis=0),
        "reliable": is_proper.all(axis=0) & (error < _MOST_ERROR) & (miss < _MOST_MISS),
    }
    labels = context.labels("risk", bare=True)
    table = LeftOut([labels[k] for k in cells], columns, context.dims["risk"])
    table.data, table.cells = data, cells
    return table


def _places(size: tuple[int, ...], most: int) -> Iterator[tuple[int, int]]:
    """Chains and draws, evenly spread."""
    n = size[0] * size[1]
    return (divmod(int(k), size[1]) for k in np.linspace(0, n - 1, min(most, n)))


def _moments(posterior: Posterior) -> Floats:
    """The mean and the sd of each row's predictor."""
    risk, data = posterior._columns("risk"), posterior._data()
    first, places = data.predictor(risk[0, 0]), list(_places(posterior._size, _N_FOR_MOMENTS))
    sums = np.zeros((2, len(first)))
    for place in places:
        gap = data.predictor(risk[place]) - first
        sums += gap, gap**2
    mean, square = sums / len(places)
    return np.array([first + mean, np.sqrt(np.maximum(square - mean**2, 0)) + 1e-9 * data.scale])


def _given(
    data: Observations, draw: Mapping[str, Array], parts: Floats, rng: np.random.Generator
) -> list[Array]:
    """What one draw of the hyperparameters says of each row.

    That is its log predictive density, the chances of a new value below it and at it, its
    predictive mean, its fitted predictor, and whether the other rows say anything of it.
    """
    mean, variance, pseudo, weight = parts
    variance = np.maximum(variance, 1e-24 * data.scale**2)
    left = 1 - weight * variance  # the share of its precision that is not its own
    is_proper, left = left > 1e-7, np.maximum(left, 1e-7)
    centre, sd = pseudo + (mean - pseudo) / left, np.sqrt(variance / left)

    nodes, masses = _NODES[:, None], _MASSES / _MASSES.sum()
    parameters = np.tile([draw[name] for name in data.parameter_names], (_N_NODES, 1))
    points = mean + np.sqrt(variance) * nodes
    ratios = (nodes**2 - ((points - centre) / sd) ** 2 + np.log(left)) / 2
    data.kernel().pointwise(points, parameters)
    logs = (points + ratios).clip(-1e12)
    most = logs.max(axis=0)
    score = most + np.log(masses @ np.exp(logs - most))

    risks = data.risk(centre + sd * rng.standard_normal((_N_REPLICATES, len(mean))))
    new, (low, high) = data.simulate(risks, parameters[:_N_REPLICATES], rng), data.intervals
    chances = (new < low).mean(axis=0), ((low <= new) & (new <= high)).mean(axis=0)
    value = masses @ data.risk(centre + sd * nodes) * data.factor * data.share(draw)
    return [score, *chances, value, mean, is_proper]


def warn_of_doubts(table: Table, subject: str = "loo") -> None:
    doubtful: list[Label] = [table.index[k] for k in np.flatnonzero(~table["reliable"])]
    if doubtful:
        warn(
            f"{subject} cannot vouch for {len(doubtful):,} of {len(table.index):,} rows, such as "
            f"{doubtful[:5]}. gmrfcore.cross_validate(model, posterior.loo()) refits just those."
        )


def compare_models(posteriors: Mapping[Label, Posterior]) -> Table:
    """Compare models of the same data by their leave-one-out predictions, from `Posterior.loo`.

    Returns
    -------
    Table
        A row for each model, best first. ``elpd`` is its total log score, ``difference`` is that
        less the best model's, and ``se`` is the standard error of the difference, with the rows
        paired. ``unreliable`` counts the rows that `loo` cannot vouch for.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> cases, terms = [12, 31, 8, 45, 22, 19, 60, 15], {"v": gm.effects.IID()}
    >>> models = {"alike": gm.ArealModel(cases, [25] * 8, {})}
    >>> models["unlike"] = gm.ArealModel(cases, [25] * 8, terms)
    >>> gm.compare_models({name: own.sample(rng=1) for name, own in models.items()}).index
    ['unlike', 'alike']
    """
    is_given = isinstance(posteriors, Mapping) and len(posteriors)
    if not (is_given and all(hasattr(own, "loo") for own in posteriors.values())):
        raise TypeError("posteriors must be a dict of posteriors, by a name for each model.")
    names, tables = list(posteriors), list[LeftOut]()
    for name in names:
        try:
            tables.append(loo(posteriors[name]))
        except ValueError as error:
            raise ValueError(f"For {name!r}: {error}") from None
    scores = []
    for name, own in zip(names, tables, strict=True):
        if (rows := _same_rows(tables[0], own)) is None:
            raise ValueError(
                f"{names[0]!r} and {name!r} are fits to different data. Their rows must have the "
                "same labels and values, and be counts in both or measurements in both."
            )
        scores.append(own["log_score"][rows])
        warn_of_doubts(own, f"For {name!r}, loo")
    order = np.argsort(-np.sum(scores, axis=1), kind="stable")
    gaps = np.array(scores)[order] - scores[order[0]]
    n = gaps.shape[1]
    columns = {
        "elpd": np.sum(scores, axis=1)[order],
        "difference": gaps.sum(axis=1),
        "se": np.sqrt(n * gaps.var(axis=1, ddof=int(n > 1))),
        "unreliable": [np.count_nonzero(~tables[k]["reliable"]) for k in order],
    }
    return Table([names[k] for k in order], columns)


def _same_rows(first: LeftOut, other: LeftOut) -> Ints | None:
    """For each row of the first, that of the other: by label, or else by position."""
    if len(first.index) != len(other.index) or first.data.is_count != other.data.is_count:
        return None
    places = {label: k for k, label in enumerate(other.index)}
    by_label = np.array([places.get(label, -1) for label in first.index])
    is_labelled = by_label.min() >= 0 and len(places) == len(by_label)
    rows = by_label if is_labelled else np.arange(len(by_label))
    values = first.data.intervals[:, first.cells], other.data.intervals[:, other.cells[rows]]
    return rows if np.array_equal(*values) else None
