"""The checks of a fit. Most read its leave-one-out predictions.

A check fails if chance would give so large a fault once in a hundred fits or less, and the fault
is large enough to matter.
"""

import html
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .._support.types import Floats, Label
from ..model.stated import StatedPrior
from . import convergence, leaving
from .context import Context
from .leaving import LeftOut, Scored
from .marginals import Marginals
from .residuals import Arrangement, Cells, arrange
from .table import Table

if TYPE_CHECKING:
    from .posterior import Posterior

CHANCE, MOST_PULL, _MOST_CONFLICT = 0.01, 0.85, 3
# The least faults that matter.
_GAP, _EXCESS_VARIANCE, _SHARE_OF_ZEROS, _CORRELATION = 0.02, 0.1, 0.05, 0.02
_MOST_NAMED = 10
_WIDER = {"log": "negative-binomial", "logit": "beta-binomial", "identity": "student-t"}


@dataclass(frozen=True)
class Finding:
    name: str
    value: float
    advice: str  # empty if all is well
    shown: tuple[Any, ...]  # what check_plots.py draws


class Checks(Table):
    """The result of `Posterior.check`. It prints the advice below the values."""

    notes: list[str]

    def _parts(self) -> tuple[Table, list[str]]:
        pairs = zip(self.index, self["advice"], strict=True)
        advice = [f"{name}: {text}" for name, text in pairs if text]
        return Table(self.index, {k: self[k] for k in ("value", "ok")}), advice + self.notes

    def __repr__(self) -> str:
        table, lines = self._parts()
        return "\n\n".join([repr(table), *(textwrap.fill(line, 96) for line in lines)])

    def _repr_html_(self) -> str:
        table, lines = self._parts()
        return table._repr_html_() + "".join(f"<p>{html.escape(line)}</p>" for line in lines)


def check(posterior: "Posterior", graph: object, area: object, time: object) -> Checks:
    found, notes = findings(posterior, graph, area, time)
    columns = {
        "value": [float(own.value) for own in found],
        "ok": [not own.advice for own in found],
        "advice": np.array([own.advice for own in found], object),
    }
    table = Checks([own.name for own in found], columns)
    table.notes = notes
    return table


def findings(
    posterior: "Posterior", graph: object, area: object, time: object
) -> tuple[list[Finding], list[str]]:
    """Those that apply, and notes on what could not be checked."""
    if any(own is not None for own in (graph, area, time)):
        posterior._context.require_one_source()
    leaving.require_model(posterior, "check")
    sources = [own for own in posterior._each_source() if own._data().informative.any()]
    places = [arrange(own._context, graph, area, time) for own in sources]
    table, marginals = leaving.left_out(posterior, True)
    found, start = [_convergence(posterior)], 0
    for own, scored, where in zip(sources, table.sources, places, strict=True):
        rows, prefix = slice(start, start := start + len(scored.cells)), ""
        if posterior._context.sources:
            prefix = f"{own._context.source}: "
        for one in _of_rows(own._context, table, rows, scored, where):
            found.append(Finding(prefix + one.name, one.value, one.advice, one.shown))
    found += _priors(posterior, marginals)
    notes = []
    if all(where.adjacency is None for where in places):
        notes.append("The model has no map. To look for spatial correlation, give check(graph=).")
    if (share := 1 - table["reliable"].mean()) > 0.1:
        notes.append(f"loo cannot vouch for {share:.0%} of the rows, so these checks are rough.")
    return found, notes


def _of_rows(
    context: Context, table: LeftOut, rows: slice, scored: Scored, where: Arrangement
) -> Iterator[Finding]:
    pit, data = table["pit"][rows], scored.data
    residuals, on_lattice = special.ndtri(pit), bool(context.surface or context.surfaces)
    effect = "unstructured=True" if on_lattice else "an effects.IID() of the rows"
    options = [effect] * (data.is_count or data.link == "log")
    if (data.is_count or data.link == "identity") and _WIDER[data.link] != data.family_name:
        options.append(f'family="{_WIDER[data.link]}"')
    wider = ", or ".join(options) or "a transform of the values"
    yield _calibration(pit, wider)
    yield _dispersion(residuals, table["mean"][rows], wider)
    if data.is_count:
        yield _zeros(scored)
    yield _outliers(scored.tail, residuals, table.index[rows], wider)
    cells = Cells.of(residuals, scored.cells, where)
    if where.adjacency is not None and cells.across(where.adjacency)[1]:
        yield _space(cells, where, on_lattice)
    if where.time:
        yield _time(cells, where, on_lattice)


