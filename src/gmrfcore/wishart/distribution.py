"""`GWishart`: the distribution of a precision matrix with a given graph."""

from __future__ import annotations

import math

import numpy as np

from .._support import checks
from .._support.blas import one_blas_thread
from .._support.memory import require_memory
from .._support.types import Floats, Matrix, Seed
from ..graph import Graph, check_graph
from ..inputs import matching
from ..linalg.factor import cholesky, matrix_of
from ..results.diagnostics import convergence
from .matrices import BandedGraph, PriorChain


def check_df(df: float) -> float:
    """Return the degrees of freedom if the distribution is proper with them."""
    if checks.number(df, "df") <= 2:
        raise ValueError(f"df must be above 2; got {df}.")
    return float(df)


class GWishart:
    """The G-Wishart distribution of a precision matrix K, perhaps truncated.

    Its density is proportional to ``det(K)^((df-2)/2) exp(-tr(K scale)/2)``.
    K is positive definite, and zero between nodes that are not neighbours. If `truncated`, it is
    also negative between those that are (Smith, Wakefield and Dobra 2015).

    Parameters
    ----------
    graph : Graph
        Its edges are where K may differ from zero, off the diagonal.
    df : float
        Above 2.
    scale : matrix
        Symmetric and positive definite.
    truncated : bool
        Keep every partial correlation between neighbours positive.

    Examples
    --------
    >>> import numpy as np
    >>> import gmrfcore as gm
    >>> path = gm.Graph.from_edges([(0, 1), (1, 2)])
    >>> np.sign(gm.GWishart(path, 3, np.eye(3), truncated=True).sample(5, rng=1)[0])
    array([[ 1., -1.,  0.],
           [-1.,  1., -1.],
           [ 0., -1.,  1.]])
    """

    def __init__(self, graph: Graph, df: float, scale: Matrix, truncated: bool = False) -> None:
        self._graph = BandedGraph(check_graph(graph))
        self._df, self._truncated = check_df(df), checks.flag(truncated, "truncated")
        if np.shape(scale) != (graph.n_nodes,) * 2:
            raise ValueError(f"scale has shape {np.shape(scale)}, for {graph.n_nodes} nodes.")
        scale = matching.align_square(scale, graph.ids, "scale")
        try:
            matrix = matrix_of(cholesky(scale, "band"))
        except ValueError as error:
            error.add_note("That matrix is the scale of a GWishart.")
            raise
        self._places = self._graph.order[self._graph.rows], self._graph.order[self._graph.columns]
        self._scale = matrix[self._places]

    def sample(self, size: int, rng: Seed = None) -> Floats:
        """An array (size, n, n) of nearly independent draws.

        They come from a Markov chain, thinned to twice the longest autocorrelation time that a
        pilot run shows.
        """
        size, n = checks.integer(size, "size", 0), self._graph.pattern.n
        require_memory(16.0 * size * n * n, f"An array of {size} draws", "Draw in batches.")
        chain = PriorChain(
            self._graph, self._df, self._scale, self._truncated, None, checks.generator(rng)
        )
        with one_blas_thread():
            chain.draw(100)
            for thin in (1, 10, 100):
                pilot = chain.draw(400, thin)[:, self._graph.pattern.diagonal]
                ess = convergence(
                    np.c_[pilot, pilot @ self._scale[self._graph.pattern.diagonal]][None]
                )[1].min()
                if ess > 20:
                    break
            values = chain.draw(size, math.ceil(2 * thin * 400 / ess))
        draws = np.zeros((size, n, n))
        draws[:, *self._places] = values
        return draws

    def __repr__(self) -> str:
        n_nodes = self._graph.pattern.n
        return f"GWishart({n_nodes=}, df={self._df:g}, truncated={self._truncated})"
