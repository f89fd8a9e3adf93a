"""From the reading of one source to its problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .. import priors
from .._support.types import Floats
from ..effects._base import attach
from ..inputs.covariates import add_columns, sources_of
from ..lattice import Lattice
from ..lattice.lattice import mesh_of
from ..lattice.mesh import Mesh
from ..lattice.periods import Periods
from ..model.components import Component
from ..model.field import Field, Layers
from ..model.observations import Observations
from ..model.problem import DataSet, Problem
from ..model.regression import Regression, regression
from .events import parts_of
from .reading import Reading

# With more places than this, the sampler takes the points of each cell together.
_MANY_PLACES = 2000


@dataclass(frozen=True)
class Draft:
    """The rows that are fitted."""

    reading: Reading
    mesh: Mesh
    periods: Periods
    observations: Observations
    design: dict[str, Floats]  # of the covariates and of the smooths' basis functions
    layers: Layers
    on_map: Layers
    smooths: list[Component]
    pooling: sparse.csr_array | None = None


def draft_of(reading: Reading, smooths: list[Component]) -> Draft:
    samples, places, n = reading.samples, reading.labels.places, reading.canvas.n_rows
    mesh, periods, data = places.mesh, reading.periods, reading.observations
    on_map, pooling = samples.on_map(), None
    if places.kind == "points":
        layers = Layers({}, np.zeros((0, 0)), np.zeros((0, mesh.weights.nnz)), {})
        design = dict(reading.at_points)
        if periods.area.max() >= _MANY_PLACES:
            cells = np.unique(mesh.weights.argmax(axis=1), return_inverse=True)[1]
            periods = replace(periods, area=cells)
    else:
        rows = samples.region[samples.region < n]
        if reading.events:
            parts = parts_of(reading.events, samples, data)
            rows, mesh, periods, data, pooling = vars(parts).values()
        elif samples.frame:
            mesh = replace(mesh, weights=samples.mesh.weights[:n])
        layers = samples.in_pieces(on_map, rows)
        design = dict(zip(samples.values, samples.means(rows, slice(len(rows))), strict=True))
    for covariate in reading.covariates.values():
        add_columns(design, covariate.encode(reading.used))
    return Draft(reading, mesh, periods, data, design, layers, on_map, smooths, pooling)


def problem_of(
    draft: Draft, field: Field, coef: Mapping[str, priors.Prior | None], shared: frozenset[str]
) -> Problem:
    """`field` is on the map, and `coef` has the priors by column."""
    reading, data, samples = draft.reading, draft.observations, draft.reading.samples
    origins = sources_of(reading.covariates.values())
    fixed = regression(
        {name: draft.design[name] for name in origins},
        reading.intercept,
        {name: prior for name in origins if (prior := coef[name])},
        data.informative,
        origins,
        data.scale,
        draft.layers.spreads,
        draft.periods.of_row if draft.periods.axes else None,
    )
    components, loadings = attach(reading.effects, reading.used, data)
    smooths = [samples.covariates[own.name] for own in draft.smooths]

    def bases(design: Mapping[str, Floats]) -> dict[str, sparse.csr_array]:
        return {
            own.name: sparse.csr_array(np.transpose([design[key] for key in own.outputs]))
            for own in smooths
        }

    def on(mesh: Mesh, periods: Periods) -> Field:
        lattice = field.lattice if mesh is mesh_of(field.lattice) else Lattice(mesh)
        return replace(field, lattice=lattice, periods=periods)

    is_points = reading.labels.places.kind == "points"
    rows = DataSet(
        observations=data,
        parameters=data.hyperparameters(),
        regression=fixed,
        loadings=loadings | bases(draft.design),
        columns=dict(reading.used),
        covariates=[*reading.covariates.values(), *smooths],
        support=draft.layers,
        kind="events" if reading.events else "points" if is_points else "areas",
        field_loading=reading.arguments.loading,
        shared=shared,
    )
    problem = Problem(rows, components + draft.smooths, on(draft.mesh, draft.periods))
    if reading.canvas.observations is data:
        return problem
    design, canvas = _on_canvas(draft), reading.canvas
    drawn = replace(
        rows,
        observations=canvas.observations,
        regression=_with_design(fixed, design, canvas.periods),
        loadings=bases(design),
        support=draft.on_map,
    )
    whole = Problem(drawn, [], on(samples.mesh, canvas.periods))
    return replace(problem, canvas=whole, pooling=draft.pooling)


def _on_canvas(draft: Draft) -> dict[str, Floats]:
    """Where there is no row, a covariate that was given by row has its mean."""
    samples, n = draft.reading.samples, draft.reading.canvas.n_rows
    layers, n_others = samples.means(samples.region), len(samples.mesh.regions.ids) - n
    design = {k: np.r_[own[:n], np.full(n_others, own.mean())] for k, own in draft.design.items()}
    return design | dict(zip(samples.values, layers, strict=True))


def _with_design(fixed: Regression, design: Mapping[str, Floats], periods: Periods) -> Regression:
    intercepts = np.eye(periods.n)[periods.of_row, : fixed.n_intercepts]
    return replace(fixed, design=np.column_stack([intercepts, *(design[k] for k in fixed.names)]))
