"""Leave-one-out predictions without refits, and the comparison of models by them.

For some draws of the hyperparameters, cavities.py predicts each row from the others. The draws are
then weighted by the inverse of that prediction's density (Li, Qiu, Zhang and Feng 2016).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._support.checks import warn
from .._support.types import Floats, Ints, Label
from ..model.observations import Observations
from .cavities import Cavities, Prediction
from .linearised import Linearised, linearised
from .marginals import Draw, Marginals, latents_of
from .table import Table

if TYPE_CHECKING:
    from .posterior import Posterior

# Draws of the hyperparameters, by the number of rows: the more rows, the less each one moves those.
_DRAWS_BY_ROWS = ((800, 100), (1600, 50), (3200, 25), (50_000, 16), (200_000, 4))
_N_FOR_MOMENTS = 400
_REPLICATES, _LEAST_REPLICATES, _MOST_REPLICATES = 5e5, 160, 10_000  # in all, and for a row
# In a reliable row: the standard error of the log score, and the stand-in's miss in posterior sds.
_MOST_ERROR, _MOST_MISS = 0.12, 0.5


@dataclass(frozen=True)
class Scored:
    """The `cells` of one source that have data; and for each, two chances from `Prediction`."""

    data: Observations
    cells: Ints
    zero: Floats
    tail: Floats


class LeftOut(Table):
    """The result of `Posterior.loo`, which has the rows of each source in turn."""

    sources: list[Scored]
    can_refit: bool

    @property
    def intervals(self) -> Floats:
        """The least and the greatest value of each row."""
        return np.hstack([own.data.intervals[:, own.cells] for own in self.sources])

    @property
    def is_count(self) -> Floats:
        return np.hstack([np.full(len(own.cells), own.data.is_count) for own in self.sources])


def has_loo(posterior: Posterior) -> bool:
    """Whether it keeps enough of its model."""
    description = posterior._each_source()[0]._context.description
    return bool(description and description.latent_prior)


def loo(posterior: Posterior) -> LeftOut:
    """It does not warn."""
    return left_out(posterior, False)[0]


def left_out(posterior: Posterior, has_tails: bool) -> tuple[LeftOut, Marginals]:
    """With the linear model that it came from, at its last draw."""
    sources = require_model(posterior, "loo")
    names = [own._context.source for own in sources]
    asked = [k for k, name in enumerate(names) if posterior._context.source in (None, name)]
    data = [own._data() for own in sources]
    cells = [np.flatnonzero(own.informative) for own in data]
    if not any(len(cells[k]) for k in asked):
        raise ValueError("No row has data, so none can be left out.")
    n_rows = sum(map(len, cells))
    linear = _linear_model(sources, round(np.interp(n_rows, *np.transpose(_DRAWS_BY_ROWS))))
    moments, kernels = [_moments(own) for own in sources], [own.kernel() for own in data]
    n_new = np.clip(_REPLICATES / n_rows, _LEAST_REPLICATES, _MOST_REPLICATES) / len(linear.draws)
    cavities = {
        k: Cavities(data[k].take(cells[k]), int(np.ceil(n_new)), has_tails)
        for k in asked
        if len(cells[k])
    }
    marginals, gain = Marginals(linear.latents), linear.gain
    starts = np.cumsum([0, *(len(own.values) for own in data)])
    results = {k: list[Prediction]() for k in cavities}
    for draw, offset in zip(linear.draws, linear.offsets, strict=True):
        pseudo, weight = np.hstack(
            [
                kernel.expand(own[0], own[1], np.array([values[k] for k in rows.parameter_names]))
                for kernel, own, values, rows in zip(kernels, moments, draw, data, strict=True)
            ]
        )
        mean, variance = marginals.at(draw, (pseudo - offset) / gain, weight * gain**2)
        marginal = np.array([gain * mean + offset, gain**2 * variance])
        for k, own in cavities.items():
            rows = starts[k] + cells[k]
            results[k].append(own.at(draw[k], marginal[:, rows], pseudo[rows], weight[rows]))
    pooled = [_pooled(results[k], moments[k][:, cells[k]], cavities[k]) for k in cavities]
    columns = {name: np.hstack([own[name] for own in pooled]) for name in pooled[0]}
    del columns["zero"], columns["tail"]
    index = list[Label]()
    for k in cavities:
        labels = sources[k]._context.labels("risk", bare=True)
        index += [(names[k], labels[j]) if len(asked) > 1 else labels[j] for j in cells[k]]
    context = sources[asked[0]]._context
    table = LeftOut(index, columns, ("source", "row") if len(asked) > 1 else context.dims["risk"])
    table.sources = [
        Scored(data[k], cells[k], own["zero"], own["tail"])
        for k, own in zip(cavities, pooled, strict=True)
    ]
    support = context.description and context.description.support
    table.can_refit = not support or (len(sources) == 1 and support.kind != "events")
    return table, marginals


def require_model(posterior: Posterior, method: str) -> list[Posterior]:
    """All of the model's sources, also if this posterior was selected from them."""
    if not has_loo(posterior):
        raise ValueError(
            f"{method} needs the whole posterior of a model, with no rows selected or pooled, that "
            "was not saved before format version 3. For a WishartModel, use "
            "gmrfcore.cross_validate."
        )
    sources = (posterior._whole or posterior)._each_source()
    for own in sources:
        support = own._context.description and own._context.description.support
        if support and support.n_sources > len(sources):
            raise ValueError(
                f"{method} needs the data of every source, and this one was saved alone. Save the "
                "whole posterior, and select the source after loading it."
            )
        if "risk" not in own:
            raise ValueError(f"{method} needs the draws of 'risk'; add it to keep= and fit again.")
    return sources


