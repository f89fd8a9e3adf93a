"""Random effects, for `ArealModel`.

Every effect takes these keywords.

precision, variance, sd : Prior or float
    At most one of them. By default the standard deviation is exponential, and exceeds 1 with
    probability 0.05. That 1 is divided by the root mean square of any `weights`, and for
    Gaussian data it is three times their standard deviation.
index : array_like
    Each row's node: an id of the graph, a group, or a time. By default each row is a node.
weights : array_like
    Multiply the effect row by row, as for a random slope.

Examples
--------
>>> from gmrfcore import effects, priors
>>> effects.IID(sd=priors.HalfNormal(1))
IID(sd=HalfNormal(sd=1))
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from . import _checks, precisions
from ._typing import Array, Floats, Ints
from .field import GMRF
from .graph import Graph, check_graph
from .hyperparameters import Correlation, Spread
from .linalg.factor import cholesky
from .priors import Prior, Uniform

__all__ = ["AR1", "BYM2", "ICAR", "IID", "Leroux", "ProperCAR", "RandomWalk"]

_Given = Prior | float | None


@dataclass
class _Block:
    """A Gaussian vector over an effect's nodes. An effect is the sum of its blocks.

    The precision matrix is the effect's precision times the sum, over the terms (matrix, powers),
    of matrix * rho^powers[0] * (1 - rho)^powers[1] * (1 + rho)^powers[2].
    """

    terms: list[tuple[Any, tuple[int, int, int]]]
    rank: int
    sums: list[Ints] = field(default_factory=list)  # sets of nodes that sum to zero
    independent: bool = False  # whether its one matrix is the identity


class _Effect(ABC):
    _floor: float | None = None  # of rho
    _floor_allowed = False

    def __init__(self, spread: Spread, rho: _Given, index: Any, weights: Any) -> None:
        self._spread, self._index, self._weights = spread, index, weights
        self._rho = Uniform(self._floor, 1) if rho is None and self._floor is not None else rho
        self._correlation("rho")

    def _correlation(self, name: str) -> Correlation | None:
        if self._floor is None:
            return None
        return Correlation(name, self._rho, self._floor, self._floor_allowed)

    @abstractmethod
    def _nodes(self, index: list[Any], name: str) -> tuple[Array, Ints]:
        """The nodes' labels, and the node of each row."""

    @abstractmethod
    def _blocks(self, nodes: Array) -> list[_Block]: ...

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        """How the log determinant of the precision depends on rho, up to a constant."""
        raise NotImplementedError

    def __repr__(self) -> str:
        parts = [str(self._spread), "" if self._rho is None else f"rho={self._rho}"]
        return f"{type(self).__name__}({', '.join(filter(None, parts))})"


def _identity(n: int, powers: tuple[int, int, int] = (0, 0, 0)) -> _Block:
    return _Block([(sparse.eye_array(n), powers)], n, independent=True)


class IID(_Effect):
    """Independent normal effects: one for each row, or for each value of `index`."""

    def __init__(
        self,
        *,
        precision: _Given = None,
        variance: _Given = None,
        sd: _Given = None,
        index: Any = None,
        weights: Any = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), None, index, weights)

    def _nodes(self, index: list[Any], name: str) -> tuple[Array, Ints]:
        labels = _checks.levels(index, name)
        return labels, _checks.positions(index, labels, name)

    def _blocks(self, nodes: Array) -> list[_Block]:
        return [_identity(len(nodes))]


class _OnGraph(_Effect):
    def __init__(
        self,
        graph: Graph,
        *,
        precision: _Given = None,
        variance: _Given = None,
        sd: _Given = None,
        rho: _Given = None,
        index: Any = None,
        weights: Any = None,
    ) -> None:
        self._graph = check_graph(graph)
        super().__init__(Spread(precision, variance, sd), rho, index, weights)

    def _nodes(self, index: list[Any], name: str) -> tuple[Array, Ints]:
        return self._graph.ids, _checks.positions(index, self._graph.ids, name)

    def _intrinsic(self, scale: bool, powers: tuple[int, int, int]) -> _Block:
        """Each component sums to zero, and an island is independent (Freni-Sterrantino 2018)."""
        component = self._graph.components
        sizes = np.bincount(component)
        structure = self._graph.laplacian() + sparse.diags_array(1.0 * (sizes[component] == 1))
        if scale:
            logs = np.log(GMRF.intrinsic(self._graph).variance())
            structure = (
                sparse.diags_array(np.exp(np.bincount(component, logs) / sizes)[component])
                @ structure
            )
        groups = np.split(np.argsort(component, kind="stable"), np.cumsum(sizes)[:-1])
        sums: list[Ints] = [nodes for nodes in groups if len(nodes) > 1]
        return _Block([(structure, powers)], len(component) - len(sums), sums)

    def _factored_logdet(self, matrix: Callable[[Graph, float], Any]) -> Callable[[float], float]:
        work = matrix(self._graph, 0.0)
        slope = 2 * (matrix(self._graph, 0.5).data - work.data)
        base, factor = work.data.copy(), cholesky(work)

        def logdet(rho: float) -> float:
            work.data = base + rho * slope
            return factor.refactor(work).logdet()

        return logdet


