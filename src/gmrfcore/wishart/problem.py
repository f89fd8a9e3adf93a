"""The posterior of a `WishartModel`, without a sampler."""

from dataclasses import dataclass, replace

import numpy as np

from .._support.types import Floats
from ..model.observations import Observations
from ..model.regression import Regression
from ..priors import Gamma
from .matrices import BandedGraph


@dataclass(frozen=True)
class WishartProblem:
    observations: Observations  # areas by diseases, row by row
    n_outcomes: int
    single: bool  # whether the counts came as a vector
    graph: BandedGraph
    regression: Regression
    spatial: str
    sample_links: bool
    df: float
    precision: Gamma | float  # of a single disease
    rhos: Floats
    outcome_scale: float  # the variance of each of several diseases, at the prior's mode
    pins_outcome: bool = True  # whether the first one's diagonal entry stays at that mode
    levels: Floats | None = None  # by disease, added to the prior mean of the intercept
    origins: Floats | None = None  # by coefficient, what has been taken from its column

    def observing(self, observations: Observations) -> "WishartProblem":
        """The same model and priors, with other values."""
        return replace(self, observations=observations)

    @property
    def pinned(self) -> tuple[int, float] | None:
        """For one disease, the first area's diagonal entry is its row sum of the adjacency."""
        first = int(self.graph.position[0])
        return (first, float(self.graph.adjacency[[first]].sum())) if self.single else None

    def matrices(self) -> tuple[Floats, Floats]:
        """For each rho: the CAR's precision or the prior's scale, and the CAR's log determinant."""
        adjacency, graph = self.graph.adjacency.toarray(), self.graph
        values, logdets = [], []
        for rho in self.rhos:
            car = np.diag(adjacency.sum(axis=1)) - rho * adjacency
            matrix = car if self.spatial == "car" else (self.df - 2) * np.linalg.inv(car)
            values.append(((matrix + matrix.T) / 2)[graph.rows, graph.columns])
            logdets.append(np.linalg.slogdet(car)[1])
        return np.array(values), np.array(logdets)
