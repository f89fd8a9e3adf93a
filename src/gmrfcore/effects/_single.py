"""The effects with one index and a structure of their own."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .. import precisions
from .._support import checks
from .._support.types import Array, Floats, Ints, Label
from ..graph import Graph, check_graph
from ..inputs import levels, matching
from ..linalg.factor import cholesky
from ..linalg.field import GMRF
from ..model.components import NO_POWERS, Block, Powers, Term
from ..model.hyperparameters import Correlation, Spread
from ..priors import PCShare, Uniform
from ._base import Effect, Given
from ._share import log_share_prior


def _identity(n: int, powers: Powers = NO_POWERS) -> Block:
    return Block([Term(sparse.eye_array(n), powers)], n, independent=True)


class IID(Effect):
    """Independent normal effects: one for each row, or for each value of `index`."""

    def __init__(
        self,
        *,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        index: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), None, index, weights)

    def _nodes(self, index: list[Label], name: str) -> tuple[Array, Ints]:
        return levels.factor(index, name)

    def _own_nodes(self, ids: Array, name: str) -> tuple[Array, Ints]:
        return ids, np.arange(len(ids))

    def _blocks(self, nodes: Array) -> list[Block]:
        return [_identity(len(nodes))]


class Nugget(IID):
    """The unstructured effect of a lattice model. The field has most of the variation."""

    _first_guess = 4


class _OnGraph(Effect):
    _role = "area"

    def __init__(
        self,
        graph: Graph,
        *,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        rho: Given = None,
        index: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self._graph = check_graph(graph)
        super().__init__(Spread(precision, variance, sd), rho, index, weights)

    def _nodes(self, index: list[Label], name: str) -> tuple[Array, Ints]:
        return self._graph.ids, matching.positions(index, self._graph.ids, name)

    def _own_nodes(self, ids: Array, name: str) -> tuple[Array, Ints]:
        return self._nodes(ids.tolist(), f"The first graph, unlike that of {name!r},")

    def _intrinsic(self, scale: bool, powers: Powers = NO_POWERS) -> Block:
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
        return Block([Term(structure, powers)], len(component) - len(sums), sums)

    def _factored_logdet(
        self, matrix: Callable[[Graph, float], sparse.csr_array]
    ) -> Callable[[float], float]:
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
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        scale: bool = False,
        index: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            graph, precision=precision, variance=variance, sd=sd, index=index, weights=weights
        )
        self._scale = checks.flag(scale, "scale")

    def _blocks(self, nodes: Array) -> list[Block]:
        return [self._intrinsic(self._scale)]


class BYM2(_OnGraph):
    """A scaled ICAR plus independent effects, in the form of Riebler and others (2016).

    The variance is ``1 / precision``, and `rho` is its spatial share: uniform on 0 to 1 by
    default, or for example `priors.PCShare`.
    """

    _floor = 0.0

    def _blocks(self, nodes: Array) -> list[Block]:
        return [self._intrinsic(True, Powers(value=-1)), _identity(len(nodes), Powers(below=-1))]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        rank, share = self._intrinsic(False).rank, self._rho
        prior = (
            log_share_prior(share, self._intrinsic(True)) if isinstance(share, PCShare) else None
        )

        def logdet(rho: float) -> float:
            """A prior that depends on the graph is not among the samplers' forms, so it is here."""
            total = -rank * math.log(rho) - len(nodes) * math.log1p(-rho)
            return total + 2 * prior(rho) if prior else total

        return logdet

    def _correlation(self, name: str) -> Correlation | None:
        if isinstance(self._rho, PCShare):
            return Correlation(name, Uniform(0, 1), 0, standing_for=self._rho)
        return super()._correlation(name)


class Leroux(_OnGraph):
    """Precision ``precision (rho (D - W) + (1 - rho) I)``, with `rho` uniform on 0 to 1."""

    _floor, _floor_allowed = 0.0, True

    def _blocks(self, nodes: Array) -> list[Block]:
        terms = [
            Term(self._graph.laplacian(), Powers(value=1)),
            Term(sparse.eye_array(len(nodes)), Powers(below=1)),
        ]
        return [Block(terms, len(nodes))]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        return self._factored_logdet(precisions.leroux)


class ProperCAR(_OnGraph):
    """Precision ``precision (D - rho W)``, with `rho` uniform on -1 to 1.

    An area with no neighbour is an independent normal.
    """

    _floor = -1.0

    def _blocks(self, nodes: Array) -> list[Block]:
        diagonal = precisions.proper_car(self._graph, 0)
        return [Block([Term(diagonal), Term(-self._graph.adjacency, Powers(value=1))], len(nodes))]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        return self._factored_logdet(precisions.proper_car)


class RandomWalk(Effect):
    """A random walk of order 1 or 2 over the numbers in `index`, which may be unevenly spaced.

    It sums to zero. Order 2 leaves a straight line unpenalised, so it needs no linear term beside
    it. With ``scale=True`` the geometric mean of its variances is ``1 / precision``, whatever the
    unit of time.
    """

    _role = "time"

    def __init__(
        self,
        order: int = 1,
        *,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        scale: bool = True,
        index: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), None, index, weights)
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2; got {order!r}.")
        self._order, self._scale = order, checks.flag(scale, "scale")

    def _nodes(self, index: list[Label], name: str) -> tuple[Array, Ints]:
        times, nodes = levels.times(index, name)
        if len(times) <= self._order:
            raise ValueError(f"{name} needs at least {self._order + 1} distinct times.")
        levels.refuse_close(times, self._order, name)
        return times, nodes

    def _blocks(self, nodes: Array) -> list[Block]:
        times = nodes.astype(float)
        structure = precisions.random_walk(times, self._order)
        if self._scale:
            null_space = np.vander((times - times.mean()) / times.std(), self._order)
            structure *= np.exp(
                np.log(GMRF.intrinsic(structure, null_space=null_space).variance()).mean()
            )
        line = [times - times.mean()] * (self._order == 2)
        n = len(times)
        return [Block([Term(structure)], n - self._order, [np.arange(n)], unpenalised=line)]


class AR1(Effect):
    """An autoregression over the whole numbers in `index`, gaps included.

    The marginal variance is ``1 / precision``. `rho`, uniform on -1 to 1, is the correlation at
    a lag of 1. With ``stationary=False`` it starts from zero, as in CARBayesST, and `precision` is
    that of each step.
    """

    _role = "time"
    _floor = -1.0

    def __init__(
        self,
        *,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        rho: Given = None,
        stationary: bool = True,
        index: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), rho, index, weights)
        self._stationary = checks.flag(stationary, "stationary")

    def _nodes(self, index: list[Label], name: str) -> tuple[Array, Ints]:
        times = checks.whole(checks.finite(index, name))
        if (times % 1).any() or np.ptp(times) > 100 * len(times) + 1000:
            raise ValueError(
                f"{name} must count steps: whole numbers with few gaps, such as years."
            )
        first = int(times.min())
        return matching.distinct(range(first, int(times.max()) + 1), name), (times - first).astype(
            int
        )

    def _blocks(self, nodes: Array) -> list[Block]:
        n = len(nodes)
        path = precisions.path(n)
        inner: Floats = path.sum(axis=1) - 1
        inner[0] += not self._stationary
        power = -self._stationary
        matrices = [sparse.eye_array(n), -path, sparse.diags_array(inner)]
        terms = [Term(m, Powers(value=k, below=power, above=power)) for k, m in enumerate(matrices)]
        return [Block(terms, n)]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        times = (1 - len(nodes)) * self._stationary
        return lambda rho: times * (math.log1p(rho) + math.log1p(-rho))
