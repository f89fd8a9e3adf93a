"""From what the chains gathered to a `Surface` for each period."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..lattice import Lattice
from ..lattice.lattice import mesh_of
from ..lattice.layers import Design
from ..lattice.padding import Padding
from ..model.problem import Problem
from ..results.kept import Kept
from ..results.pooling import row_weights
from ..results.quantity import Quantity
from ..results.surface import Surface
from ..results.totals import SurfaceTotals, pooled_moments


def surfaces(
    problem: Problem,
    totals: Sequence[SurfaceTotals],
    quantity: Quantity,
    padding: Padding,
) -> list[Surface]:
    """Each has its period's intercept, regions and layers."""
    names, kind = [member.name for member in problem.hyper.members], problem.data.kind
    effects, has_rows = [own.name for own in problem.kept_effects], kind != "points"
    n_rows = len(problem.reported.observations.values) * has_rows
    periods, quantities = problem.field.periods, [quantity]
    if (n := periods.n_outcomes) > 1:
        parts = (
            problem.observations.take(np.flatnonzero(periods.of_row % n == k)) for k in range(n)
        )
        quantities = list(map(quantity.of_outcome, parts))
    problem = problem.drawn
    data, fixed, regional = problem.observations, problem.regression, problem.data.regional_design()
    whole = dataclasses.replace(Kept.of_chains(totals, data, names, effects), has_rows=has_rows)
    moments, columns = pooled_moments(totals), problem.data.columns
    inner = np.cumsum([0, *(mesh.inside.sum() for mesh in problem.field.meshes)])
    shape = problem.field.lattice.shape
    outer_nodes = [own[padding.moved(own, shape) >= 0] for own in problem.field.outer_nodes]
    outer = np.cumsum([0, *map(len, outer_nodes)])
    weights, result = row_weights(data, mesh_of(problem.field.lattice)), []
    for k, (mesh, rows) in enumerate(
        zip(problem.field.meshes, problem.field.periods.rows(), strict=True)
    ):
        nodes = slice(*inner[k : k + 2])
        own = [k] * fixed.has_intercept + list(range(fixed.n_intercepts, regional.shape[1]))
        design = Design(
            names=[problem.data.beta_names[j] for j in own],
            regional=regional[rows][:, own],
            layers={name: series[k] for name, series in problem.data.layers.given.items()},
            on_nodes=problem.data.layers.on_nodes[:, nodes],
            covariates=problem.data.covariates,
            columns={k: v.take(rows[rows < n_rows]) for k, v in columns.items()}
            if has_rows
            else columns,
            outer_nodes=outer_nodes[k],
        )
        kept = whole.part(nodes, rows, own, slice(*outer[k : k + 2]))
        if has_rows and rows.max() >= n_rows:
            kept = dataclasses.replace(kept, n_rows=int(np.count_nonzero(rows < n_rows)))
        kept = kept if kept.betas is None else dataclasses.replace(kept, design=design)
        meaning = quantities[k % len(quantities)]
        result.append(Surface(Lattice(mesh), moments[:, nodes], kept, weights[rows], meaning))
    return result
