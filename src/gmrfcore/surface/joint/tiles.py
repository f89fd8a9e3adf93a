"""Slack steps for cities, where many sites share each cell and pin the field over many cells.

The lattice is cut into square tiles. A tile's steps are the directions that diagonalise both its
data and its prior given the other cells, so each is a scalar step of _slack.pyx. A row that lies
in several tiles counts in each as if all of them moved, so the Newton steps cannot overshoot.
"""

import math

import numpy as np
from scipy import linalg, sparse

from ..._support.types import Floats, Ints
from ...correlation import spectrum
from ...model.mappers import one_each
from .slack import MOST_NEWTON_STEPS, SIZE, SlackPlan, step_size
from .survey import Survey

_SIDE = 8  # in cells
_CROWDING = 2.5
_STIFF = 4  # a tile that is less so gets no steps
_LEAST_PULL = 1.5  # a direction's precision from the data, over that from the prior
_PULL_OF_ONE_STEP = 1000  # beyond it, the rows between tiles need more of Newton's steps
_N_INFORMANTS = 4  # rows that show how a step's information follows the hyperparameters


class Tiles:
    """`by_row` is the information of the rows that may take steps. Only one source does."""

    def __init__(self, survey: Survey, by_row: Floats) -> None:
        self.survey, domain = survey, survey.domain
        self.places = np.divmod(domain.cells, domain.shape[1])
        self.period = domain.nodes // math.prod(domain.study.field.lattice.shape)
        corners = (axis // _SIDE for axis in self.places)
        keys = np.ravel_multi_index((self.period, *corners), (domain.periods.n, *domain.shape))
        self.tile = np.unique(keys, return_inverse=True)[1]
        shares = abs(survey.slopes) @ one_each(self.tile, self.tile.max() + 1)
        self.shares = sparse.csr_array(shares / (shares.sum(axis=1)[:, None] + 1e-300))
        information = np.bincount(domain.site, by_row)
        self.alone = information * np.mean(survey.missed**2, axis=0)
        chief = np.bincount(domain.source_of_site, self.alone).argmax()
        self.information = information * (domain.source_of_site == chief)

    def stiffness(self) -> Floats:
        """Of the mean of each tile's data, in what the kriging leaves."""
        totals = self.survey.missed * self.information @ self.shares
        return np.mean(totals**2, axis=0) / (self.information @ self.shares + 1e-300)

    def are_crowded(self, least: float) -> bool:
        """Whether some tile is this stiff, and far stiffer than any one site."""
        return bool(self.stiffness().max() > max(least, _CROWDING * self.alone.max()))

    def plan(self) -> SlackPlan | None:
        survey, domain, scales = self.survey, self.survey.domain, self.survey.scales
        stencil = spectrum.stencil(domain.prior.name, math.exp(scales[domain.places.range]))
        stencil = np.pad(stencil, _SIDE) * math.exp(scales[domain.places.precision]) / SIZE**2
        conditional, usual = domain.conditional(scales), survey.information(scales)
        slopes, found = survey.slopes[domain.site], []
        is_used = (self.information > 0)[domain.site] & (usual > 0)
        rows = sparse.csr_array((self.shares[domain.site] * is_used[:, None]).T)
        rows.eliminate_zeros()
        nodes = one_each(self.tile, rows.shape[0]).T.tocsr()
        for k in np.flatnonzero(self.stiffness() > _STIFF):
            cells, own = nodes[[k]].indices, rows[[k]]
            down, across = (
                np.subtract.outer(at[cells], at[cells]) + _SIDE + 2 for at in self.places
            )
            prior = stencil[down, across] / conditional[self.period[cells[0]]]
            seen = slopes[own.indices][:, cells].toarray()
            found.append(_Tile(cells, own.indices, own.data, usual[own.indices], seen, prior))
        found = [own for own in found if len(own.pulls)]
        return _joined(survey, found) if found else None


class _Tile:
    """Its directions have unit variance, and `pulls` are their precisions from the data."""

    def __init__(
        self,
        nodes: Ints,
        rows: Ints,
        shares: Floats,
        information: Floats,
        slopes: Floats,
        prior: Floats,
    ) -> None:
        self.nodes, self.rows, self.shares = nodes, rows, shares
        pulls, directions = linalg.eigh(slopes.T * (information / shares) @ slopes, prior)
        is_kept = pulls > _LEAST_PULL
        self.pulls, self.directions = pulls[is_kept], directions[:, is_kept].T
        moves = self.directions @ slopes.T
        self.members = moves * information / self.pulls[:, None]
        parts = moves**2 * information / shares
        is_chief = np.argsort(np.argsort(-parts)) < _N_INFORMANTS
        self.informants = is_chief * (self.pulls / (is_chief @ information))[:, None]
        # The share of the rows' information on a smooth field that the steps take up.
        overlaps = self.members.sum(axis=1) ** 2 * self.pulls
        self.taken = overlaps @ (self.pulls / (1 + self.pulls)) / (information @ shares)


def _stacked(blocks: list[Floats], columns: list[Ints], width: int) -> sparse.csr_array:
    own = sparse.block_diag([sparse.coo_array(blocks[0]), *blocks[1:]], "csr")
    matrix = sparse.csr_array(
        (own.data, np.concatenate(columns)[own.indices], own.indptr), (own.shape[0], width)
    )
    matrix.eliminate_zeros()
    return matrix.sorted_indices()


def _joined(survey: Survey, tiles: list[_Tile]) -> SlackPlan:
    domain, rows = survey.domain, [own.rows for own in tiles]
    steps = _stacked(
        [own.directions for own in tiles], [own.nodes for own in tiles], len(domain.nodes)
    )
    n, n_rows = steps.shape[0], len(domain.site)
    taken = np.bincount(
        np.concatenate(rows), np.concatenate([own.shares * own.taken for own in tiles]), n_rows
    )
    taken = (survey.means @ taken).clip(0, 1 - 1e-6)
    most = max(own.pulls.max() for own in tiles)
    return SlackPlan(
        chosen=np.arange(n, dtype=np.intc),
        starts=steps.indptr.astype(np.intc),
        nodes=domain.window_nodes[steps.indices],
        shares=steps.data,
        unit_variance=np.full(n, 1 / step_size(survey)),
        step_curve=domain.step_curve,
        own=np.ones(n),
        reach=np.ones(n),
        stiffness=1 + SIZE**2,
        n_newton=int(
            np.clip(1 + math.ceil(math.log(most / _PULL_OF_ONE_STEP)), 1, MOST_NEWTON_STEPS)
        ),
        members=_stacked([own.members for own in tiles], rows, n_rows),
        informants=_stacked([own.informants for own in tiles], rows, n_rows),
        site_variances=taken / (1 - taken) / (survey.sites.precision + 1e-300) / step_size(survey),
    )