class ICAR(_OnGraph):
    """The intrinsic CAR of Besag, York and Mollie (1991), with precision ``precision (D - W)``.

    Each connected component sums to zero, and an area with no neighbour is an independent normal.
    With ``scale=True``, the geometric mean of each component's variances is ``1 / precision``.
    """

    def __init__(
        self,
        graph: Graph,
        *,
        precision: _Given = None,
        variance: _Given = None,
        sd: _Given = None,
        scale: bool = False,
        index: Any = None,
        weights: Any = None,
    ) -> None:
        super().__init__(
            graph, precision=precision, variance=variance, sd=sd, index=index, weights=weights
        )
        self._scale = _checks.flag(scale, "scale")

    def _blocks(self, nodes: Array) -> list[_Block]:
        return [self._intrinsic(self._scale, (0, 0, 0))]


class BYM2(_OnGraph):
    """A scaled ICAR plus independent effects, in the form of Riebler and others (2016).

    The variance is ``1 / precision``, and `rho` (uniform on 0 to 1) is its spatial share.
    """

    _floor = 0.0

    def _blocks(self, nodes: Array) -> list[_Block]:
        return [self._intrinsic(True, (-1, 0, 0)), _identity(len(nodes), (0, -1, 0))]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        rank = self._intrinsic(False, (0, 0, 0)).rank
        return lambda rho: -rank * math.log(rho) - len(nodes) * math.log1p(-rho)


class Leroux(_OnGraph):
    """Precision ``precision (rho (D - W) + (1 - rho) I)``, with `rho` uniform on 0 to 1."""

    _floor, _floor_allowed = 0.0, True

    def _blocks(self, nodes: Array) -> list[_Block]:
        terms = [(self._graph.laplacian(), (1, 0, 0)), (sparse.eye_array(len(nodes)), (0, 1, 0))]
        return [_Block(terms, len(nodes))]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        return self._factored_logdet(precisions.leroux)


class ProperCAR(_OnGraph):
    """Precision ``precision (D - rho W)``, with `rho` uniform on -1 to 1.

    An area with no neighbour is an independent normal.
    """

    _floor = -1.0

    def _blocks(self, nodes: Array) -> list[_Block]:
        diagonal = precisions.proper_car(self._graph, 0)
        return [_Block([(diagonal, (0, 0, 0)), (-self._graph.adjacency, (1, 0, 0))], len(nodes))]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        return self._factored_logdet(precisions.proper_car)


class RandomWalk(_Effect):
    """A random walk of order 1 or 2 over the numbers in `index`, which may be unevenly spaced.

    It sums to zero. Order 2 leaves a straight line unpenalised, so it needs no linear term beside
    it. With ``scale=True`` the geometric mean of its variances is ``1 / precision``, whatever the
    unit of time.
    """

    def __init__(
        self,
        order: int = 1,
        *,
        precision: _Given = None,
        variance: _Given = None,
        sd: _Given = None,
        scale: bool = True,
        index: Any = None,
        weights: Any = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), None, index, weights)
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2; got {order!r}.")
        self._order, self._scale = order, _checks.flag(scale, "scale")

    def _nodes(self, index: list[Any], name: str) -> tuple[Array, Ints]:
        times, nodes = np.unique(_checks.finite(index, name), return_inverse=True)
        if len(times) <= self._order:
            raise ValueError(f"{name} needs at least {self._order + 1} distinct times.")
        return _checks.labels(times.astype(int) if (times % 1 == 0).all() else times, name), nodes

    def _blocks(self, nodes: Array) -> list[_Block]:
        times = nodes.astype(float)
        structure = precisions.random_walk(times, self._order)
        if self._scale:
            null_space = np.vander((times - times.mean()) / times.std(), self._order)
            structure *= np.exp(
                np.log(GMRF.intrinsic(structure, null_space=null_space).variance()).mean()
            )
        return [_Block([(structure, (0, 0, 0))], len(times) - self._order, [np.arange(len(times))])]


class AR1(_Effect):
    """A stationary autoregression over the whole numbers in `index`, gaps included.

    The marginal variance is ``1 / precision``. `rho`, uniform on -1 to 1, is the correlation at
    a lag of 1.
    """

    _floor = -1.0

    def __init__(
        self,
        *,
        precision: _Given = None,
        variance: _Given = None,
        sd: _Given = None,
        rho: _Given = None,
        index: Any = None,
        weights: Any = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), rho, index, weights)

    def _nodes(self, index: list[Any], name: str) -> tuple[Array, Ints]:
        times = _checks.finite(index, name)
        if (times % 1).any() or np.ptp(times) > 100 * len(times) + 1000:
            raise ValueError(
                f"{name} must count steps: whole numbers with few gaps, such as years."
            )
        first = int(times.min())
        return _checks.labels(range(first, int(times.max()) + 1), name), (times - first).astype(int)

    def _blocks(self, nodes: Array) -> list[_Block]:
        n = len(nodes)
        path = precisions._path(n)
        inner: Floats = path.sum(axis=1) - 1
        matrices = [sparse.eye_array(n), -path, sparse.diags_array(inner)]
        return [_Block([(matrix, (k, -1, -1)) for k, matrix in enumerate(matrices)], n)]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        return lambda rho: (1 - len(nodes)) * (math.log1p(rho) + math.log1p(-rho))
