"""Choose the sites that get a slack step, if the steps pay for themselves. See _slack.pyx."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._support.archive import record
from ..._support.types import Floats, Ints
from ...correlation import spectrum
from ...model.mappers import one_each
from .sites import means_of
from .survey import Survey

SIZE = 1.3  # a step's prior sd, over its sd given the rest of the field
_STIFF = 1.0  # a datum's precision over that of what the kriging leaves, where a step helps
_OWN_EXCESS = 1.5  # the stiffness that a step itself brings
_COST = 2.3  # of a gradient with steps, over one without
_STIFFEST = 4  # unless some datum is this many times as stiff, steps cannot pay
_VAGUE = 0.3  # the sd of a loading over its size, beyond which its source takes no steps
MOST_NEWTON_STEPS = 8  # each costs a pass over the pieces, and closes most of the gap


@record("SlackPlan")
@dataclass(frozen=True)
class SlackPlan:
    """Arrays by chosen site. A step's variance is unit_variance exp(step_curve) / precision.

    With time, that is scaled by a period's variance given the others.
    """

    chosen: Ints
    starts: Ints  # the columns of B, with nodes in the window
    nodes: Ints
    shares: Floats
    unit_variance: Floats
    step_curve: Floats  # by knot
    own: Floats  # how far a site's predictor follows its own step
    reach: Floats  # the same, allowing for its neighbours' steps
    stiffness: float  # the auxiliary precision times the variance
    n_newton: int
    members: sparse.csr_array | None = None  # weights of its rows; by default `chosen` is the row
    # The steps of tiles.py are not of sites. These weights of the rows' information give a step's,
    # and these variances by site stand for the steps in the kriging.
    informants: sparse.csr_array | None = None
    site_variances: Floats | None = None

    @property
    def rows(self) -> sparse.csr_array:
        if self.members is None:
            return one_each(self.chosen, int(self.chosen.max()) + 1)
        return self.members

    @property
    def informing(self) -> sparse.csr_array:
        if self.informants is None:
            return sparse.csr_array((np.ones(self.rows.nnz), self.rows.indices, self.rows.indptr))
        return self.informants

    def by_site(self, n_sites: int) -> Floats:
        """The variance that the steps add to each predictor, over `step_size`."""
        if self.site_variances is None:
            return np.bincount(self.chosen, self.unit_variance * self.own**2, n_sites).astype(float)
        return self.site_variances


def step_size(survey: Survey) -> float:
    """What multiplies a step's `unit_variance`, at the usual scales."""
    domain, scales = survey.domain, survey.scales
    level = domain.knots.blend(scales[domain.places.range]) @ domain.step_curve
    return math.exp(level - scales[domain.places.precision]) / np.mean(
        1 / domain.conditional(scales)
    )


def sharpest_information(survey: Survey) -> Floats:
    """By row, where a variance that may be near zero is so. It is 0 if the row takes no steps."""
    sharpest, noises = survey.scales.copy(), survey.noise_scales
    sds = survey.history.std(axis=0)[noises]
    sharpest[noises] += np.minimum(3 * sds + 6 * sds**2, 10)
    by_row = survey.information(sharpest)
    for usual, source in zip(survey.usual, survey.domain.sources, strict=True):
        _, unit, place = source.pieces.loading  # a step's size is planned for the usual one
        by_row[source.rows] *= unit * survey.history[:, place].std() <= _VAGUE * abs(usual)
    return by_row


def plan_slack(survey: Survey, unexplained: Floats, by_row: Floats) -> SlackPlan | None:
    """`unexplained` is what the kriging leaves in each predictor, as a variance."""
    domain, scales = survey.domain, survey.scales
    information = np.bincount(domain.site, by_row)
    plain = information * unexplained
    if plain.max() < _STIFFEST * _STIFF:
        return None

    stencil = spectrum.stencil(domain.prior.name, math.exp(scales[domain.places.range]))
    conditional = domain.conditional(scales)
    precisions = domain.step_stencils @ stencil.ravel() / conditional[domain.periods.of_row]
    unit_variance = SIZE**2 * precisions.mean() / precisions
    own, total = survey.slopes.multiply(domain.steps).sum(axis=1), survey.slopes.sum(axis=1)
    pull = information * unit_variance * step_size(survey) * own**2
    helped = (plain > _STIFF) & (pull > _STIFF / 2)
    eased = np.where(helped, plain / (1 + pull) + _OWN_EXCESS, plain)
    if not helped.any() or leapfrog_steps(plain) < _COST * leapfrog_steps(eased):
        return None

    chosen = np.flatnonzero(helped)
    steps = domain.steps[chosen]
    return SlackPlan(
        chosen=chosen.astype(np.intc),
        starts=steps.indptr.astype(np.intc),
        nodes=domain.window_nodes[steps.indices],
        shares=steps.data,
        unit_variance=unit_variance[chosen],
        step_curve=domain.step_curve,
        own=own[chosen],
        reach=own[chosen] + (total - own)[chosen] ** 2 / total[chosen],
        stiffness=1 + SIZE**2,
        n_newton=int(np.clip(math.ceil(math.log(pull.max()) / 2), 1, MOST_NEWTON_STEPS)),
        members=means_of(domain.site, by_row)[chosen],
    )


def leapfrog_steps(excess: Floats) -> float:
    """In proportion, for directions whose precisions exceed the rotation's by this much."""
    return max(float(20 + excess @ excess) ** 0.25, 1.3 * math.sqrt(excess.max()))
