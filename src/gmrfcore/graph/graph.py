"""`Graph`: which areas are neighbours."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from .. import geometry
from .._support import checks
from .._support.checks import warn
from .._support.memory import require_memory
from .._support.types import Array, FilePath, Ints, Label, Polygons
from ..inputs import matching
from ..linalg.pattern import as_matrix
from . import reading, writing
from .contiguity import bridges, neighbours


class Graph:
    """An undirected graph with labelled nodes and positive edge weights.

    It says which areas are neighbours. Make one with `Graph.read` or a ``from_`` method.
    Row-standardised binary weights are read as ones. Links that go one way only are refused, unless
    ``symmetrize=True``, which keeps the greater of each pair's two weights.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> gm.Graph.from_edges([("a", "b"), ("b", "c")], ids=["a", "b", "c", "island"])
    Graph(n_nodes=4, n_edges=2, n_components=2)
    """

    def __init__(self, adjacency: sparse.csr_array, ids: Array) -> None:
        self._adjacency, self._ids = adjacency, ids
        self._origin: matching.Origin = "given"

    def _from(self, origin: matching.Origin) -> Graph:
        self._origin = origin
        return self

    @classmethod
    def from_adjacency(cls, matrix: Any, ids: Any = None, *, symmetrize: bool = False) -> Graph:
        """Make a graph from a matrix of edge weights.

        Parameters
        ----------
        matrix : dense or sparse square matrix, or DataFrame
            It is positive between neighbours, and otherwise zero.
        ids : array_like, optional
            The nodes' labels. By default those of a DataFrame, or else 0 to n-1.
        symmetrize : bool
            Accept links that go one way only, and keep the greater weight of each pair.
        """
        matrix = matching.labelled(matrix)
        if ids is None and matching.has_labels(matrix):
            ids = matrix.index
        origin: matching.Origin = "positions" if ids is None else "given"
        if hasattr(matrix, "columns") and ids is not None:
            matrix = matching.align_square(matrix, ids := matching.distinct(ids, "ids"), "matrix")
        matrix = as_matrix(matrix, "matrix")
        n = matrix.shape[0]
        ids = matching.distinct(range(n) if ids is None else ids, "ids")
        if len(ids) != n:
            raise ValueError(f"ids has length {len(ids)}, but matrix has {n} rows.")
        adjacency = sparse.csr_array(matrix, copy=True).astype(float)
        adjacency.sum_duplicates()
        adjacency.eliminate_zeros()
        links, names = adjacency.tocoo(), ids.tolist()
        for k in np.flatnonzero(~((links.data > 0) & (links.data < np.inf))):
            raise ValueError(
                f"The weight from {names[links.row[k]]!r} to {names[links.col[k]]!r} is "
                f"{links.data[k]:g}; weights must be positive and finite."
            )
        for node in links.row[links.row == links.col]:
            raise ValueError(f"Node {names[node]!r} is its own neighbour; remove that link.")
        adjacency = _unstandardised(adjacency, checks.flag(symmetrize, "symmetrize"))
        larger = adjacency.maximum(adjacency.T).tocsr()
        if not symmetrize:
            for i, j in zip(*(adjacency - adjacency.T > 1e-6 * larger).nonzero(), strict=True):
                back = f"has weight {adjacency[j, i]:g}" if adjacency[j, i] else "is missing"
                raise ValueError(
                    f"The links are not symmetric: {names[i]!r} -> {names[j]!r} has weight "
                    f"{adjacency[i, j]:g}, but the reverse link {back}. Pass symmetrize=True to "
                    "make every link go both ways."
                )
        larger.sort_indices()
        return cls(larger, ids)._from(origin)

    @classmethod
    def from_edges(cls, pairs: Any, ids: Any = None, *, weights: Any = None) -> Graph:
        """Make a graph from pairs of neighbours.

        Parameters
        ----------
        pairs : list of pairs, array or DataFrame of two columns
            The ids at the ends of each edge, in either direction or both.
        ids : array_like, optional
            All the nodes, including any that have no edge. Without it, whole numbers are positions
            from 0, and other labels are taken in the order in which they appear.
        weights : array_like, optional
            One for each pair. By default 1.
        """
        if checks.is_pandas(pairs) and weights is not None:
            weights = matching.align(weights, matching.rows_of_table(pairs, "pairs").ids, "weights")
        pairs = pairs.to_numpy(object) if checks.is_pandas(pairs) else pairs
        pairs = pairs.rows() if checks.is_polars(pairs) else pairs
        pairs = pairs.tolist() if isinstance(pairs, np.ndarray) else list(pairs)
        for pair in pairs:
            if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
                raise ValueError(f"pairs must hold pairs of ids; it holds {pair!r}.")
            if any(map(matching.is_missing, pair)):
                raise ValueError(
                    f"pairs holds {pair!r}, which has a missing id. Drop that row, and list nodes "
                    "that have no edge in ids=."
                )
        ends = [_whole(end) for pair in pairs for end in pair]
        origin: matching.Origin = "incidental" if ids is None else "given"
        if ids is None:
            numbers = {str(end): end for end in ends if isinstance(end, int | np.integer)}
            ids = dict.fromkeys(numbers.get(str(end), end) for end in ends)  # 2 and "2" are one
            if all(isinstance(end, int | np.integer) for end in ids):
                linked, ids = ids, range(max(ids, default=-1) + 1)
                require_memory(200.0 * len(ids), f"A graph of {len(ids):,} nodes", "Give ids=.")
                if linked and (min(linked) > 0 or 2 * len(linked) < len(ids)):
                    warn(
                        "Without ids=, whole numbers are positions from 0, which leaves "
                        f"{len(ids) - len(linked):,} of {len(ids):,} nodes with no edge. If they "
                        "are labels, list them in ids=."
                    )
        ids = matching.distinct(ids, "ids")
        if not len(ids):
            raise ValueError("A graph needs at least one node; give pairs or ids.")
        rows, columns = matching.positions(ends, ids, "pairs").reshape(-1, 2).T
        weights = np.ones(len(rows)) if weights is None else checks.finite(weights, "weights")
        if weights.shape != rows.shape:
            raise ValueError(f"weights has shape {weights.shape}, for {len(rows)} pairs.")
        keys = np.minimum(rows, columns) * len(ids) + np.maximum(rows, columns)
        _, first, edge = np.unique(keys, return_index=True, return_inverse=True)
        for k in np.flatnonzero(~np.isclose(weights, weights[first][edge], 1e-9, 0)):
            raise ValueError(f"weights gives the pair {pairs[k]!r} two different values.")
        matrix = sparse.coo_array((weights[first], (rows[first], columns[first])), (len(ids),) * 2)
        return cls.from_adjacency(matrix, ids, symmetrize=True)._from(origin)

    @classmethod
    def from_polygons(
        cls,
        polygons: Polygons,
        contiguity: str = "queen",
        *,
        snap: float | None = None,
        link_islands: bool = False,
    ) -> Graph:
        """Link polygons that share a point ("queen"), or a stretch of border ("rook").

        Parameters
        ----------
        polygons : GeoDataFrame, GeoSeries or list of shapely shapes
            An index becomes the ids. Shapes that overlap are neighbours under both rules.
        snap : float, optional
            Polygons within this many map units touch; for longitude and latitude those are
            metres. By default, only gaps under a millionth of a typical region's width are closed.
        link_islands : bool
            Join each component to its nearest area outside it, until the graph is connected.

        Examples
        --------
        >>> import gmrfcore as gm
        >>> from shapely import box
        >>> apart = [box(0, 0, 1, 1), box(1.1, 0, 2, 1), box(5, 0, 6, 1)]
        >>> gm.Graph.from_polygons(apart, snap=0.2)
        Graph(n_nodes=3, n_edges=1, n_components=2)
        >>> gm.Graph.from_polygons(apart, link_islands=True)
        Graph(n_nodes=3, n_edges=2, n_components=1)
        """
        rook = checks.choice(contiguity, "contiguity", ("queen", "rook")) == "rook"
        regions = geometry.read_polygons(polygons)
        pairs = neighbours(regions, rook, snap)
        if checks.flag(link_islands, "link_islands"):
            pairs = np.c_[pairs, bridges(regions, pairs)]
        matrix = sparse.csr_array((np.ones(pairs.shape[1]), pairs), (len(regions.ids),) * 2)
        return cls.from_adjacency((matrix + matrix.T) > 0, regions.ids)._from(regions.origin)

    @classmethod
    def from_libpysal(cls, weights: Any, *, symmetrize: bool = False) -> Graph:
        """From a libpysal ``W`` or ``Graph``. Row-standardised weights are read as ones."""
        if hasattr(weights, "id_order"):
            ids, transform = weights.id_order, weights.transform
        elif hasattr(weights, "unique_ids"):
            ids, transform = weights.unique_ids, weights.transformation
        else:
            raise TypeError(f"weights must be a libpysal W or Graph; got {type(weights).__name__}.")
        matrix = weights.sparse != 0 if transform.upper() == "R" else weights.sparse
        return cls.from_adjacency(matrix, ids, symmetrize=symmetrize)

    @classmethod
    def from_networkx(
        cls, graph: Any, *, weight: str | None = "weight", symmetrize: bool = False
    ) -> Graph:
        """From a networkx graph. Edges without the attribute `weight` have a weight of 1."""
        if not hasattr(graph, "adj"):
            raise TypeError(f"graph must be a networkx graph; got {type(graph).__name__}.")
        import networkx

        matrix = networkx.to_scipy_sparse_array(graph, weight=weight)
        return cls.from_adjacency(matrix, graph.nodes, symmetrize=symmetrize)._from("incidental")

    @classmethod
    def read(
        cls,
        path: FilePath,
        *,
        symmetrize: bool = False,
        weights: bool = False,
        encoding: str | None = None,
    ) -> Graph:
        """Read an INLA or GMRFLib, GAL, GWT, SWM, GeoBUGS or BayesX file, by its content.

        The file may be gzipped, as GMRFLib's are.

        Parameters
        ----------
        weights : bool
            Take a GWT file's third column, which often holds distances, as edge weights.
        encoding : str, optional
            By default UTF-8, 16 or 32, and failing those Windows-1252, with a warning.
        """
        matrix, ids = reading.read(path, weights, encoding)
        try:
            return cls.from_adjacency(matrix, ids, symmetrize=symmetrize)
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {reading.abridged(error)}") from None

    def write(self, path: FilePath, format: str | None = None) -> None:
        """Write an "inla", "gal" or "geobugs" file.

        By default a name ending in .gal gets GAL, one in .txt or .bugs GeoBUGS, and any other
        INLA. Only GAL keeps the ids: the others number the nodes from 1, in order. Only GeoBUGS
        holds weights, so the others refuse a weighted graph.
        """
        writing.write(path, format, self._adjacency, self._ids)

    @property
    def ids(self) -> Array:
        """The nodes' labels."""
        return self._ids

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return len(self._ids)

    @property
    def n_edges(self) -> int:
        """The number of pairs of neighbours."""
        return self._adjacency.nnz // 2

    @property
    def adjacency(self) -> sparse.csr_array:
        """The symmetric matrix of edge weights."""
        return self._adjacency.copy()

    @property
    def components(self) -> Ints:
        """Each node's connected component, numbered from 0."""
        return csgraph.connected_components(self._adjacency, directed=False)[1]

    def laplacian(self) -> sparse.csr_array:
        """The sparse matrix ``D - W``, for the adjacency W and its row sums D."""
        return sparse.csr_array(sparse.diags_array(self._adjacency.sum(axis=1)) - self._adjacency)

    def subgraph(self, ids: ArrayLike) -> Graph:
        """The graph on the nodes with these `ids`, in that order, with the edges between them."""
        nodes = matching.positions(matching.distinct(ids, "ids").tolist(), self._ids, "ids")
        return self.from_adjacency(self._adjacency[nodes][:, nodes], self._ids[nodes])

    def __repr__(self) -> str:
        n_components = self.components.max() + 1
        return f"Graph(n_nodes={self.n_nodes}, n_edges={self.n_edges}, n_components={n_components})"


