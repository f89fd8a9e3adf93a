"""Independent effects, and those on a graph."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from .. import precisions
from .._support import checks
from .._support.types import Array, Ints, Label
from ..graph import Graph, check_graph
from ..inputs import levels, matching
from ..linalg.factor import cholesky
from ..model.components import NO_POWERS, Block, Powers, Term
from ..model.hyperparameters import Correlation, Spread
from ..model.mappers import Independent, Indexed, Labelled
from ..priors import PCShare, Uniform
from ._base import ByRow, Effect, Given, Reading, one_node_a_row
from ._share import log_share_prior


def _identity(n: int, powers: Powers = NO_POWERS) -> Block:
    return Block([Term(sparse.eye_array(n), powers)], n, independent=True)


class IID(Effect):
    """Independent normal effects: one for each row, or for each value of `index`.

    Parameters
    ----------
    precision, variance, sd, index, weights
        As for every effect: see `gmrfcore.effects`.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> gm.effects.IID(index=["north", "north", "south"], sd=0.3)
    IID(sd=0.3)
    """

    def __init__(
        self,
        *,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        index: ByRow = None,
        weights: ByRow = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), None, index, weights)

    def _read(self, index: list[Label], name: str) -> Reading:
        nodes, rows = levels.factor(index, name)
        return one_node_a_row(Independent("", nodes), rows)

    def _read_own(self, ids: Array, name: str) -> Reading:
        return one_node_a_row(Independent("", ids), np.arange(len(ids)))

    def _blocks(self, mapper: Indexed) -> list[Block]:
        return [_identity(len(mapper.nodes))]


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
        index: ByRow = None,
        weights: ByRow = None,
    ) -> None:
        self._graph = check_graph(graph)
        super().__init__(Spread(precision, variance, sd), rho, index, weights)

    def _read(self, index: list[Label], name: str) -> Reading:
        ids = self._graph.ids
        return one_node_a_row(Labelled("", ids), matching.positions(index, ids, name))

    def _read_own(self, ids: Array, name: str) -> Reading:
        return self._read(ids.tolist(), f"The first graph, unlike that of {name!r},")

    def _intrinsic(self, scale: bool, powers: Powers = NO_POWERS) -> Block:
        """Each component sums to zero, and an island is independent (Freni-Sterrantino 2018)."""
        component = self._graph.components
        sizes = np.bincount(component)
        structure = self._graph.laplacian() + sparse.diags_array(1.0 * (sizes[component] == 1))
        if scale:
            structure = sparse.diags_array(precisions.scaling_factor(self._graph)) @ structure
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

    Parameters
    ----------
    graph : Graph
        The areas and their neighbours. W is its adjacency, and D has the row sums of W.
    scale : bool
        Make the geometric mean of each component's variances ``1 / precision``, so that a prior
        means the same on any graph.
    precision, variance, sd, index, weights
        As for every effect: see `gmrfcore.effects`.
    """

    def __init__(
        self,
        graph: Graph,
        *,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        scale: bool = False,
        index: ByRow = None,
        weights: ByRow = None,
    ) -> None:
        super().__init__(
            graph, precision=precision, variance=variance, sd=sd, index=index, weights=weights
        )
        self._scale = checks.flag(scale, "scale")

    def _blocks(self, mapper: Indexed) -> list[Block]:
        return [self._intrinsic(self._scale)]


class BYM2(_OnGraph):
    """A scaled ICAR plus independent effects, in the form of Riebler and others (2016).

    It is the usual choice for smoothing a map of areas. Its variance is ``1 / precision``.

    Parameters
    ----------
    graph : Graph
        The areas and their neighbours.
    rho : Prior or float, optional
        The spatial share of the variance. By default it is uniform on 0 to 1; see also
        `priors.PCShare`.
    precision, variance, sd, index, weights
        As for every effect: see `gmrfcore.effects`.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> graph = gm.Graph.from_edges([(0, 1), (1, 2)])
    >>> gm.effects.BYM2(graph, rho=gm.priors.Beta(2, 2))
    BYM2(rho=Beta(a=2, b=2))
    """

    _floor = 0.0

    def _blocks(self, mapper: Indexed) -> list[Block]:
        return [
            self._intrinsic(True, Powers(value=-1)),
            _identity(self._graph.n_nodes, Powers(below=-1)),
        ]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        rank = self._intrinsic(False).rank
        return lambda rho: -rank * math.log(rho) - len(nodes) * math.log1p(-rho)

    def _log_prior(self) -> Callable[[float], float]:
        assert isinstance(self._rho, PCShare)
        return log_share_prior(self._rho, self._intrinsic(True))

    def _correlation(self, name: str) -> Correlation | None:
        if isinstance(self._rho, PCShare):
            return Correlation(name, Uniform(0, 1), 0, standing_for=self._rho)
        return super()._correlation(name)


class Leroux(_OnGraph):
    """Leroux's CAR, with precision ``precision (rho (D - W) + (1 - rho) I)``.

    Parameters
    ----------
    graph : Graph
        The areas and their neighbours. W is its adjacency, and D has the row sums of W.
    rho : Prior or float, optional
        At 0 the areas are independent, and towards 1 the effect nears an `ICAR`. By default it is
        uniform on 0 to 1.
    precision, variance, sd, index, weights
        As for every effect: see `gmrfcore.effects`.
    """

    _floor, _floor_allowed = 0.0, True

    def _blocks(self, mapper: Indexed) -> list[Block]:
        terms = [
            Term(self._graph.laplacian(), Powers(value=1)),
            Term(sparse.eye_array(self._graph.n_nodes), Powers(below=1)),
        ]
        return [Block(terms, self._graph.n_nodes)]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        return self._factored_logdet(precisions.leroux)


class ProperCAR(_OnGraph):
    """The proper CAR, with precision ``precision (D - rho W)``.

    An area with no neighbour is an independent normal.

    Parameters
    ----------
    graph : Graph
        The areas and their neighbours. W is its adjacency, and D has the row sums of W.
    rho : Prior or float, optional
        Given its neighbours, an area expects `rho` times their mean. By default it is uniform on -1
        to 1.
    precision, variance, sd, index, weights
        As for every effect: see `gmrfcore.effects`.
    """

    _floor = -1.0

    def _blocks(self, mapper: Indexed) -> list[Block]:
        diagonal = precisions.proper_car(self._graph, 0)
        return [
            Block(
                [Term(diagonal), Term(-self._graph.adjacency, Powers(value=1))], self._graph.n_nodes
            )
        ]

    def _logdet(self, nodes: Array) -> Callable[[float], float]:
        return self._factored_logdet(precisions.proper_car)
