"""The whole map from a position to the field: fit it in warm-up, and build its kernels."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..._support.archive import record
from ..._support.types import Floats
from . import chart
from ._chart import Chart
from ._cosine import Transform
from ._density import Density
from ._kriging import Kriging
from ._modes import Modes
from ._periods import Periods
from ._pieces import Pieces
from ._regions import Regions
from ._slack import Slack
from .chart import ChartPlan, fit_chart
from .domain import Domain
from .held import Held
from .kriging import KrigingPlan, block_size, plan_kriging
from .patterns import plan_periods
from .slack import SlackPlan, plan_slack
from .survey import Sample, StandIn, Survey


@record("TransportPlan3")
@dataclass(frozen=True)
class TransportPlan:
    """What each stage of _density.pyx has learned. Any values leave the posterior exact."""

    chart: ChartPlan
    stand_in: StandIn
    kriging: KrigingPlan
    slack: SlackPlan | None
    held: Held | None

    def density(self, domain: Domain) -> Density:
        """Kernels for one chain."""
        problem, layout = domain.problem, domain.layout
        transform, modes = (
            Transform(layout),
            Modes(domain.spectrum, layout.n_modes, Periods(domain.periods.gaps)),
        )
        n_stages = 1 + (self.slack.n_newton if self.slack else 0)
        pieces = Pieces(domain.pieces, layout.n_window, n_stages)
        regions = Regions(self.stand_in, problem.observations.kernel(), domain.scales)
        return Density(
            chart=Chart(self.chart, domain.scales),
            modes=modes,
            kriging=Kriging(self.kriging, modes),
            transform=transform,
            slack=Slack(self.slack, transform, modes, pieces, regions) if self.slack else None,
            pieces=pieces,
            regions=regions,
            betas=self.kriging.betas,
        )

    def n_others(self, domain: Domain) -> int:
        """The length of a position, apart from the modes' noise."""
        n_regions, n_betas = len(domain.pieces.design), self.kriging.betas.n_white
        n_steps = len(self.slack.chosen) if self.slack else 0
        n_functionals = sum(len(part.data) for part in self.kriging.parts)
        n_effects = n_regions * domain.places.has_effect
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
    unexplained = survey.unexplained(block_size(domain)[1])
    slack = plan_slack(survey, unexplained)
    kriging = (plan_periods if domain.periods.n > 1 else plan_kriging)(survey, unexplained, slack)
    ridge = _ridge(domain, survey.scales, kriging.signals(domain.correlations(survey.scales)))
    return TransportPlan(
        fit_chart(domain.scales, history, ridge), survey.stand_in, kriging, slack, held
    )


def _ridge(domain: Domain, scales: Floats, signals: Floats) -> Floats:
    """By knot, the log precision that keeps the informed directions' variances as they are."""
    blend = domain.knots.blend(scales[domain.places.range])
    ratios = blend @ signals * math.exp(-scales[domain.places.precision])
    information = (ratios / (1 + ratios)) ** 2 / 2  # on the log precision
    prior = chart.prior_sd(domain.problem.field.precision) ** -2
    ridge = np.log(signals + 1e-300) @ information / (information.sum() + prior + 1e-9)
    return ridge - blend @ ridge
