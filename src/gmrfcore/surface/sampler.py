"""What the two samplers of the lattice model share: the records that they keep."""

import dataclasses
import math

import numpy as np

from .._support import checks
from .._support.memory import memory_limit
from .._support.types import Identity, Ints
from ..lattice.padding import Padding
from ..mcmc.chain import Sampler
from ..mcmc.checkpoint import Inexact
from ..model.problem import Problem
from ..model.study import Study
from ..results.totals import SurfaceTotals
from .padding import first_padding

_KEPT_BYTES = 700e6
# Of whole surfaces by default: a 2.5% quantile then has a dozen draws beyond it.
_ENOUGH_KEPT, _ENOUGH_A_CHAIN, _LEAST_A_CHAIN = 1000, 250, 25


class LatticeSampler(Sampler):
    """`prepare` sets the padding. `surface_draws` is as the user gave it."""

    def __init__(
        self,
        problem: Problem | Study,
        stats: dict[str, tuple[int, ...]],
        surface_draws: int | None,
        chains: int,
    ) -> None:
        self.study = study = Study.of(problem)
        self.problem, self.padding, self.stats = study.first, Padding(), dict(stats)
        self.first_shape = first_padding(study).shape(study.field.lattice.shape)
        self.shapes = {
            study.name(source, name): shape
            for source, own in study.sources.items()
            for name, shape in own.hyper.shapes.items()
        }
        self.hyperparameters = tuple(self.shapes)
        self.kept_bytes = 0.0  # of one whole surface of each source
        for source, own in study.sources.items():
            regional, field = own.reported.observations.values.shape, own.drawn.field
            shapes = {
                **{k: v for k, v in own.regression.shapes.items() if k != "coef"},
                **({"coef": (n,)} if (n := int(study.own_columns(source).sum())) else {}),
                **{component.name: component.shape for component in own.components},
                "risk": regional,
            }
            if n := int(np.sum(~study.own_columns(source))):
                self.shapes["coef"] = (n,)
            self.shapes |= {study.name(source, name): shape for name, shape in shapes.items()}
            if own.has_lognormal_ratio:
                self.stats[study.name(source, "lognormal_ratio")] = regional
            n_nodes = len(field.nodes) + sum(map(len, field.outer_nodes))
            n_nodes += sum(len(effect.nodes) for effect in own.kept_effects)
            self.kept_bytes += 4.0 * n_nodes + 8 * field.lattice.n_regions
        self.shapes |= self.stats
        if surface_draws is None:
            room = min(_KEPT_BYTES, memory_limit() / 6) // (chains * self.kept_bytes)
            enough = max(_ENOUGH_A_CHAIN, math.ceil(_ENOUGH_KEPT / chains))
            self.most_kept = int(min(max(room, _LEAST_A_CHAIN), enough))
        else:
            self.most_kept = surface_draws = checks.integer(surface_draws, "surface_draws", 0)
        self.surface_draws = surface_draws

    def _identity(self) -> Identity:
        """Its form is fixed by the checkpoints that users have, so it must not change."""
        problem, study = self.problem, self.study
        is_plain = all(own.name == "unstructured" for own in problem.components)
        if is_plain and not (problem.canvas or problem.data.field_loading):
            return self._plain_identity()
        parts = [(name, _identity_of(own)) for name, own in study.sources.items()]
        return parts, study.periods.of_row, study.periods.gaps, self.surface_draws

    def _plain_identity(self) -> Identity:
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
            (lattice.shape, Inexact(lattice.cell_size), nodes, lattice.weights[:, nodes]),
            (field.spectrum.name, field.spectrum.proxy, kept),
            on_nodes,
            *(data.layers.pixels.identity() if data.layers.pixels else ()),
            *((periods.of_row, periods.gaps) if periods.axes else ()),
        )

    def chain_bytes(self, draws: int) -> float:
        n_cells = math.prod(self.first_shape) * self.study.periods.n
        return 200.0 * n_cells + 2 * min(draws, self.most_kept) * self.kept_bytes

    def outer_nodes(self, source: str = "") -> Ints:
        """The nodes outside the regions at which the field is kept, on the padded lattice."""
        field = self.study.sources[source].drawn.field
        size = math.prod(field.lattice.shape)
        nodes = np.concatenate([k * size + own for k, own in enumerate(field.outer_nodes)])
        nodes = self.padding.moved(self.study.stacked(source, nodes), field.lattice.shape)
        return nodes[nodes >= 0]

    def new_totals(self, source: str = "") -> SurfaceTotals:
        """An empty accumulator for one chain."""
        return SurfaceTotals(len(self.study.sources[source].drawn.field.nodes), self.most_kept)


def _identity_of(problem: Problem) -> Identity:
    data, lattice, layers = problem.data, problem.field.lattice, problem.data.layers
    return (
        [part.identity() for part in (data.observations, data.regression, problem.hyper)],
        (
            lattice.shape,
            Inexact(lattice.cell_size),
            lattice.weights,
            data.kind,
            sorted(data.shared),
        ),
        (problem.field.spectrum.name, problem.field.spectrum.proxy),
        (layers.on_nodes, layers.on_pieces, layers.pixels.identity() if layers.pixels else ()),
        [
            (own.name, problem.loading(own), own.blocks[0].terms[0].matrix)
            for own in problem.components
        ],
        _identity_of(problem.canvas) if problem.canvas else (),
    )
