"""The whole map from a position to the field: fit it in warm-up, and build its kernels."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..._support.archive import record
from ..._support.types import Array, Floats
from . import chart
from ._chart import Chart
from ._cosine import Transform
from ._density import Density
from ._kriging import Kriging
from ._modes import Modes
from ._outcomes import Outcomes
from ._periods import Periods
from ._regions import Regions
from ._slack import Slack
from .chart import ChartPlan, fit_chart
from .domain import Domain
from .held import Held
from .kriging import KrigingPlan, block_size, plan_kriging
from .patterns import plan_periods
from .scores import plan_scores
from .slack import SlackPlan, plan_slack, sharpest_information
from .survey import Sample, StandIn, Survey
from .tiles import Tiles

# Cities have directions of every stiffness up to their greatest. Near the first of these a
# trajectory comes full circle, unless its length varies widely. Past the second, tiles pay.
_RESONANT, _FOR_TILES, _WIDE_JITTER = 8, 200, 0.55
_LEAST_FOR_ROOM = 30  # draws; a pilot's first windows are too short to repay a large fit


@record("TransportPlan3")
@dataclass(frozen=True)
class TransportPlan:
    """What each stage of _density.pyx has learned. Any values leave the posterior exact."""

    chart: ChartPlan
    stand_in: StandIn
    kriging: KrigingPlan
    slack: SlackPlan | None
    held: Held | None
    scores: Array | None = None
    jitter: float = 0.3  # of a trajectory's length

    def density(self, domain: Domain) -> Density:
        """Kernels for one chain."""
        layout, slack = domain.layout, self.slack
        transform = Transform(layout)
        gaps, own = domain.periods.gaps, domain.places
        outcomes = Outcomes(own.precisions, own.partials, len(gaps) + 1) if own.partials else None
        periods = Periods(gaps, outcomes, layout.n_modes)
        modes = Modes(domain.spectrum, layout.n_modes, periods, self.scores)
        rows = slack.rows.indices[slack.rows.indptr[:-1]] if slack else []
        stepped, regions = domain.coefficients.beliefs.source[rows], None
        for k, source in reversed(list(enumerate(domain.sources))):
            n_newton = slack.n_newton if slack and k in stepped else 0
            regions = Regions(source, self.stand_in, layout.n_window, n_newton, regions)
        assert regions is not None
        places = [domain.sources[k].places for k in stepped]
        return Density(
            chart=Chart(self.chart, domain.scales),
            modes=modes,
            kriging=Kriging(self.kriging, modes),
            transform=transform,
            slack=Slack(slack, transform, modes, regions, places) if slack else None,
            regions=regions,
            betas=self.kriging.betas,
        )

    def n_others(self, domain: Domain) -> int:
        """The length of a position, apart from the modes' noise."""
        n_betas = self.kriging.betas.n_white
        n_steps = len(self.slack.chosen) if self.slack else 0
        n_functionals = sum(len(part.data) for part in self.kriging.every_part)
        n_effects = sum(source.n_effects for source in domain.sources)
        return n_betas + n_functionals + n_steps + n_effects + len(domain.axes)

    def with_chart(self, domain: Domain, history: Floats) -> "TransportPlan":
        """The same, with the hyperparameters' coordinates fitted to these scales."""
        return dataclasses.replace(self, chart=fit_chart(domain.scales, history, self.chart.ridge))


def fit_transport(
    domain: Domain,
    history: Floats,
    samples: list[Sample],
    held: Held | None,
    rng: np.random.Generator,
) -> TransportPlan:
    """From the scales of recent draws, in rows, and a few whole draws."""
    survey = Survey(domain, history, samples, held, rng)
    unexplained = survey.unexplained(block_size(survey)[1])
    by_row = sharpest_information(survey)
    tiles = Tiles(survey, by_row)
    is_crowded = tiles.are_crowded(_FOR_TILES)
    if is_crowded and len(history) >= _LEAST_FOR_ROOM:
        survey.room = 2  # tiles leave it the long waves, and make the rest of a gradient dearer
        unexplained = survey.unexplained(block_size(survey)[1])
    slack = (is_crowded and tiles.plan()) or plan_slack(survey, unexplained, by_row)
    kriging = (plan_periods if domain.periods.n > 1 else plan_kriging)(survey, unexplained, slack)
    ridge = _ridge(domain, survey.scales, kriging.signals(domain.correlations(survey.scales)))
    return TransportPlan(
        fit_chart(domain.scales, history, ridge),
        survey.stand_in,
        kriging,
        slack,
        held,
        plan_scores(survey, unexplained, kriging),
        _WIDE_JITTER if tiles.are_crowded(_RESONANT) else TransportPlan.jitter,
    )


def _ridge(domain: Domain, scales: Floats, signals: Floats) -> Floats:
    """By knot, the log precision that keeps the informed directions' variances as they are."""
    blend = domain.knots.blend(scales[domain.places.range])
    ratios = blend @ signals * math.exp(-scales[domain.places.precision])
    information = (ratios / (1 + ratios)) ** 2 / 2  # on the log precision
    prior = chart.prior_sd(domain.study.field.precision) ** -2
    ridge = np.log(signals + 1e-300) @ information / (information.sum() + prior + 1e-9)
    return ridge - blend @ ridge