def _linear_model(sources: list[Posterior], n_draws: int) -> Linearised:
    posterior, context = sources[0], sources[0]._context
    assert context.description and context.description.latent_prior
    if context.description.support:
        return linearised([own._context for own in sources], n_draws)
    prior, data = context.description.latent_prior, posterior._data()
    names, n = [*prior.needs, *data.parameter_names], len(data.values)
    draws: list[Draw] = [
        [{name: posterior[name][place].astype(float) for name in names}]
        for place in _places(posterior._size, n_draws)
    ]
    latents = [own for _, own in latents_of(prior, context.columns, data)]
    return Linearised(latents, draws, np.ones(n), np.broadcast_to(0.0, (len(draws), n)))


def _pooled(results: list[Prediction], moments: Floats, cavities: Cavities) -> dict[str, Floats]:
    """Over the draws, by their weights."""
    found = Prediction(*np.moveaxis(np.array(results), 1, 0))
    weights, n = special.softmax(-found.log_score, axis=0), len(results)
    error = np.sqrt(np.maximum((weights**2).sum(axis=0) - 1 / n, 0))
    miss = np.abs(found.fitted.mean(axis=0) - moments[0]) / moments[1]
    # The row's own value is one among its replicates, so that its rank is uniform.
    share, own = cavities.rng.random(len(miss)), 1 / (n * cavities.n_replicates + 1)
    pit = (1 - own) * (weights * (found.below + share * found.at)).sum(axis=0) + own * share
    return {
        "log_score": np.log(n) - special.logsumexp(-found.log_score, axis=0),
        "pit": pit.clip(1e-12, 1 - 1e-12),
        "mean": (weights * found.mean).sum(axis=0),
        "reliable": found.is_proper.all(axis=0) & (error < _MOST_ERROR) & (miss < _MOST_MISS),
        "zero": (weights * found.zero).sum(axis=0),
        "tail": (weights * found.tail).sum(axis=0),
    }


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


def warn_of_doubts(table: LeftOut, subject: str = "loo") -> None:
    doubtful: list[Label] = [table.index[k] for k in np.flatnonzero(~table["reliable"])]
    mend = (
        "gmrfcore.cross_validate(model, posterior.loo()) refits just those."
        if table.can_refit
        else "To check one, fit again with its value as NaN, and see what is predicted for it."
    )
    if doubtful:
        warn(
            f"{subject} cannot vouch for {len(doubtful):,} of {len(table.index):,} rows, such as "
            f"{doubtful[:5]}. {mend}"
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
    if len(first.index) != len(other.index):
        return None
    places = {label: k for k, label in enumerate(other.index)}
    by_label = np.array([places.get(label, -1) for label in first.index])
    is_labelled = by_label.min() >= 0 and len(places) == len(by_label)
    rows = by_label if is_labelled else np.arange(len(by_label))
    values, others = (np.vstack([own.intervals, own.is_count]) for own in (first, other))
    return rows if np.array_equal(values, others[:, rows]) else None
