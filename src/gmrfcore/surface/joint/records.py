"""What one chain keeps of one source: its draws, its running moments and its whole surfaces."""

import numpy as np

from ..._support.types import Array, Floats, Ints
from ...results.totals import SurfaceTotals
from .._totals import Totals
from ._density import Point
from ._pieces import Pieces
from ._recorder import Recorder
from .cosine import Synthesis
from .domain import Domain
from .tables import SourceTable


def draws_of(source: SourceTable, coefficients: Floats, effects: Floats) -> dict[str, Array]:
    """Its regression and its components, from draws in rows. No loading multiplies them."""
    parts, fixed = source.betas, source.problem.regression
    betas = (parts.own @ coefficients.T + parts.shared @ coefficients.T).T
    draws = {name: betas[:, nodes] for name, nodes in parts.effects.items()}
    if source.nugget:
        draws[source.nugget.name] = np.empty((len(effects), source.n_effects))
        draws[source.nugget.name][:, source.groups] = effects[:, source.rows]
    return draws | {k: np.asarray(v) for k, v in fixed.split(betas[:, : len(fixed.mean)]).items()}


class Record:
    """`outer` has the nodes beyond its map, on the padded lattice. `later` is the next source's."""

    def __init__(
        self,
        domain: Domain,
        source: SourceTable,
        surface: SurfaceTotals,
        outer: Ints,
        later: "Record | None",
    ) -> None:
        self.domain, self.source, self.surface = domain, source, surface
        self.totals, self.outer = Totals(surface), Synthesis(domain.layout, outer)
        pieces = Pieces(source.pieces, domain.layout.n_window, 0)
        self.recorder: Recorder = Recorder(
            source, pieces, self.totals, later.recorder if later else None
        )
        self.places = [domain.scales.place(own) for own in source.problem.hyper.members]
        # Those that a row covers may have taken slack steps, which the coefficients lack.
        self.covered = np.flatnonzero(np.isin(outer, domain.padded(domain.nodes)))
        self.in_window = domain.layout.window_index(outer[self.covered])

    def update(self, point: Point) -> None:
        """After a batch, which ended at this point."""
        self.totals.flush()
        if not self.surface.is_due:
            return
        recorder, problem, scales = self.recorder, self.source.problem, self.domain.scales
        outer = self.outer.field(point.coefficients)
        outer[self.covered] = np.take(point.field, self.in_window)
        outer = np.float32(recorder.loading) * outer + np.float32(recorder.level)
        if problem.observations.link != "identity":
            outer = np.exp(outer.clip(None, 88))
        betas = np.asarray(recorder.pieces.betas)[: len(problem.data.beta_names)]
        values = list(scales.reported(np.asarray(point.scales)).values())
        scalars = [recorder.level, *(values[place] for place in self.places)]
        coefficients = np.asarray(point.betas)[None, : self.domain.coefficients.size]
        kept = problem.kept_effects
        draws = draws_of(self.source, coefficients, np.asarray(point.effect)[None]) if kept else {}
        effects = [draws[own.name][0] for own in kept]
        self.surface.keep(recorder.field, recorder.factor, betas, outer, scalars, *effects)
