"""What the two samplers of the lattice model share: the records that they keep."""

import dataclasses
import math

import numpy as np

from .._support import checks
from .._support.memory import memory_limit
from .._support.types import Identity, Ints
from ..mcmc.chain import Sampler
from ..model.problem import Problem
from ..results.totals import SurfaceTotals
from .padding import Padding

_KEPT_BYTES = 700e6
# Of whole surfaces by default: a 2.5% quantile then has a dozen draws beyond it.
_ENOUGH_KEPT, _ENOUGH_A_CHAIN, _LEAST_A_CHAIN = 1000, 250, 25


class LatticeSampler(Sampler):
    """`prepare` sets the padding. `surface_draws` is as the user gave it."""

    def __init__(
        self,
        problem: Problem,
        stats: dict[str, tuple[int, ...]],
        surface_draws: int | None,
        chains: int,
    ) -> None:
        self.problem, self.padding, field = problem, Padding(), problem.drawn.field
        regional = problem.observations.values.shape
        log_link = problem.observations.link == "log" and not problem.canvas
        self.stats = stats | ({"lognormal_ratio": regional} if log_link else {})
        self.shapes = {
            **{member.name: () for member in problem.hyper.members},
            **problem.regression.shapes,
            **{component.name: component.shape for component in problem.components},
            "risk": regional,
            **self.stats,
        }
        n_nodes = len(field.nodes) + sum(map(len, field.outer_nodes))
        self.kept_bytes = 4.0 * n_nodes + 8 * regional[0]  # of one whole surface
        if surface_draws is None:
            room = min(_KEPT_BYTES, memory_limit() / 6) // (chains * self.kept_bytes)
            enough = max(_ENOUGH_A_CHAIN, math.ceil(_ENOUGH_KEPT / chains))
            self.most_kept = int(min(max(room, _LEAST_A_CHAIN), enough))
        else:
            self.most_kept = surface_draws = checks.integer(surface_draws, "surface_draws", 0)
        self.surface_draws = surface_draws

    def _identity(self) -> Identity:
        """Its form is fixed by the checkpoints that users have, so it must not change."""
        problem, field, data = self.problem, self.problem.field, self.problem.data
        lattice, fixed, on_nodes = field.lattice, data.regression, data.layers.on_nodes
        if data.observations.link == "log":
            fixed = dataclasses.replace(fixed, design=data.regional_design())
            on_nodes = on_nodes - on_nodes.mean(axis=1, keepdims=True)
        else:
            on_nodes = (field.shares() @ fixed.design).T
            on_nodes[data.layer_betas] = data.layers.on_nodes
        nodes, periods = np.flatnonzero(lattice.inside), field.periods
        kept = min(max(8_000_000 // len(nodes), 25), 250)  # stands for the default
        kept = kept if self.surface_draws is None else self.surface_draws
        return (
            [part.identity() for part in (data.observations, fixed, problem.hyper)],
            (lattice.shape, lattice.cell_size, nodes, lattice.weights[:, nodes]),
            (field.spectrum.name, field.spectrum.proxy, kept),
            on_nodes,
            *(data.layers.pixels.identity() if data.layers.pixels else ()),
            *(() if periods.times is None else (periods.of_row, periods.gaps)),
            *((drawn.field.nodes, drawn.data.layers.on_nodes) if (drawn := problem.canvas) else ()),
        )

    def chain_bytes(self, draws: int) -> float:
        field, kept = self.problem.field, min(draws, self.most_kept)
        return 200.0 * math.prod(field.lattice.shape) * field.periods.n + 2 * kept * self.kept_bytes

    def padded(self) -> Problem:
        """The problem on the lattice that the chains use."""
        if self.padding == Padding():
            return self.problem
        return self.problem.extended(**vars(self.padding))

    def outer_nodes(self) -> Ints:
        """The nodes outside the regions at which the field is kept, on the padded lattice."""
        field = self.problem.drawn.field
        chosen = np.zeros((field.periods.n, *field.lattice.shape), bool)
        for own, nodes in zip(chosen, field.outer_nodes, strict=True):
            own.flat[nodes] = True
        return np.flatnonzero([self.padding.apply(own) for own in chosen])

    def new_totals(self) -> SurfaceTotals:
        """An empty accumulator for one chain."""
        return SurfaceTotals(len(self.problem.drawn.field.nodes), self.most_kept)