def rows_of(graph: Graph) -> matching.Rows:
    """Its nodes, for matching data to."""
    return matching.Rows(graph._ids, graph._origin)


def _whole(label: Label) -> Label:
    """An integer, if it is one that has been through a column of floats."""
    return int(label) if isinstance(label, float | np.floating) and label % 1 == 0 else label


def _unstandardised(weights: sparse.csr_array, symmetrize: bool) -> sparse.csr_array:
    """Ones in place of binary weights that have been divided by their row sums."""
    counts, links = np.diff(weights.indptr), weights.sign()
    # Files hold a few digits of each.
    standardised = np.allclose(weights.sum(axis=1), counts > 0, atol=0.02)
    symmetric = not (abs(weights - weights.T) > 1e-6 * weights).nnz
    if not standardised or symmetric or (links != links.T).nnz:
        return weights
    if np.allclose(weights.data * np.repeat(counts, counts), 1, atol=0.05):
        return links
    fault = "The weights are row-standardised: each row sums to 1, so they are not symmetric."
    if not symmetrize:
        raise ValueError(f"{fault} Pass the weights as they were before, or ones for the links.")
    warn(f"{fault} symmetrize=True keeps the greater of each pair, which is another model.")
    return weights


def check_graph(graph: object) -> Graph:
    """Return the argument if it is a Graph."""
    if not isinstance(graph, Graph):
        raise TypeError(
            f"graph must be a gmrfcore Graph; got {type(graph).__name__}. Make one with "
            "Graph.read, Graph.from_adjacency or Graph.from_polygons."
        )
    return graph