def _convergence(posterior: "Posterior") -> Finding:
    rhats = {
        k: np.fmax.reduce(posterior._worst(k)[0], None, initial=1) for k in posterior._sampled()
    }
    name = max(rhats, key=rhats.__getitem__)
    columns = posterior._screen(name).worst()
    columns = np.arange(posterior._columns(name).shape[2]) if columns is None else columns
    draws = posterior._columns(name)[:, :, columns]
    k = np.argmax(draws.mean(axis=1).var(axis=0) / (draws.var(axis=(0, 1)) + 1e-300))
    shown = posterior._context.labels(name)[columns[k]], draws[:, :, k]
    return Finding("convergence", rhats[name], convergence.complaint(posterior), shown)


def _calibration(pit: Floats, wider: str) -> Finding:
    """Kolmogorov's distance from the uniform distribution."""
    n = len(pit)
    gap = np.abs(np.sort(pit) - (np.arange(n) + 0.5) / n).max() + 0.5 / n
    advice = (
        f"The predictive intervals do not hold the shares of the rows that they should; one is off "
        f"by {gap:.0%}. Mend the other failures first. Then look for a missing covariate, or try "
        f"{wider}."
    )
    fails = gap > _GAP and special.kolmogorov(gap * np.sqrt(n)) < CHANCE
    return Finding("calibration", gap, advice * bool(fails), (pit,))


def _dispersion(residuals: Floats, means: Floats, wider: str) -> Finding:
    n, ratio = len(residuals), float(np.mean(residuals**2))
    advice, above = "", special.chdtrc(n, n * ratio)
    if ratio > 1 + _EXCESS_VARIANCE and above < CHANCE:
        advice = f"The rows vary more than the model predicts, so it is too sure. Try {wider}."
    elif ratio < 1 - _EXCESS_VARIANCE and 1 - above < CHANCE / 2:
        advice = (
            "Most rows vary less than the model predicts. A few wild rows or extra zeros may have "
            "widened it. If not, see whether the data were smoothed, or a fixed sd is too large."
        )
    return Finding("dispersion", ratio, advice, (means, residuals))


def _zeros(scored: Scored) -> Finding:
    """Their number is taken as binomial, with its mean and variance."""
    low, high = scored.data.intervals[:, scored.cells]
    is_known = (low > 0) | (high == 0)
    chances, seen = scored.zero[is_known], np.count_nonzero(high == 0)
    mean = chances.sum() + 2 * CHANCE  # a chance that no replicate met is not quite none
    p = np.clip(chances @ chances / mean, 1e-6, 1 - 1e-6)
    at_least = special.betainc(seen, max(mean / p - seen + 1, 1e-9), p) if seen else 1
    at_most = special.betainc(max(mean / p - seen, 1e-9), seen + 1, 1 - p)
    advice = f"{seen:,} rows are zero, where about {chances.sum():,.0f} are predicted. "
    if seen > (1 + _SHARE_OF_ZEROS) * mean and at_least < CHANCE:
        advice += "If some are really unreported or suppressed, make them NaN, or use censored=. "
        advice += 'Otherwise try family="%s".' % (
            "zero-inflated-poisson" if scored.data.link == "log" else _WIDER["logit"]
        )
    elif is_known.all() and seen < (1 - _SHARE_OF_ZEROS) * mean and at_most < CHANCE / 2:
        advice += "See whether rows with no cases were dropped from the table, and put them back."
    else:
        advice = ""
    return Finding("zeros", seen - chances.sum(), advice, (seen, mean, np.sqrt(mean * (1 - p))))


def _outliers(tail: Floats, residuals: Floats, labels: list[Label], wider: str) -> Finding:
    """Those that no row of so many should be as far out as, on either side."""
    order = np.argsort(tail, kind="stable")[: np.count_nonzero(len(tail) * tail < CHANCE)]
    named, more = [labels[k] for k in order[:_MOST_NAMED]], len(order) - _MOST_NAMED
    advice = (
        f"These rows are far from what the others predict: {', '.join(map(repr, named))}"
        + f", and {more:,} more" * (more > 0)
        + f". Look for a slip in their values or their expected counts. If they are right, try "
        f"{wider}."
    )
    residuals = residuals.copy()  # a PIT from replicates stops short of so small a tail
    residuals[order] = np.copysign(special.ndtri(tail[order].clip(1e-300)), residuals[order])
    return Finding("outliers", len(order), advice * bool(named), (residuals, order, named))


