"""The posterior of the lattice model, and the records that both of its samplers keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Floats, Ints
from ..correlation.spectrum import Spectrum
from ..hyperparameters import Hyperparameters
from ..lattice import Lattice
from ..observations import Observations
from ..regression import Regression
from ..results.surface import SurfaceTotals
from .chain import Sampler


@dataclass(frozen=True)
class LatticeProblem:
    """predictor = link(weights @ inverse_link(x + node_design)) + design @ betas + unstructured.

    With the log link, node covariates are centred and their means are in the design. With the
    others nothing can be taken out of the average, so the design is zero. Ranges are in map units.
    """

    lattice: Lattice
    observations: Observations
    spectrum: Spectrum
    hyper: Hyperparameters
    regression: Regression
    node_betas: Ints  # which coefficients have a covariate on the nodes
    node_design: Floats  # those covariates by the nodes inside
    has_unstructured: bool
    surface_draws: int


class LatticeSampler(Sampler):
    """What the samplers of a `LatticeProblem` share."""

    def __init__(self, problem: LatticeProblem, stats: dict[str, tuple[int, ...]]) -> None:
        self.problem = problem
        lattice = problem.lattice
        self.nodes = np.flatnonzero(lattice.inside)
        self.weights = lattice.weights[:, self.nodes]
        self.log_link = problem.observations.link == "log"
        self.shares = lattice._shares()
        regional = (lattice.n_regions,)
        self.stats = stats | ({"lognormal_ratio": regional} if self.log_link else {})
        self.shapes = {
            **{member.name: () for member in problem.hyper.members},
            **problem.regression.shapes,
            **({"unstructured": regional} if problem.has_unstructured else {}),
            "risk": regional,
            **self.stats,
        }

    def chain_bytes(self, draws: int) -> float:
        kept = min(draws, self.problem.surface_draws)
        return 200.0 * self.problem.lattice._grid.size + 8.0 * kept * len(self.nodes)

    def identity(self) -> Any:
        problem = self.problem
        parts = [p.identity() for p in (problem.observations, problem.regression, problem.hyper)]
        lattice = problem.lattice.shape, problem.lattice.cell_size, self.nodes, self.weights
        options = problem.spectrum.name, problem.spectrum.proxy, problem.surface_draws
        return type(self).__name__, parts, lattice, options, problem.node_design

    def new_totals(self) -> SurfaceTotals:
        """An empty accumulator for one chain."""
        return SurfaceTotals(len(self.nodes), self.problem.surface_draws)

    def record(
        self, theta: Floats, betas: Floats, log_field: Floats, field_risk: Floats, factor: Floats
    ) -> dict[str, Any]:
        """One draw. The risk is that of the field times the factor that is constant by region."""
        draw = self.problem.hyper.values(theta) | self.problem.regression.split(betas)
        if self.log_link:
            draw["lognormal_ratio"] = np.exp(self.weights @ log_field) / field_risk
        return draw | {"risk": field_risk * factor}
