"""What all the other rows say of each row, for one draw of the hyperparameters.

A row's Gaussian stand-in is divided out of its predictor's distribution. Its true likelihood is
averaged over what is left, the cavity.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from .._support.types import Array, Bools, Floats
from ..model._likelihood import Likelihood
from ..model.observations import Observations

_NODES, _MASSES = special.roots_hermitenorm(12)
_NODES, _MASSES = _NODES[:, None], _MASSES / _MASSES.sum()


class Prediction(NamedTuple):
    """Arrays by row."""

    log_score: Floats
    below: Floats  # the chance of a new value below the row's
    at: Floats
    zero: Floats
    tail: Floats  # roughly the chance of one as far out on its side, if that is small
    mean: Floats
    fitted: Floats  # its predictor, under the stand-in
    is_proper: Bools  # whether the other rows say anything of it


class Cavities:
    """For rows that all have data. The `tail` is only found if `has_tails`."""

    def __init__(self, data: Observations, n_replicates: int, has_tails: bool) -> None:
        self.data, self.n_replicates, self.kernel = data, n_replicates, data.kernel()
        self.rng, self.sides = np.random.default_rng(0), _sides(data) if has_tails else []

    def at(
        self, draw: Mapping[str, Array], marginal: Floats, pseudo: Floats, weight: Floats
    ) -> Prediction:
        """From the mean and the variance of each predictor, with every stand-in."""
        data, mean = self.data, marginal[0]
        variance = np.maximum(marginal[1], 1e-24 * data.scale**2)
        left = 1 - weight * variance  # the share of its precision that is not its own
        is_proper, left = left > 1e-7, np.maximum(left, 1e-7)
        centre, sd = pseudo + (mean - pseudo) / left, np.sqrt(variance / left)
        parameters = np.array([draw[name] for name in data.parameter_names])
        points = mean + np.sqrt(variance) * _NODES
        ratios = (_NODES**2 - ((points - centre) / sd) ** 2 + np.log(left)) / 2

        def log_density(kernel: Likelihood) -> Floats:
            logs = points.copy()
            kernel.pointwise(logs, np.tile(parameters, (len(_NODES), 1)))
            logs = np.fmax(logs + ratios, -1e12)
            most = logs.max(axis=0)
            return most + np.log(_MASSES @ np.exp(logs - most))

        score, tail = log_density(self.kernel), np.ones(len(mean))
        for kernel, step, room in self.sides:  # the density falls geometrically, until its end
            fall = -np.expm1(np.minimum(log_density(kernel) - score, 0))
            length = np.minimum(step / np.maximum(fall, 1e-300), room)
            tail = np.minimum(tail, np.exp(np.minimum(score + np.log(length), 0)))

        n = self.n_replicates
        strata = (np.arange(n)[:, None] + self.rng.uniform(1e-9, 1 - 1e-9, len(mean))) / n
        risks = data.risk(centre + sd * special.ndtri(strata))
        new = data.simulate(risks, np.tile(parameters, (n, 1)), self.rng)
        low, high = data.intervals
        below, at, zero = np.mean([new < low, (low <= new) & (new <= high), new == 0], axis=1)
        value = _MASSES @ data.risk(centre + sd * _NODES) * data.factor * data.share(draw)
        return Prediction(score, below, at, zero, tail, value, mean, is_proper)


def _sides(data: Observations) -> list[tuple[Likelihood, Floats, Floats]]:
    """Downwards and upwards: the kernel of the values one step on, the step, and the room there."""
    y, found = data.observed, []
    (least, most), spread = data.ends, np.ptp(data.values) or 1.0
    for sign, room in (-1, y - least), (1, most - y):
        step = np.minimum(1, room) if data.is_count else 1e-5 * np.minimum(spread, room)
        moved = data.replaced(y + sign * step, data.expected, data.bounds)
        # A censored row has the chance of its interval.
        step, room = np.where(
            data.censored, 1, [np.maximum(step, data.is_count), room + data.is_count]
        )
        found.append((moved.kernel(), step, room))
    return found
