"""A precision matrix for weighted averages of the field, such as those over regions.

If they are many, they are put in an order, and each is conditioned on its nearest earlier ones in
place of all of them (Vecchia 1988). No sampler uses this approximation.
"""

import math

import numpy as np
from scipy import fft, linalg, sparse, spatial

from .._support.types import Floats, Ints
from ._averages import covariances
from .spectrum import Spectrum

_N_NEAR, _N_OF_EACH_COARSER = 36, 12
_KNOT_SPACING = 0.2  # in the log range; precisions are linear between knots
_NUGGET = 1e-9  # of the variance: regions in one cell may have the very same average
_BLOCK = 2000  # averages at a time
# Products of two nodes for each knot, and so the nodes that stand for one large region.
_WORK, _LEAST_NODES, _MOST_NODES = 5e7, 16, 100


def thinned(weights: sparse.csr_array, width: int, n_averages: int) -> sparse.csr_array:
    """Rows of many nodes get a few, at equal steps of weight along a curve that fills the lattice.

    Each row sums to one. `n_averages` is how many there are in all, and `width` is the lattice's.
    """
    n_pairs = n_averages**2 / 2
    most = int(np.clip(math.sqrt(_WORK / n_pairs), _LEAST_NODES, _MOST_NODES))
    entries, lengths = weights.tocoo(), np.diff(weights.indptr)
    row, column = np.divmod(entries.col.astype(np.int64), width)
    curve = sum(((row >> k & 1) * 2 + (column >> k & 1)) << 2 * k for k in range(20))
    order, large = np.lexsort([curve, entries.row]), np.flatnonzero(lengths > most)
    steps = np.add.outer(large, (np.arange(most) + 0.5) / most).ravel()
    chosen = order[np.searchsorted(np.cumsum(entries.data[order]), steps)]
    values = np.bincount(chosen, minlength=entries.nnz) / most
    values = np.where(lengths[entries.row] > most, values, entries.data)
    result = sparse.csr_array((values, entries.coords), weights.shape)
    result.eliminate_zeros()
    return result


class Averages:
    """Those in the rows of `weights`, of a field of unit variance. The matrix is dense and exact.

    `places` are the rows and the columns of its entries.
    """

    def __init__(self, weights: sparse.csr_array, spectrum: Spectrum) -> None:
        self.spectrum, self.n, self.weights = spectrum, weights.shape[0], weights
        self._cells = np.array(np.divmod(weights.indices, len(spectrum.frequencies[1])), np.intc)
        self.places = self._pattern()
        self._lower = np.ascontiguousarray(self.places[:, self.places[0] >= self.places[1]])
        self._at_knots: dict[int, Floats] = {}

    def precision(self, range_: float) -> Floats:
        """The entries, for a range in cells."""
        knot, share = divmod(math.log(range_) / _KNOT_SPACING, 1)
        return (1 - share) * self._at(int(knot)) + share * self._at(int(knot) + 1)

    def _at(self, knot: int) -> Floats:
        if knot not in self._at_knots:
            variances = self.spectrum.variances(math.exp(knot * _KNOT_SPACING))
            table = fft.dctn(np.pad(variances, (0, 1)), 1) / (4 * variances.size)
            table = np.pad(table, [(0, side - 1) for side in variances.shape], "reflect")
            starts, entries = self.weights.indptr.astype(np.intc), np.empty(self._lower.shape[1])
            covariances(table, starts, self._cells, self.weights.data, self._lower, entries)
            self._at_knots[knot] = self._inverse(entries, _NUGGET * table[0, 0])
        return self._at_knots[knot]

    def _pattern(self) -> Ints:
        return np.indices((self.n, self.n), np.intc).reshape(2, -1)

    def _inverse(self, lower: Floats, nugget: float) -> Floats:
        """From the covariances in the pattern's lower triangle."""
        matrix = nugget * np.eye(self.n)
        matrix[*self._lower] += lower
        root = linalg.lapack.dtrtri(linalg.cholesky(matrix, lower=True), lower=True)[0]
        return (root.T @ root).ravel()


class ManyAverages(Averages):
    """The matrix is sparse. Each average has a `tier`, which is lower for larger regions."""

    def __init__(self, weights: sparse.csr_array, spectrum: Spectrum, tier: Ints) -> None:
        self.tier = tier
        super().__init__(weights, spectrum)
        # Where each pair of a set is in the lower triangle; or just past it, if one is missing.
        keys, self._slots = self._keys(*self._lower), list[Ints]()
        for sets in np.split(self._sets, range(_BLOCK, self.n, _BLOCK)):
            pairs = sets[:, :, None], sets[:, None, :]
            wanted = self._keys(np.maximum(*pairs), np.minimum(*pairs))
            self._slots.append(np.searchsorted(keys, wanted).astype(np.intc))

    def _keys(self, rows: Ints, columns: Ints) -> Ints:
        return rows * np.int64(self.n + 1) + columns

    def _by_set(self, values: Floats) -> sparse.csr_array:
        is_real = self._sets < self.n
        entries = values[is_real], (is_real.nonzero()[0], self._sets[is_real])
        return sparse.csr_array(entries, (self.n, self.n))

    def _pattern(self) -> Ints:
        weights = self.weights
        centres = np.add.reduceat(weights.data * self._cells, weights.indptr[:-1], axis=1).T
        # Each row has the earlier averages, or n where there are too few, and then its own.
        self._sets = np.c_[_earlier(centres, self.tier), np.arange(self.n)]
        members = self._by_set(np.ones(self._sets.shape))
        pattern = sparse.csr_array(members.T @ members).sorted_indices()
        return np.array(pattern.tocoo().coords, np.intc)

    def _inverse(self, lower: Floats, nugget: float) -> Floats:
        lower, unit = np.r_[lower, 0], np.eye(self._sets.shape[1])
        columns = np.vstack(
            [np.linalg.solve(lower[k] + nugget * unit, unit[:, -1:])[..., 0] for k in self._slots]
        )
        root = self._by_set(columns / np.sqrt(columns[:, -1:]))
        return sparse.csr_array(root.T @ root).sorted_indices()[*self.places]


def _earlier(centres: Floats, tier: Ints) -> Ints:
    """For each, the nearest that come before it. Those of one tier are in a random order."""
    n, rng = len(tier), np.random.default_rng(0)
    tiers = [rng.permutation(np.flatnonzero(tier == k)) for k in np.unique(tier)]
    found = np.full((n, _N_NEAR + _N_OF_EACH_COARSER * (len(tiers) - 1)), n)
    for k, own in enumerate(tiers):
        start = 0
        while start < len(own):  # at most a third of a tree's points are too late
            stop = min(max(3 * start // 2, 2 * _N_NEAR), len(own))
            near = spatial.KDTree(centres[own[:stop]]).query(centres[own[start:stop]], 2 * _N_NEAR)[
                1
            ]
            is_late = near >= np.arange(start, stop)[:, None]
            firsts = np.argsort(is_late, axis=1, kind="stable")[:, :_N_NEAR]
            near = np.take_along_axis(np.where(is_late, len(own), near), firsts, 1)
            found[own[start:stop], :_N_NEAR], start = np.r_[own, n][near], stop
        for j, coarser in enumerate(tiers[:k]):
            near = spatial.KDTree(centres[coarser]).query(centres[own], _N_OF_EACH_COARSER)[1]
            first = _N_NEAR + j * _N_OF_EACH_COARSER
            found[own, first : first + _N_OF_EACH_COARSER] = np.r_[coarser, n][near]
    return found
