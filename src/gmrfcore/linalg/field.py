"""`GMRF`: a Gaussian Markov random field, and what follows from conditioning it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse import csgraph

from .._support import checks
from .._support.memory import require_memory
from .._support.types import Floats, Ints, Matrix, Seed
from .factor import Factor, cholesky
from .gaussian import Gaussian, component_vectors, gaussian
from .kriging import Equations, Kriging, orthonormalize
from .pattern import Pattern, as_matrix

# A point this far from a hard constraint, relative to its own size, still satisfies it.
_TOLERANCE = 1e-7


class GMRF:
    """A multivariate normal distribution with a sparse precision matrix.

    A field never changes: `condition` and `constrain` return new ones. It can be pickled, and
    read from several threads.

    Parameters
    ----------
    precision : sparse or dense matrix, or Factor
        A `Factor` is used as it stands, at no cost. So ``GMRF(factor.refactor(Q))`` is the quick
        way to a field with new values on an old pattern.
    mean : float or array_like, optional
        By default zero.
    backend : str
        As in `cholesky`.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> field = gm.GMRF([[2, -1], [-1, 2]])
    >>> field.condition([0], [3.0]).mean.round(12)
    array([1.5])
    >>> field.constrain([1, 1], 0).variance().round(4)
    array([0.1667, 0.1667])
    """

    _kriging: Kriging | None = None

    def __init__(
        self, precision: Matrix | Factor, mean: ArrayLike | None = None, *, backend: str = "auto"
    ) -> None:
        factor = (
            precision._snapshot() if isinstance(precision, Factor) else cholesky(precision, backend)
        )
        n = factor.shape[0]
        self._base = Gaussian(factor, np.zeros(n) if mean is None else _vector(mean, n, "mean"))
        self._backend = backend

    @classmethod
    def from_canonical(
        cls, b: ArrayLike, precision: Matrix | Factor, *, backend: str = "auto"
    ) -> GMRF:
        """The field with density proportional to ``exp(b @ x - x @ precision @ x / 2)``."""
        field = cls(precision, backend=backend)
        field._base.mean = field._base.covariance_times(_vector(b, field.n_nodes, "b"))
        return field

    @classmethod
    def intrinsic(
        cls,
        graph: Any,
        precision: float = 1.0,
        scale: bool = False,
        *,
        null_space: ArrayLike | None = None,
        backend: str = "auto",
    ) -> GMRF:
        """An intrinsic field, constrained exactly to be orthogonal to its null space.

        On a graph, each connected component sums to zero, and a node with no neighbour is an
        independent normal with this precision.

        Parameters
        ----------
        graph : Graph or matrix
            A matrix is a singular structure matrix, such as a graph Laplacian.
        precision : float
            Multiplies the structure matrix.
        scale : bool
            First scale each component, so that the geometric mean of its variances is 1.
        null_space : array, optional
            A basis in columns, where it is more than the constants.

        Examples
        --------
        >>> import gmrfcore as gm
        >>> path = gm.Graph.from_edges([(0, 1), (1, 2)])
        >>> (9 * gm.GMRF.intrinsic(path).variance()).round(12)
        array([5., 2., 5.])
        """
        precision = checks.positive(precision, "precision")
        structure, null, component = _read_structure(graph, null_space)
        mean = np.zeros(len(component))
        if checks.flag(scale, "scale"):
            variances = gaussian(structure, null, mean, backend).variance()
            structure = sparse.diags_array(geometric_means(variances, component)) @ structure
        none = Equations.none(len(mean))
        return cls._assemble(
            gaussian(precision * structure, null, mean, backend), none, none, backend
        )

    @classmethod
    def _assemble(cls, base: Gaussian, hard: Equations, soft: Equations, backend: str) -> GMRF:
        field = object.__new__(cls)
        field._base, field._backend = base, backend
        if len(hard) or len(soft):
            field._kriging = Kriging(base, hard, soft)
        return field

    @property
    def n_nodes(self) -> int:
        """The length of a draw."""
        return len(self._base.mean)

    @property
    def mean(self) -> Floats:
        """The mean of each node, given any conditions and constraints."""
        return (self._kriging or self._base).mean.copy()

    def variance(self) -> Floats:
        """The marginal variances, by Takahashi's recursions."""
        explained = self._kriging.explained_variance() if self._kriging else 0
        return np.maximum(self._base.variance() - explained, 0)

    def sample(self, size: int | tuple[int, ...] | None = None, rng: Seed = None) -> Floats:
        """One draw, or an array of `size` draws with the nodes on the last axis."""
        rng, base, n = checks.generator(rng), self._base, self.n_nodes
        if size is None and not self._kriging:
            return base.colour(rng.standard_normal(n)) + base.mean
        sizes = () if size is None else size if isinstance(size, tuple) else (size,)
        shape = [checks.integer(length, "size", 0) for length in sizes]
        require_memory(8.0 * math.prod(shape) * n, f"An array of {size} draws", "Draw in batches.")
        draws = np.empty((math.prod(shape), n))
        n_soft = len(self._kriging.soft) if self._kriging else 0
        for first in range(0, len(draws), 32):  # a few at a time, to stay in the cache
            batch = draws[first : first + 32]
            noise = rng.standard_normal((len(batch), n + n_soft))
            batch[:] = base.colour(noise[:, :n].T).T + base.mean
            if self._kriging:
                batch[:] = self._kriging.correct(batch, noise[:, n:])
        return draws.reshape(*shape, n)

    def logpdf(self, x: Any) -> Any:
        """The log density of a point, or of each point along the last axis.

        Under hard constraints it is the density on the subspace that they leave, with a
        generalised determinant, and minus infinity off that subspace.
        """
        base, kriging = self._base, self._kriging
        plain = type(x) is np.ndarray and x.dtype == float and x.shape == base.mean.shape
        if plain and not kriging and base.null is None:
            squares = base.squares(x - base.mean)
            if math.isfinite(squares):  # so x is finite
                return np.float64(base.log_constant() - squares / 2)
        x = checks.finite(x, "x")
        if x.shape[-1:] != base.mean.shape:
            raise ValueError(f"x must have {self.n_nodes} values a row; its shape is {x.shape}.")
        points = x.reshape(-1, x.shape[-1])
        deviations = points - base.mean
        density = base.log_constant() - 0.5 * base.squares(deviations)
        if kriging or base.null is not None:
            off = np.abs(deviations - base.project(deviations.T).T).max(axis=1, initial=0)
            if kriging:
                density += kriging.log_constant - (kriging.soft.residuals(points) ** 2).sum(1) / 2
                off += np.abs(kriging.hard.residuals(points)).max(axis=1, initial=0)
            size = np.linalg.norm(points, axis=1) + np.linalg.norm(base.mean)
            density[off > _TOLERANCE * size + 1e-12] = -np.inf
        return density[0] if x.ndim == 1 else density.reshape(x.shape[:-1])

    def condition(self, index: ArrayLike, values: ArrayLike) -> GMRF:
        """The field on the other nodes, in their order, given these values.

        `index` holds positions, or is a boolean mask.
        """
        base, n = self._base, self.n_nodes
        index = _positions(index, n)
        values = _vector(values, len(index), "values")
        free = np.setdiff1d(np.arange(n), index)
        null, released = base.split_null(sparse.eye_array(n, format="csr")[index])
        rows = base.precision()[free]
        new = gaussian(
            rows[:, free], None if null is None else null[free], base.mean[free], self._backend
        )
        new.mean = new.mean - new.covariance_times(rows[:, index] @ (values - base.mean[index]))

        hard, soft = self._equations()
        hard = Equations(released, released @ base.mean) + hard
        hard, soft = (
            Equations(old.rows[:, free], old.values - old.rows[:, index] @ values)
            for old in (hard, soft)
        )
        hard.rows[np.linalg.norm(hard.rows, axis=1) < 1e-9] = 0  # rounding, in rows of unit length
        hard, settled = orthonormalize(new, hard)
        size = np.linalg.norm(values) + np.linalg.norm(base.mean) + 1e-5
        if any(gap > _TOLERANCE * size for _, gap in settled):
            raise ValueError("values contradict a hard constraint that involves only those nodes.")
        return self._assemble(new, hard, soft, self._backend)

    def constrain(self, A: Matrix, b: ArrayLike, noise: ArrayLike | None = None) -> GMRF:
        """The field given ``A @ x = b``, or given ``A @ x + error = b``.

        Parameters
        ----------
        A : sparse or dense matrix, or vector
            A row for each constraint; a vector is one constraint.
        b : float or array_like
            The value of each.
        noise : float, vector or matrix, optional
            The error's variance, variances or covariance matrix. None, or a variance of 0, makes
            a constraint hard.
        """
        base, n = self._base, self.n_nodes
        A = _constraint_matrix(A, n)
        b = _vector(b, A.shape[0], "b")
        variances, root = _read_noise(noise, len(b))
        exact = variances == 0
        hard, soft = self._equations()
        scales = variances[~exact] ** -0.5
        rows, values = sparse.csr_array(sparse.diags_array(scales) @ A[~exact]), scales * b[~exact]
        fill = (np.diff(rows.indptr).astype(float) ** 2).sum()
        if root is None and len(values) > 32 and fill < n * len(values) / 4:
            # Many sparse observations are cheaper inside the precision matrix.
            null, released = base.split_null(rows)
            hard = Equations(released, released @ base.mean) + hard
            base = gaussian(base.precision() + rows.T @ rows, null, base.mean, self._backend)
            base.mean = base.mean + base.covariance_times(rows.T @ (values - rows @ base.mean))
            rows, values = rows[:0], values[:0]

        count = len(hard) + len(soft) + exact.sum() + len(values)
        require_memory(48.0 * count * n, f"A set of {count:,} constraints", "Use condition.")
        white = np.c_[rows.toarray(), values]
        if root is not None:
            white = linalg.solve_triangular(root, white, lower=True)
        n_earlier = len(hard)
        hard, dependent = orthonormalize(base, hard + Equations(A[exact].toarray(), b[exact]))
        if dependent:
            row = np.flatnonzero(exact)[dependent[0][0] - n_earlier]
            raise ValueError(
                f"The constraints are dependent: row {row} of A is zero, or follows from the rows "
                "before it and the constraints that the field already has. Drop it."
            )
        soft += Equations(white[:, :-1], white[:, -1])
        return self._assemble(base, hard, soft, self._backend)

    def __repr__(self) -> str:
        n_null = 0 if self._base.null is None else self._base.null.shape[1]
        rank = self.n_nodes - n_null - len(self._equations()[0])
        return f"GMRF(n_nodes={self.n_nodes}, rank={rank}, backend={self._base.factor.backend!r})"

    def _equations(self) -> tuple[Equations, Equations]:
        none = Equations.none(self.n_nodes)
        return (self._kriging.hard, self._kriging.soft) if self._kriging else (none, none)


