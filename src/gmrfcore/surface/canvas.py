"""The map that a surface is drawn on, where the rows are points."""

import dataclasses

import numpy as np

from ..lattice import Lattice
from ..model.observations import Observations
from ..model.problem import Problem
from .covariates import Reading
from .places import Places


def with_canvas(problem: Problem, drawn: Reading, places: Places) -> Problem:
    """Its regions have no effects of their own. They weigh by their people, or else their land."""
    mesh, periods, fixed = drawn.mesh, places.map_in(problem.field.periods)[1], problem.regression
    sizes = mesh.cover.sum(axis=1) if mesh.people is None else mesh.people
    intercepts = np.eye(periods.n)[periods.of_row, : fixed.n_intercepts]
    data = dataclasses.replace(
        problem.data,
        observations=Observations.unobserved(problem.observations.family, sizes),
        regression=dataclasses.replace(
            fixed, design=np.column_stack([intercepts, *drawn.design.values()])
        ),
        loadings={},
        support=drawn.layers,
    )
    field = dataclasses.replace(problem.field, lattice=Lattice(mesh), periods=periods)
    return dataclasses.replace(problem, canvas=Problem(data, [], field))
