"""Effects of several diseases: correlated copies of one, and one that they share."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import priors
from .._support.types import Ints
from ..graph import Graph
from ..inputs import matching
from ..inputs.columns import Column, UsedColumns, pick
from ..model import kronecker
from ..model.components import Component
from ..model.hyperparameters import Hyperparameter, Spread
from ..model.levels import Covariance, Loadings, Spreads, check_correlation, read_levels
from ..model.mappers import ByLevel, one_each, row_products
from ..model.observations import Observations
from ._base import Attached, Effect, Given
from ._interaction import Interaction

GivenByLevel = Given | Mapping[object, Given]


class _ByLevel(Effect):
    """Effects of a long table, and the column that says which disease each row is of."""

    _is_by_level = True

    def __init__(self, parts: dict[str, Effect], by: ArrayLike | str) -> None:
        if by is None:
            raise TypeError("by must have each row's level, such as its disease, or name a column.")
        super().__init__(Spread(None), None, by, None)
        self._parts, kind = parts, type(self).__name__
        for effect in parts.values():
            if not isinstance(effect, Effect):
                raise TypeError(f"{kind} takes one of gmrfcore.effects; got {effect!r}.")
            if effect._is_by_level:
                raise ValueError(f"{kind} cannot hold a {type(effect).__name__}. Add them.")
            if effect._index is None and not isinstance(effect, Interaction):
                raise ValueError(
                    f"In {kind}, {type(effect).__name__} needs index=, with each row's node."
                )

    def _on(self, data: object, name: str) -> Self:
        own = copy.copy(self)
        own._index, own._index_name = pick(self._index, data, f"by of {name!r}")
        own._parts = {key: effect._on(data, name + key) for key, effect in self._parts.items()}
        return own

    def _graphs(self) -> list[Graph]:
        return [graph for own in self._parts.values() for graph in own._graphs()]

    def _inputs(self, name: str) -> dict[str, object]:
        parts = (effect._inputs(name + key) for key, effect in self._parts.items())
        return {f"by of {name!r}": self._index} | {k: v for own in parts for k, v in own.items()}

    def _levels(self, name: str, used: UsedColumns, data: Observations) -> tuple[str, Column]:
        column = read_levels(self._index, used.ids, data.informative, f"by of {name!r}")
        return used.add(column, self._index_name, f"{name}_level"), column


class Multivariate(_ByLevel):
    """A copy of an effect for each level of `by`, with a free covariance between the copies.

    Named ``u``, it draws ``u`` with the level as its last axis, ``u_precision`` by level,
    ``u_correlation`` (level, level), and the effect's ``u_rho``, which the levels share. It adds
    no intercepts; for one by level, put that column among the covariates.

    Parameters
    ----------
    effect : Effect
        Any with an `index`; `BYM2` and `Interaction` too.
    by : array_like or str
        Each row's level, such as its disease. There may be from 2 to 16.
    correlation : priors.LKJ or float, optional
        By default ``LKJ(1)``. A number fixes every correlation, and 0 makes the copies independent.
    precision, variance, sd : Prior, float or dict by level, optional
        Of each copy.

    Examples
    --------
    >>> from gmrfcore import effects, priors
    >>> effects.Multivariate(effects.IID(index="area"), by="disease", correlation=priors.LKJ(2))
    Multivariate(IID(), correlation=LKJ(eta=2))
    """

    def __init__(
        self,
        effect: Effect,
        *,
        by: ArrayLike | str,
        correlation: priors.LKJ | float | None = None,
        precision: GivenByLevel = None,
        variance: GivenByLevel = None,
        sd: GivenByLevel = None,
    ) -> None:
        super().__init__({"": effect}, by)
        self._between, self._spreads = correlation, Spreads(precision, variance, sd)
        check_correlation(correlation, "correlation")
        if effect._spread.given is not None:
            if self._spreads.is_given:
                raise ValueError(
                    f"The effect has its own {effect._spread.keyword}=, and so has Multivariate. "
                    "Give only one."
                )
            self._spreads = Spreads(
                **{"precision": None, effect._spread.keyword: effect._spread.given}
            )

    def _attach(self, name: str, used: UsedColumns, data: Observations, side: str = "") -> Attached:
        (key, column), effect = self._levels(name, used, data), self._parts[""]
        inner, loading = effect._attach(name, used, data)
        weights = inner.weights.values(used) if inner.weights else np.ones(len(column.codes))
        precisions, n = list[Hyperparameter](), len(column.levels)
        for k, spread in enumerate(self._spreads.each(column.levels, f"The effect {name!r}")):
            rows = np.flatnonzero(column.codes == k)
            own, size = data.take(rows), math.sqrt(np.mean(weights[rows] ** 2)) or 1.0
            typical = effect._first_guess * own.typical_precision() * size**2
            label = f"{name}_precision[{column.levels[k]}]"
            precisions.append(spread.hyperparameter(label, own.scale / size, typical))
        names = f"{name}_precision", f"{name}_correlation"
        covariance, unit = (
            Covariance.of(names, precisions, self._between),
            Hyperparameter(name, 1.0, 1),
        )

        def repeated(own: Component) -> Component:
            return dataclasses.replace(own, rho=own.rho and own.rho.repeated(n))

        component = dataclasses.replace(
            repeated(inner),
            mapper=ByLevel(inner.mapper, key, column.levels),
            blocks=[kronecker.by_level(own, n, covariance.is_diagonal) for own in inner.blocks],
            precision=unit,
            factors=tuple(map(repeated, inner.factors)),
            covariance=covariance,
            copy=dataclasses.replace(inner, precision=unit),
        )
        return component, row_products(loading, one_each(column.codes, n))

    def __repr__(self) -> str:
        between = "" if self._between is None else f"correlation={self._between}"
        own = "" if self._parts[""]._spread.given is not None else repr(self._spreads)
        return f"Multivariate({', '.join(filter(None, [repr(self._parts['']), between, own]))})"


class Shared(_ByLevel):
    """One effect for all levels of `by`, times a positive loading for each of them.

    This is the shared component of Knorr-Held and Best (2001). Named ``s``, it draws ``s``, the
    effect's hyperparameters, and ``s_loading`` by level. The log loadings sum to zero.

    Parameters
    ----------
    effect : Effect or dict of them
        Each has an `index`. A dict stands for their sum, and the one under ``"u"`` also draws
        ``s_u``, ``s_u_precision`` and so on. If they have different indices, ``s`` is by row.
    by : array_like or str
        Each row's level, such as its disease. There may be from 2 to 16.
    loading : priors.Normal, optional
        Of each log loading, before they are made to sum to zero, which takes out its mean. By
        default ``Normal(0, 0.5)``.

    Examples
    --------
    >>> from gmrfcore import effects
    >>> effects.Shared(effects.IID(index="area"), by="disease")
    Shared(IID(), loading=Normal(mean=0, sd=0.5))
    """

    def __init__(
        self,
        effect: Effect | Mapping[str, Effect],
        *,
        by: ArrayLike | str,
        loading: priors.Normal | None = None,
    ) -> None:
        if isinstance(effect, Mapping) and not (
            effect and all(k and isinstance(k, str) for k in effect)
        ):
            raise ValueError(
                f"Shared needs at least one effect, each under a name; got {effect!r}."
            )
        is_sum = isinstance(effect, Mapping)
        super().__init__({f"_{k}": v for k, v in effect.items()} if is_sum else {"": effect}, by)  # type: ignore[union-attr, dict-item]
        self._loading = priors.Normal(0, 0.5) if loading is None else loading
        if not isinstance(self._loading, priors.Normal):
            raise TypeError(f"loading must be a Normal prior of the log loadings; got {loading!r}.")

    def _attach_all(self, name: str, used: UsedColumns, data: Observations) -> list[Attached]:
        key, column = self._levels(name, used, data)
        pairs = [own._attach(name + part, used, data) for part, own in self._parts.items()]
        members = Loadings.members_of(name, len(column.levels), self._loading)
        total = ({}, None) if "" in self._parts else _total(pairs)
        loadings = Loadings(name, members, key, column.levels, column.codes, *total)
        return [(dataclasses.replace(own, loadings=loadings), matrix) for own, matrix in pairs]

    def __repr__(self) -> str:
        parts = self._parts.get("") or {key[1:]: own for key, own in self._parts.items()}
        return f"Shared({parts!r}, loading={self._loading})"


def _total(pairs: list[Attached]) -> tuple[dict[str, sparse.csr_array], str | None]:
    """How their sum follows from each, and the one whose nodes it is on, if there is one."""
    by_row = {own.name: loading for own, loading in pairs}
    lead, rows = max(pairs, key=lambda pair: len(pair[0].nodes))
    if any(own.weights or matrix.nnz != matrix.shape[0] for own, matrix in pairs):
        return by_row, None
    parts = {}
    for own, matrix in pairs:
        nodes: Ints = np.full(rows.shape[1], -1)
        if own.mapper.inputs == lead.mapper.inputs:  # a node with no row has its label
            nodes[:] = matching.lookup(lead.nodes.tolist(), own.nodes)
        nodes[rows.indices] = matrix.indices
        if not np.array_equal(nodes[rows.indices], matrix.indices):
            return by_row, None
        places = np.flatnonzero(nodes >= 0)
        entries = np.ones(len(places)), (places, nodes[places])
        parts[own.name] = sparse.csr_array(entries, (len(nodes), matrix.shape[1]))
    return parts, lead.name
