"""Rank-normalised split R-hat and effective sample size (Vehtari and others, 2021)."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from .._support.types import Floats, Ints
from . import _ranks
from .derived import Drawn

FEW_COLUMNS = 64
_SHORT_LAGS = 12
_WIDE = 256  # columns that are fetched at once
_N_BATCHES = 5  # in each half of a chain


def convergence(draws: Drawn) -> tuple[Floats, Floats]:
    """R-hat and bulk ESS of an array (chain, draw, ...).

    Both are NaN with fewer than four draws, or for values that are not finite. R-hat is also NaN
    for a constant.
    """
    rhat, ess = np.full((2, int(np.prod(draws.shape[2:]))), np.nan)
    for columns, halves in _split_chains(draws):
        values = halves.reshape(len(halves), -1)
        n = values.shape[1]
        if not columns.start:
            table = special.ndtri((np.arange(2 * n - 1) / 2 + 1 - 3 / 8) / (n + 1 / 4))
        bulk, folded = np.empty((2, *values.shape))
        order = np.argsort(values, axis=1)
        _ranks.normal_scores(values, order, table, bulk, folded, np.empty(n), np.empty(n, np.intp))
        bulk, folded = bulk.reshape(halves.shape), folded.reshape(halves.shape)
        usable = np.isfinite(values).all(axis=1)
        rhat[columns] = np.where(usable, np.fmax(_rhat(bulk), _rhat(folded)), np.nan)
        ess[columns] = np.where(usable, _ess(bulk), np.nan)
    return rhat.reshape(draws.shape[2:]), ess.reshape(draws.shape[2:])


@dataclass(frozen=True)
class Screen:
    """Rough diagnostics by column. Where they are NaN, nothing is known."""

    rhat: Floats
    ess: Floats  # a chain

    def suspects(self, least: float = 100) -> Ints:
        """All but the columns that are well clear of an R-hat of 1.01 and of this ESS a chain."""
        return np.flatnonzero(~((self.rhat < 1.005) & (self.ess > 3 * least)))

    def worst(self) -> Ints:
        """Those that look so by either; or all, if they are few or were not screened."""
        if len(self.ess) <= 8 * FEW_COLUMNS or np.isnan(self.ess).all():
            return np.arange(len(self.ess))
        return np.unique([np.argsort(own)[:FEW_COLUMNS] for own in (self.ess, -self.rhat)])


def screen(draws: Drawn) -> Screen:
    """Of an array (chain, draw, column).

    Ranking every column can cost more than sampling it. This takes one pass, with clipped values
    for the ranks' scores.
    """
    n_chains, n_draws, n_columns = draws.shape
    if n_columns <= FEW_COLUMNS or n_draws < 400:
        return Screen(*np.full((2, n_columns), np.nan))
    some = np.sort(draws[:, :: n_chains * n_draws // 200].reshape(-1, n_columns).T).T.astype(float)
    low, centre, high = some[[len(some) // 6, len(some) // 2, -len(some) // 6]]
    half, sums = n_draws // 2, np.zeros((2 * n_chains, 5, n_columns))
    batches = np.zeros((2 * n_chains, _N_BATCHES, n_columns))
    with np.errstate(all="ignore"):
        centre, scale, step = centre.copy(), 2 / (high - low), max(2**18 // n_columns, 4)
        ends = np.linspace(0, half, _N_BATCHES + 1).astype(int)
        halves = itertools.product(range(n_chains), (ends, ends + n_draws - half))
        for (chain, own), total, means in zip(halves, sums, batches, strict=True):
            for start, end, batch_mean in zip(own, own[1:], means, strict=False):
                before = total[0].copy()
                for first in range(start, end, step):
                    piece = np.ascontiguousarray(draws[chain, first : min(first + step, end)])
                    _ranks.clipped_moments(piece, centre, scale, total)
                batch_mean[:] = (total[0] - before) / (end - start)
        mean, square, size, lagged = sums.swapaxes(0, 1)[:4] / half
        variance = (square - mean**2).mean(0)
        rhats = [
            1 + (m.var(0, ddof=1) / (square - m**2).mean(0) - 1 / half) / 2 for m in (mean, size)
        ]
        lag_one = (lagged - mean**2).mean(0) / variance
        # ESS a chain: from the first lag, and from batch means, which see a slow drift under noise.
        by_lag = n_draws * (1 - lag_one) / (1 + lag_one)
        by_batch = 2 * _N_BATCHES * variance / batches.var(axis=(0, 1), ddof=1)
    return Screen(np.maximum(*rhats), np.minimum(by_lag, by_batch))


def standard_error(draws: Drawn) -> Floats:
    """The Monte Carlo standard error of the mean of an array (chain, draw, ...)."""
    errors = np.full(int(np.prod(draws.shape[2:])), np.nan)
    for columns, halves in _split_chains(draws):
        errors[columns] = halves.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(halves))
    return errors.reshape(draws.shape[2:])


def _split_chains(draws: Drawn) -> Iterator[tuple[slice, Floats]]:
    """Arrays (quantity, half chain, draw), a few quantities at a time, to stay in the cache."""
    n_chains, n_draws = draws.shape[:2]
    if n_draws < 4:
        return
    flat, half = draws.reshape(n_chains, n_draws, math.prod(draws.shape[2:])), n_draws // 2
    for first in range(0, flat.shape[2], 16):
        if not first % _WIDE:
            wide = flat[:, :, first : first + _WIDE]
        part = np.moveaxis(wide[:, :, first % _WIDE :][:, :, :16], 2, 0)
        halves = np.empty((len(part), 2 * n_chains, half))
        halves[:, :n_chains], halves[:, n_chains:] = part[:, :, :half], part[:, :, -half:]
        yield slice(first, first + 16), halves


def _rhat(scores: Floats) -> Floats:
    n = scores.shape[2]
    means = scores.mean(axis=2)
    within = np.maximum((np.vecdot(scores, scores) - n * means**2).mean(axis=1), 0) / (n - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(means.var(axis=1, ddof=1) / within + (n - 1) / n)


def _ess(chains: Floats) -> Floats:
    n_chains, n = chains.shape[1:]
    means = chains.mean(axis=2)
    centred = chains - means[:, :, None]
    between = means.var(axis=1, ddof=1)
    # Most quantities decorrelate within a few lags; only the others pay for all of them.
    lags = range(min(_SHORT_LAGS, n))
    products = [np.vecdot(centred[:, :, : n - lag], centred[:, :, lag:]) for lag in lags]
    times = _autocorrelation_time(np.mean(products, axis=2).T / n, between, n)
    slow = np.isnan(times)
    if slow.any():
        length = fft.next_fast_len(2 * n, real=True)
        power = (np.abs(fft.rfft(centred[slow], length)) ** 2).mean(axis=1)
        times[slow] = _autocorrelation_time(fft.irfft(power, length)[:, :n] / n, between[slow], n)
    return n_chains * n / np.maximum(times, 1 / np.log10(n_chains * n))


def _autocorrelation_time(covariances: Floats, between: Floats, n: int) -> Floats:
    """Geyer's initial monotone sequence; NaN where it has not ended within the lags given."""
    variance = covariances[:, :1] + between[:, None]
    constant = variance[:, 0] == 0
    variance[constant] = 1
    correlations = 1 - (covariances[:, :1] * n / (n - 1) - covariances) / variance
    correlations[:, 0] = 1
    even = correlations[:, :-1:2]
    pairs = even + correlations[:, 1::2]
    index = np.arange(pairs.shape[1])
    ended = (pairs <= 0) | (2 * index + 1 >= n - 3)
    end = (np.arange(len(pairs)), ended.argmax(axis=1))
    total = (np.minimum.accumulate(pairs, axis=1) * (index < end[1][:, None])).sum(axis=1)
    times = 2 * total - 1 + np.where((even[end] > 0) | (pairs[end] >= 0), even[end], 0)
    return np.where(constant, 1.0, np.where(ended.any(axis=1), times, np.nan))


def describe(columns: Drawn, factor: Floats | None = None, tail: float = 0.025) -> Floats:
    """Rows of the mean, the sd and three quantiles, of (chain, draw, column) times factor."""
    blocks = []
    for first in range(0, columns.shape[2], _WIDE):
        part = columns[:, :, first : first + _WIDE]
        part = part if factor is None else part * factor
        rows = np.sort(part.reshape(-1, part.shape[2]).T.astype(float, order="C"))
        sd = rows.std(axis=1, ddof=min(rows.shape[1] - 1, 1))
        blocks.append([rows.mean(axis=1), sd, *np.quantile(rows, [tail, 0.5, 1 - tail], axis=1)])
    return np.hstack(blocks)
