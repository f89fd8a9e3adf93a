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

_SIZE = 1.3  # a step's prior sd, over its sd given the rest of the field
_STIFF = 1.0  # a datum's precision over that of what the kriging leaves, where a step helps
_OWN_EXCESS = 1.5  # the stiffness that a step itself brings
_COST = 2.3  # of a gradient with steps, over one without
_STIFFEST = 4  # unless some datum is this many times as stiff, steps cannot pay
_VAGUE = 0.3  # the sd of a loading over its size, beyond which its source takes no steps
_MOST_NEWTON_STEPS = 8  # each costs a pass over the pieces, and closes most of the gap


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

    @property
    def rows(self) -> sparse.csr_array:
        if self.members is None:
            return one_each(self.chosen, int(self.chosen.max()) + 1)
        return self.members


def plan_slack(survey: Survey, unexplained: Floats) -> SlackPlan | None:
    """`unexplained` is what the kriging leaves in each predictor, as a variance."""
    domain, scales = survey.domain, survey.scales
    # A variance that may be near zero leaves the counts at their sharpest.
    sharpest, noises = scales.copy(), survey.noise_scales
    sds = survey.history.std(axis=0)[noises]
    sharpest[noises] += np.minimum(3 * sds + 6 * sds**2, 10)
    by_row = survey.information(sharpest)
    information = np.bincount(domain.site, by_row)
    for k, source in enumerate(domain.sources):  # a step's size is planned for the usual loading
        _, unit, place = source.pieces.loading
        if unit * survey.history[:, place].std() > _VAGUE * abs(survey.usual[k]):
            information[domain.source_of_site == k] = 0
    plain = information * unexplained
    if plain.max() < _STIFFEST * _STIFF:
        return None

    stencil = spectrum.stencil(domain.prior.name, math.exp(scales[domain.places.range]))
    conditional = domain.conditional(scales)
    precisions = domain.step_stencils @ stencil.ravel() / conditional[domain.periods.of_row]
    unit_variance = _SIZE**2 * precisions.mean() / precisions
    level = (
        domain.knots.blend(scales[domain.places.range]) @ domain.step_curve
        - scales[domain.places.precision]
    )
    level -= math.log(np.mean(1 / conditional))
    own, total = survey.slopes.multiply(domain.steps).sum(axis=1), survey.slopes.sum(axis=1)
    pull = information * unit_variance * math.exp(level) * own**2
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
        stiffness=1 + _SIZE**2,
        n_newton=int(np.clip(math.ceil(math.log(pull.max()) / 2), 1, _MOST_NEWTON_STEPS)),
        members=means_of(domain.site, by_row)[chosen],
    )


def leapfrog_steps(excess: Floats) -> float:
    """In proportion, for directions whose precisions exceed the rotation's by this much."""
    return max(float(20 + excess @ excess) ** 0.25, 1.3 * math.sqrt(excess.max()))