def _is_correlated(correlation: float, n_pairs: float) -> bool:
    """One-sided: under a true model that links two rows, their residuals are opposed."""
    return bool(correlation > _CORRELATION and special.ndtr(-correlation * n_pairs**0.5) < CHANCE)


def _space(cells: Cells, where: Arrangement, on_lattice: bool) -> Finding:
    assert where.adjacency is not None
    correlation, n = cells.across(where.adjacency)
    advice = "Neighbours are off in the same direction, so a spatial pattern is left. "
    if on_lattice:
        advice += "Try more nodes, or priors that allow a shorter range and a lower precision."
    else:
        advice += "Add effects.BYM2 of the graph, or loosen its prior"
        advice += "; if it is there, add an Interaction with time." if where.time else "."
    shown = cells, where.adjacency
    return Finding(
        "spatial correlation", correlation, advice * _is_correlated(correlation, n), shown
    )


def _time(cells: Cells, where: Arrangement, on_lattice: bool) -> Finding:
    """From one period to the next within areas, and the periods' means over the areas."""
    assert where.time
    (correlation, n), counts = cells.through_time(), cells.seen.sum(axis=0)
    sums = cells.values.sum(axis=0) / np.sqrt(np.maximum(counts, 1))
    sums *= cells.spread if where.area is None else 1  # then a period's mean is all that is known
    square, n_means = sums @ sums, np.count_nonzero(counts)
    excess = (square - n_means) / counts.sum()
    advice = ""
    if excess > _CORRELATION / 2 and special.chdtrc(max(n_means - 1, 1), square) < CHANCE:
        advice = "Whole periods are off in one direction. " + (
            "Give the model time=." if on_lattice else "Add effects.RandomWalk of the time."
        )
    elif _is_correlated(correlation, n):
        advice = "An area that is off in one period is off again in the next. " + (
            "Give the model time=, or an effects.IID of the areas."
            if on_lattice
            else "Add an effect of the areas or of time; if both are there, their Interaction."
        )
    shown = (
        where.time.levels,
        sums.reshape(-1, cells.n_periods),
        counts.reshape(-1, cells.n_periods),
    )
    return Finding("temporal correlation", correlation, advice, shown)


def _stated(posterior: "Posterior") -> Iterator[tuple[str, int, StatedPrior, Floats]]:
    """Each number that has a prior: its label, its source's place, that prior, and its draws."""
    order = [own._context.source for own in leaving.require_model(posterior, "check")]
    for own in posterior._each_source():
        context, description = own._context, own._context.description
        assert description
        names = posterior._context.sources.get(str(context.source), ({}, context))[0]
        covariates = list(context.coords.get("covariate", []))
        for prior in description.stated or []:
            name, k = prior.name, prior.element
            if name not in own or (isinstance(k, str) and k not in covariates):
                continue
            is_shared = description.support and k in description.support.shared
            k = covariates.index(k) if isinstance(k, str) else k
            label = name if is_shared else names.get(name, name)
            label += str(context.labels(name)[k]).removeprefix(name)
            draws = own._columns(name)[:, :, k].ravel().astype(float)
            yield label, order.index(context.source), prior, draws


def _priors(posterior: "Posterior", marginals: Marginals) -> list[Finding]:
    pulls, told = dict[str, float](), dict[str, str]()
    for label, source, prior, draws in _stated(posterior):
        pulls[label] = pull = prior.pull(draws)
        is_tight = prior.beta is not None and draws.var() > prior.variance / 2
        moments = marginals.of_beta(source, prior.beta or 0) if is_tight else None
        if moments is not None and abs(gap := prior.conflict(*moments)) > _MOST_CONFLICT:
            side = "above" if gap > 0 else "below"
            told[label] = (
                f"{prior.text} holds {label} {abs(gap):.1f} standard errors {side} the data"
            )
        elif abs(pull) > MOST_PULL:
            side = "up" if pull > 0 else "down"
            told[label] = f"{prior.text} pulls {label} {side} by {abs(pull):.1f} posterior sds"
    order = sorted(pulls, key=lambda label: (label not in told, -abs(pulls[label])))[:_MOST_NAMED]
    advice = (
        f"{'; '.join(told[k] for k in order if k in told)}. Unless you trust that prior over the "
        "data, widen it and fit again, and report whether the risks change."
    )
    shown = {label: pulls[label] for label in order}, list(told)
    return [Finding("priors", abs(pulls[k]), advice * bool(told), shown) for k in order[:1]]
