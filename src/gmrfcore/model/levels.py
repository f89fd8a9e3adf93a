"""Hyperparameters that come in arrays, by the levels of a column such as the disease."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .. import priors
from .._support import checks
from .._support.types import Array, Bools, Draws, Floats, Ints
from ..inputs import matching
from ..inputs.columns import Column
from ..inputs.levels import categories, factor
from .hyperparameters import Correlation, Hyperparameter, Loading, Spread

MOST_LEVELS = 16  # see _support/covariance.pxd


def read_levels(given: object, ids: Array, has_data: Bools, label: str) -> Column:
    """Refuse too few or too many, and one of which nothing is known."""
    levels, codes = factor(matching.column(given, ids, label), label, categories(given))
    if len(levels) < 2:
        raise ValueError(
            f"{label} has a single level, {levels.tolist()[0]!r}. For one disease, leave it out."
        )
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"{label} has {len(levels):,} levels, and the limit is {MOST_LEVELS}. Pool some, or "
            "fit them in groups."
        )
    if has_data.any():
        for level in levels[np.bincount(codes, has_data, len(levels)) == 0].tolist():
            raise ValueError(
                f"{label} has the level {level!r}, but no data for it: every row is missing or "
                "empty. Drop its rows."
            )
    return Column(levels, codes, role="outcome")


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of precisions and a correlation matrix, which follows from its `partials`.

    Those run along the rows of the lower triangle. Entry (j, k) is (1 + z) / 2, for the correlation
    z of levels j and k given the levels before k. Under an LKJ prior they are independent
    (Lewandowski, Kurowicka and Joe 2009).
    """

    names: tuple[str, str]  # of the draws of the precisions, and of the correlations
    precisions: list[Hyperparameter]
    partials: list[Correlation]

    @classmethod
    def of(
        cls, names: tuple[str, str], precisions: list[Hyperparameter], correlation: object
    ) -> "Covariance":
        n, given = len(precisions), check_correlation(correlation, names[1])
        rows, columns = np.tril_indices(n, -1)
        if isinstance(given, priors.LKJ):
            values = [priors.Beta(*[given.eta + (n - 2 - k) / 2] * 2) for k in columns]
        elif given <= -1 / (n - 1) + 1e-9:
            raise ValueError(
                f"{names[1]} is {given:g}, but {n} levels cannot all have a correlation of "
                f"{-1 / (n - 1):.3g} or less."
            )
        else:
            values = ((1 + given / (1 + columns * given)) / 2).tolist()
        partials = [
            Correlation(f"{names[1]}[{j}, {k}]", own, 0)
            for j, k, own in zip(rows, columns, values, strict=True)
        ]
        for own in partials:
            own.centre = 0
        return cls(names, precisions, partials)

    @property
    def members(self) -> list[Hyperparameter]:
        return [*self.precisions, *self.partials]

    @property
    def n(self) -> int:
        return len(self.precisions)

    @property
    def is_diagonal(self) -> bool:
        return all(own.prior is None and own.fixed == 0.5 for own in self.partials)

    @property
    def arrays(self) -> dict[str, tuple[tuple[int, ...], list[Hyperparameter]]]:
        """The shape of each of its draws, and the members that they follow from."""
        sizes, between = self.names
        return {sizes: ((self.n,), self.precisions), between: ((self.n, self.n), [*self.partials])}

    def draws(self, values: Floats) -> Draws:
        """From the members' values, on the last axis."""
        root = correlation_root(values[..., self.n :], self.n)
        lower = np.tril(root @ root.swapaxes(-1, -2), -1)
        correlations = lower + lower.swapaxes(-1, -2) + np.eye(self.n)
        return dict(zip(self.names, (values[..., : self.n], correlations), strict=True))


def correlation_root(partials: Floats, n: int) -> Floats:
    """The lower Cholesky factor."""
    root = np.tile(np.eye(n), (*partials.shape[:-1], 1, 1))
    root[..., *np.tril_indices(n, -1)] = 2 * partials - 1
    root[..., 1:] *= np.sqrt(np.cumprod(1 - root[..., :-1] ** 2, axis=-1))
    return root


def covariance_root(precisions: Floats, correlations: Floats) -> Floats:
    """The lower Cholesky factors, from draws of both."""
    margin = 100 * np.finfo(correlations.dtype).eps * np.eye(correlations.shape[-1])
    return np.linalg.cholesky(correlations + margin) / np.sqrt(precisions)[..., None]


def check_correlation(given: object, name: str) -> priors.LKJ | float:
    """By default it is uniform over the correlation matrices."""
    if given is None or isinstance(given, priors.LKJ):
        return given or priors.LKJ(1)
    if isinstance(given, priors.Prior) or np.ndim(given):  # type: ignore[arg-type]
        raise TypeError(f"{name} must be priors.LKJ, or one number for every pair; got {given!r}.")
    if not -1 < (value := checks.number(given, name)) < 1:
        raise ValueError(f"{name} must lie between -1 and 1, short of the ends; got {given}.")
    return value


class Spreads:
    """A `Spread` for all levels, or a dict with a prior or a value for each."""

    def __init__(self, precision: object, variance: object = None, sd: object = None) -> None:
        self._arguments = precision, variance, sd
        self._dict = next((own for own in self._arguments if isinstance(own, Mapping)), None)
        self._spreads = {level: self._of(level) for level in self._dict or [None]}
        self.is_given = any(own is not None for own in self._arguments)

    def _of(self, level: object) -> Spread:
        given: list[Any] = [k.get(level) if isinstance(k, Mapping) else k for k in self._arguments]
        return Spread(*given)

    def each(self, levels: Array, name: str) -> list[Spread]:
        """A level that a dict lacks has the default."""
        for level in (own for own in self._dict or () if own not in levels.tolist()):
            raise ValueError(
                f"{name} has a prior for {level!r}, but the levels are {levels.tolist()}."
            )
        return [self._of(level) for level in levels.tolist()]

    def __repr__(self) -> str:
        first = next(iter(self._spreads.values()))
        return f"{first.keyword}={dict(self._dict)}" if self._dict else repr(first)


@dataclass(frozen=True, eq=False)
class Loadings:
    """Positive factors of some components, by level. Their logs are `contrasts` @ the members.

    A sum of several components is also drawn under its own `name`, as the sum of `parts` @ each.
    It is on the nodes of the component that it is `like`, or else by row.
    """

    name: str
    members: list[Hyperparameter]
    column: str
    levels: Array
    of_row: Ints
    parts: dict[str, sparse.csr_array] = field(default_factory=dict)
    like: str | None = None

    @staticmethod
    def members_of(name: str, n: int, prior: priors.Normal) -> list[Hyperparameter]:
        """Independent normals that are made to sum to zero lose their mean."""
        return [Loading(f"{name}_loading[{k}]", priors.Normal(0, prior.sd)) for k in range(n - 1)]

    @functools.cached_property
    def contrasts(self) -> Floats:
        return linalg.helmert(len(self.levels)).T

    @property
    def arrays(self) -> dict[str, tuple[tuple[int, ...], list[Hyperparameter]]]:
        return {f"{self.name}_loading": (self.levels.shape, self.members)}

    def draws(self, values: Floats) -> Draws:
        return {f"{self.name}_loading": np.exp(values @ self.contrasts.T)}


def partial_logdet(times: int) -> "functools.partial[float]":
    """What a partial correlation adds to the log determinant of a precision matrix."""
    return functools.partial(_partial_logdet, times)


def _partial_logdet(times: int, value: float) -> float:
    return -times * (math.log(value) + math.log1p(-value))
