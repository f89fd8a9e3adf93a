"""The priors of a model's numbers, as a posterior keeps them to see how hard each one pulls."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .. import priors
from .._support.archive import record
from .._support.types import Floats
from .hyperparameters import Coding, Hyperparameter, Hyperparameters
from .levels import Covariance, Loadings
from .regression import Regression

_NEAR = 0.3  # posterior sds from a prior's end, within which the density there is estimated
# The others' neutral prior is flat in value^-1/2, which is a standard deviation or acts as one.
_FLAT_IN_THE_LOG, _FLAT = ("range", "df"), ("zero_probability",)


@record("StatedPrior")
@dataclass(frozen=True)
class StatedPrior:
    """Of one element of the draws of this name: its place, or for ``coef`` its label."""

    name: str
    element: int | str
    text: str
    terms: dict[str, float]  # priors.LogTerms of x, less those of a prior that would say nothing
    x: Literal["power", "log", "value", "half"] = "value"  # see `pull`
    power: float = 1
    ends: tuple[float, ...] = ()  # of x, where the prior stops short of what is possible
    beta: int | None = None  # its place among the regression's coefficients, if it is one

    def pull(self, draws: Floats) -> float:
        """How far the prior moves the posterior mean, in posterior sds and to first order.

        That is the covariance with the log prior (Kallioinen and others 2024). An end of the prior
        pushes as hard as the posterior's density there.
        """
        is_positive = self.x in ("power", "log")
        t = np.log(draws.clip(1e-300)) if is_positive else draws
        if not (sd := t.std()) > 0:
            return 0.0
        x = np.exp(t / self.power) if self.x == "power" else (1 + t) / 2 if self.x == "half" else t
        with np.errstate(divide="ignore"):
            logs = priors.LogTerms(**self.terms).at(x)
        pull = np.mean((t - t.mean()) * np.where(np.isfinite(logs), logs, 0)) / sd
        for end in self.power * np.log(self.ends) if self.x == "power" else self.ends:
            share = min(np.mean(np.abs(t - end) < _NEAR * sd), 0.5)
            pull += np.sign(end - t.mean()) * np.log1p(-share) / _NEAR
        return float(pull)

    @property
    def variance(self) -> float:
        """Of a coefficient's prior."""
        return -0.5 / self.terms["square"]

    def conflict(self, mean: float, variance: float) -> float:
        """By how many standard errors a coefficient's prior lies above what the data say.

        It takes the posterior's moments. A very tight prior hardly yields, so its `pull` is small.
        """
        learned = max(self.variance - variance, 1e-9 * self.variance)
        return (self.terms["centre"] - mean) / learned**0.5


def stated_priors(hyper: Hyperparameters, fixed: Regression) -> list[StatedPrior]:
    """All but the flat ones and `PCShare`."""
    return [*_of_hyperparameters(hyper), *_of_coefficients(fixed)]


def _of_hyperparameters(hyper: Hyperparameters) -> Iterator[StatedPrior]:
    grouped = {own for group in hyper.groups for own in group.members}
    for own in hyper.free:
        if own not in grouped and not own.standing_for:
            yield _of_member(own, own.name, 0)
    for group in hyper.groups:
        if isinstance(group, Covariance):
            for k, own in enumerate(group.precisions):
                yield from [_of_member(own, group.names[0], k)] if own.prior else []
            if isinstance(last := group.partials[-1].prior, priors.Beta):  # it has LKJ's eta
                text, terms = repr(priors.LKJ(last.a)), vars(last._terms())
                for k in np.flatnonzero(np.triu(np.ones((group.n, group.n)), 1)).tolist():
                    yield StatedPrior(group.names[1], k, text, terms, "half")
        elif isinstance(group, Loadings) and (prior := group.members[0].prior):
            (name,) = group.arrays
            for k in range(len(group.levels)):
                yield StatedPrior(name, k, repr(prior), vars(prior._terms()), "log")


def _of_member(own: Hyperparameter, name: str, element: int) -> StatedPrior:
    assert own.prior
    terms, text = own.prior._terms(), repr(own.prior)
    if own.coding != Coding.LOG or name in _FLAT:
        low, high = (-np.inf, np.inf) if own.coding == Coding.LINEAR else (own.floor, 1)
        ends = tuple(end for end in own.prior.support if low < end < high)
        return StatedPrior(name, element, text, vars(terms), "value", 1, ends)
    terms = replace(terms, log=terms.log + 1 + own.power / 2 * (name not in _FLAT_IN_THE_LOG))
    ends = tuple(end for end in own.prior.support if 0 < end < np.inf)
    return StatedPrior(name, element, text, vars(terms), "power", own.power, ends)


def _of_coefficients(fixed: Regression) -> Iterator[StatedPrior]:
    for k in np.flatnonzero(fixed.precision).tolist():
        prior, j = priors.Normal(fixed.mean[k], fixed.precision[k] ** -0.5), k - fixed.n_intercepts
        name, element = ("intercept", k) if j < 0 else ("coef", fixed.names[j])
        yield StatedPrior(name, element, repr(prior), vars(prior._terms()), beta=k)
