"""The rule that a run must meet, and the warning when it does not."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._support.checks import warn
from .._support.types import Array, Floats
from . import diagnostics

if TYPE_CHECKING:
    from .posterior import Posterior

_USUAL_RHAT, _MOST_RHAT = 1.01, 1.1


class ConvergenceWarning(UserWarning):
    """The chains disagree, or have too few effective draws.

    `sample` gives it, and still returns the posterior. The message names the quantities at fault,
    and something to try. To make it an error, call
    ``warnings.simplefilter("error", gm.ConvergenceWarning)``.
    """


def limits(posterior: Posterior) -> tuple[float, int]:
    """The greatest R-hat and the least ESS.

    A run that was asked for an ESS may be short. Its limit is the R-hat that some quantity with
    that ESS would pass by chance in one run of a hundred: for m half chains, R-hat^2 - 1 is at
    most a chi-square on m - 1 degrees of freedom, times m / ((m - 1) ESS).
    """
    n_chains, ess = posterior._size[0], posterior.info.get("ess")
    if ess is None:
        return _USUAL_RHAT, 100 * n_chains
    n_tests, m = 2 * sum(_width(posterior, name) for name in posterior._sampled()), 2 * n_chains
    chance = special.chdtri(m - 1, 0.01 / max(n_tests, 1)) * m / ((m - 1) * ess)
    return min(max(math.sqrt(1 + chance), _USUAL_RHAT), _MOST_RHAT), ess


def _width(posterior: Posterior, name: str) -> int:
    return posterior._columns(name).shape[2]


def _examined(posterior: Posterior, name: str) -> tuple[Array, Floats, Floats]:
    """The columns that may be beyond the limits, and their R-hats and ESS."""
    if name not in posterior._suspects:
        least = limits(posterior)[1] / posterior._size[0]
        columns = posterior._screen(name).suspects(least)
        whole = len(columns) == _width(posterior, name)
        found = (
            posterior._convergence(name)
            if whole
            else diagnostics.convergence(posterior._columns(name)[:, :, columns])
        )
        posterior._suspects[name] = columns, np.ravel(found[0]), np.ravel(found[1])
    return posterior._suspects[name]


def faults(posterior: Posterior) -> list[str]:
    """The signs that the run has not converged."""
    (most, least), faults = limits(posterior), []
    for name in posterior._sampled():
        columns, rhat, ess = _examined(posterior, name)
        if (rhat > most).any():
            label = posterior._context.labels(name)[columns[np.nanargmax(rhat)]]
            faults.append(f"{label} has R-hat {np.nanmax(rhat):.3f}")
        elif not (ess >= least).all():
            label = posterior._context.labels(name)[columns[np.argmin(np.nan_to_num(ess))]]
            faults.append(f"{label} has ESS {ess.min():.0f}")
        elif posterior._size[0] == 1 and len(rhat) and np.isnan(rhat).all():
            faults.append(f"{name} never moved")
    return faults


def shortfall(posterior: Posterior) -> float:
    """Roughly how many times as long the run should be; at most 1 if it is within the limits.

    Small arrays come first, and if one of those falls short the others are not ranked.
    """
    (most, least), worst = limits(posterior), 0.0
    for name in sorted(posterior._sampled(), key=lambda name: _width(posterior, name)):
        if worst > 1 and _width(posterior, name) > diagnostics.FEW_COLUMNS:
            break
        _, rhat, ess = _examined(posterior, name)
        ratios = np.fmax((rhat - 1) / (most - 1), least / np.nan_to_num(ess, nan=1))
        worst = ratios.max(initial=worst)
    return worst


def frozen_chains(posterior: Posterior) -> list[int]:
    """Those whose last draw is still that of half their run ago."""
    n_chains, n_draws = posterior._size
    names = ["risk"] if "risk" in posterior else posterior._sampled()
    if n_draws < 40 or not names:
        return []
    places = [n_draws // 2, 3 * n_draws // 4, -1]
    moves = [np.ptp(posterior._columns(name)[:, places], axis=1).any(axis=1) for name in names]
    return [chain for chain in range(n_chains) if not np.any(moves, axis=0)[chain]]


def complaint(posterior: Posterior, advice: str = "") -> str:
    """What to tell the user, if the run has not converged. `advice` ends the last sentence."""
    n_chains, n_draws = posterior._size
    if not (found := faults(posterior)):
        return ""
    text = f"The run has not converged: {'; '.join(found)}. "
    if frozen := frozen_chains(posterior):
        return (
            f"{text}{len(frozen)} of {n_chains} chains are frozen: they reject every move, so more "
            f"draws will not help. Try a longer warmup or narrower priors{advice}."
        )
    thin, (most, least) = posterior.info.get("thin", 1), limits(posterior)
    longer = f"draws={4 * max(n_draws, 250)}" + f" with thin={thin}," * (thin > 1)
    return (
        f"{text}R-hat should be at most {most:.3g} and ESS at least {least}. "
        f"Try {longer} and a longer warmup{advice}."
    )


def warn_unless_converged(posterior: Posterior, advice: str = "") -> None:
    """Give the complaint, if there is one."""
    if text := complaint(posterior, advice):
        warn(text, ConvergenceWarning)