def _vector(values: ArrayLike, n: int, name: str) -> Floats:
    array = checks.finite(values, name)
    if array.shape not in ((), (n,)):
        raise ValueError(f"{name} must be a number or {n} numbers; its shape is {array.shape}.")
    return np.full(n, array)


def _positions(index: ArrayLike, n: int) -> Ints:
    index = np.atleast_1d(np.asarray(index))
    if index.dtype == bool and index.shape == (n,):
        index = np.flatnonzero(index)
    if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
        raise ValueError(f"index must hold whole numbers, or be a mask of length {n}.")
    for node in index[(index >= n) | (index.astype(np.int64) < -n)]:
        raise ValueError(f"index holds {node}, but the field has {n} nodes.")
    index = index.astype(np.intp) % n
    for node in np.flatnonzero(np.bincount(index) > 1):
        raise ValueError(f"index holds node {node} more than once.")
    if len(index) == n:
        raise ValueError("index holds every node, so no field is left.")
    return index


def _constraint_matrix(A: Any, n: int) -> sparse.csr_array:
    if sparse.issparse(A):
        A = sparse.csr_array(A.reshape(1, -1) if A.ndim == 1 else A, copy=True)
        A.data = checks.finite(A.data, "A.data")
    else:
        A = np.atleast_2d(checks.finite(A, "A"))
    if A.ndim != 2 or A.shape[1] != n:
        raise ValueError(f"A must have {n} columns, one for each node; its shape is {A.shape}.")
    return sparse.csr_array(A)


