"""What the effects share, and how one is attached to the rows of a table."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._support.types import Array, Bools, Ints, Label
from ..graph import Graph
from ..inputs import matching
from ..inputs.columns import Column, Role, UsedColumns, pick
from ..inputs.covariates import Number, read_numbers
from ..model.components import Block, Component, Rho
from ..model.hyperparameters import Correlation, Spread
from ..model.mappers import Independent, Indexed, Mapper, Own, one_each, weighted
from ..model.observations import Observations
from ..priors import Prior, Uniform

Given = Prior | float | None
ByRow = ArrayLike | str | None  # text names a column
Attached = tuple[Component, sparse.csr_array]  # with its loading
Reading = tuple[Indexed, Column, sparse.csr_array]


class Effect:
    """What the effects share. A subclass reads its index, and gives its blocks."""

    _floor: float | None = None  # of rho
    _floor_allowed = False
    _is_by_level = False  # whether it has `by`, and so cannot be a part of another
    _role: Role = ""  # of its index
    _graph: Graph
    _index_name: str | None = None
    _weights_name: str | None = None
    _first_guess = 2  # of its precision, over that of all the variation: another effect has half

    def __init__(self, spread: Spread, rho: Given, index: ByRow, weights: ByRow) -> None:
        self._spread, self._index, self._weights = spread, index, weights
        self._rho = Uniform(self._floor, 1) if rho is None and self._floor is not None else rho
        self._correlation("rho")

    def _graphs(self) -> list[Graph]:
        """Its own, or those of the effects that it is made of."""
        return [self._graph] if self._role == "area" else []

    def _correlation(self, name: str) -> Correlation | None:
        if self._floor is None:
            return None
        return Correlation(name, self._rho, self._floor, self._floor_allowed)

    def _read(self, index: list[Label], name: str) -> Reading:
        """The mapper, which has yet to be told its column; that column; and the loading."""
        raise NotImplementedError

    def _blocks(self, mapper: Any) -> list[Block]:
        raise NotImplementedError

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        """How the log determinant of the precision depends on rho, up to a constant."""
        raise NotImplementedError

    def _log_prior(self) -> Callable[[float], float]:
        """Of rho, if its prior depends on the graph and so is not among the samplers' forms."""
        raise NotImplementedError

    def _read_own(self, ids: Array, name: str) -> Reading:
        """The same as `_read`, for rows with these labels and no index."""
        return self._read(list(range(len(ids))), f"The index of {name!r}")

    def _check_reach(self, name: str, mapper: Any, has_data: Bools, is_factor: bool) -> None:
        """Warn if nodes without data change its prior where there are data."""

    def _on(self, data: object, name: str) -> Self:
        """A copy, with the columns of `data` in place of their names."""
        own = copy.copy(self)
        own._index, own._index_name = pick(self._index, data, f"The index of {name!r}")
        own._weights, own._weights_name = pick(self._weights, data, f"The weights of {name!r}")
        return own

    def _inputs(self, name: str) -> dict[str, object]:
        return {f"the index of {name!r}": self._index, f"the weights of {name!r}": self._weights}

    def _attach_all(self, name: str, used: UsedColumns, data: Observations) -> list[Attached]:
        """Most effects are one component."""
        return [self._attach(name, used, data)]

    def _attach(self, name: str, used: UsedColumns, data: Observations, side: str = "") -> Attached:
        """Its component and its loading. `side` tells the factors of an interaction apart."""
        label = f"The index of {name!r}"
        mapper: Mapper
        if self._index is None:
            found, column, loading = self._read_own(used.ids, name)
            mapper = Own(found.nodes, loading.indices, isinstance(found, Independent))
        else:
            found, column, loading = self._read(
                matching.column(self._index, used.ids, label), label
            )
            column = dataclasses.replace(column, role=self._role or ("factor" if side else ""))
            key = used.add(column, self._index_name, f"{name}_id{side}" if side else name)
            mapper = dataclasses.replace(found, column=key)
        self._check_reach(name, found, loading.T @ data.informative > 0, bool(side))
        rho = self._correlation(f"{name}_rho{side}")
        prior = self._log_prior if rho and rho.standing_for else None
        component = Component(
            name=name,
            mapper=mapper,
            blocks=self._blocks(found),
            precision=self._spread.hyperparameter(name, 1),
            rho=Rho(rho, functools.partial(self._logdet, found.nodes), prior) if rho else None,
        )
        return self._sized(component, loading, used, data)

    def _sized(
        self, component: Component, loading: sparse.csr_array, used: UsedColumns, data: Observations
    ) -> Attached:
        """With its weights, and a precision whose default suits them and the data."""
        name, weights, size = component.name, None, 1.0
        if self._weights is not None:
            column = read_numbers(self._weights, used.ids, f"The weight of {name!r}")
            weights = Number(name, used.add(column, self._weights_name, f"{name}_weights"))
            loading = weighted(loading, column.levels)
            size = float(np.sqrt(np.mean(column.levels**2))) or 1.0
        typical = self._first_guess * data.typical_precision() * size**2
        precision = self._spread.hyperparameter(f"{name}_precision", data.scale / size, typical)
        return dataclasses.replace(component, precision=precision, weights=weights), loading

    def __repr__(self) -> str:
        parts = [str(self._spread), "" if self._rho is None else f"rho={self._rho}"]
        return f"{type(self).__name__}({', '.join(filter(None, parts))})"


def one_node_a_row(mapper: Indexed, rows: Ints) -> Reading:
    """What `_read` returns, from each row's node."""
    return mapper, Column(mapper.nodes, rows), one_each(rows, len(mapper.nodes))


def on_table(effects: object, data: object) -> dict[str, Effect]:
    """Check the argument, and give the effects the columns that they name."""
    if not isinstance(effects, Mapping):
        raise TypeError('effects must be a dict by name, such as {"u": effects.ICAR(graph)}.')
    for name, effect in effects.items():
        if not isinstance(name, str) or not name or not isinstance(effect, Effect):
            raise TypeError(
                f"effects must map names to members of gmrfcore.effects; got {name!r}: {effect!r}."
            )
    return {name: effect._on(data, name) for name, effect in effects.items()}


def graph_of_rows(effects: Iterable[Effect]) -> Graph | None:
    """The graph whose nodes are the rows of the table, if an effect implies one."""
    return next((e._graph for e in effects if e._role == "area" and e._index is None), None)


def inputs_of(effects: Mapping[str, Effect]) -> dict[str, object]:
    """What they have for each row, by a name for messages."""
    return {k: v for name, effect in effects.items() for k, v in effect._inputs(name).items()}


def attach(
    effects: Mapping[str, Effect], used: UsedColumns, data: Observations
) -> tuple[list[Component], dict[str, sparse.csr_array]]:
    """Their components, and their loadings by name. Their columns join those used."""
    pairs = [pair for name, own in effects.items() for pair in own._attach_all(name, used, data)]
    return [own for own, _ in pairs], {own.name: loading for own, loading in pairs}
