"""Pairs of variances that explain the same thing, such as an IID effect beside a Gaussian error.

The data fix their sum, so their posterior is a thin, bent ridge. _joint.RivalMove steps along it.
"""

import itertools
import math

import numpy as np

from .._support.types import Array, Ints
from ..model.hyperparameters import Hyperparameter
from ..model.problem import Problem

# A variance is exp(offset - power * theta[precision]), times 1 - rho if that is free.
_SIDE = np.dtype([("precision", np.intc), ("rho", np.intc), ("power", float), ("offset", float)])


def rivals(problem: Problem) -> tuple[Array, Ints]:
    """Pairs of sides, and the number of groups of rows that tell of each pair's sum."""
    data, free = problem.observations, problem.hyper.free
    rows, sides = np.flatnonzero(data.informative), []

    def add(member: Hyperparameter, rho: int, size: float, groups: Ints) -> None:
        if member in free and size > 0:
            _, firsts, codes = np.unique(groups, return_index=True, return_inverse=True)
            sides.append(((free.index(member), rho, member.power, math.log(size)), firsts[codes]))

    for component in problem.components if len(rows) else []:
        loading = problem.loading(component)[rows]
        if any(block.independent for block in component.blocks) and loading.nnz == len(rows):
            share, size = component.rho and component.rho.parameter, np.mean(loading.data**2)
            size *= 1 - share.fixed if share and share not in free else 1
            add(
                component.precision,
                free.index(share) if share in free else -1,
                size,
                loading.indices,
            )
    if problem.data.parameters and len(rows):
        add(problem.data.parameters[-1], -1, data.unit_variance(), rows)
    pairs = [(a, b) for a, b in itertools.combinations(sides, 2) if np.array_equal(a[1], b[1])]
    table = np.array([[a[0], b[0]] for a, b in pairs], _SIDE).reshape(-1, 2)
    return table, np.array([len(np.unique(a[1])) for a, _ in pairs], np.intc)