def _read_noise(noise: ArrayLike | None, k: int) -> tuple[Floats, Floats | None]:
    """The variances, and the Cholesky factor of the correlations if there are any."""
    if noise is None or (np.ndim(noise) < 2 and not sparse.issparse(noise)):
        variances, matrix = _vector(0 if noise is None else noise, k, "noise"), None
    else:
        matrix = _symmetric(noise, "noise")
        variances = _vector(matrix.diagonal(), k, "The diagonal of noise")
    for row in np.flatnonzero(variances < 0):
        raise ValueError(f"noise is a variance, but is {variances[row]:g} for row {row} of A.")
    if matrix is None or matrix.count_nonzero() == np.count_nonzero(variances):
        return variances, None
    try:
        return variances, np.linalg.cholesky(matrix.toarray()) / np.sqrt(variances)[:, None]
    except np.linalg.LinAlgError:
        raise ValueError("noise must be a positive definite covariance matrix.") from None


def _symmetric(matrix: Matrix, name: str) -> sparse.csr_array:
    matrix = as_matrix(matrix, name)
    pattern = Pattern(matrix)
    checked = pattern.matrix(pattern.values(matrix, name))
    checked.eliminate_zeros()
    return checked


def geometric_means(variances: Floats, component: Ints) -> Floats:
    """For each node, the geometric mean of the variances in its component."""
    return np.exp(np.bincount(component, np.log(variances)) / np.bincount(component))[component]


def _read_structure(
    graph: Any, null_space: ArrayLike | None
) -> tuple[Any, sparse.csc_array | None, Ints]:
    """A structure matrix, an orthonormal basis of its null space, and each node's component."""
    structure = _symmetric(graph.laplacian() if hasattr(graph, "laplacian") else graph, "graph")
    _, component = csgraph.connected_components(structure, directed=False)
    if null_space is None:
        null = component_vectors(component)
        structure += sparse.diags_array(1.0 * (np.diff(structure.indptr) == 0))
    else:
        basis = checks.finite(null_space, "null_space")
        if basis.ndim not in (1, 2) or len(basis) != len(component) or not basis.any():
            raise ValueError(f"null_space must be vectors of length {len(component)}, in columns.")
        null = sparse.csc_array(linalg.orth(basis.reshape(len(basis), -1)))
    if null is not None:
        image = abs(structure @ null).sum(axis=1)
        for node in np.flatnonzero(image > 1e-7 * abs(structure).sum(axis=1) * abs(null).max()):
            raise ValueError(
                f"Row {node} of the structure matrix is not orthogonal to the null space. Pass a "
                "Graph (see Graph.from_adjacency), its Laplacian, or the right null_space."
            )
    return structure, null, component
