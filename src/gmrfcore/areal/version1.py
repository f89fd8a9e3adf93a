"""What checkpoints of format version 1 need: the identities that they were written under."""

from collections.abc import Callable, Iterator

import numpy as np

from .._support.types import Identity, Ints
from ..linalg.ordering import Orderer, former_orderers
from ..model.coefficients import plain
from ..model.problem import Problem
from .latent import Latent
from .system import system_of


def of_joint(problem: Problem) -> Iterator[Identity]:
    """The factor's order was part of it, and depended on what was installed."""
    if any(component.factors for component in problem.components):
        return
    latent = Latent(
        problem, plain(problem.regression), separate_noise=True, constrain=True, least_share=0
    )
    for orderer in former_orderers():
        yield _of_latent(latent), system_of(latent, orderer).position


def of_classic(
    latent: Latent, options: Identity, blocks: list[Ints], ordered: Callable[[Ints, Orderer], Ints]
) -> Iterator[Identity]:
    """So was each block's."""
    for orderer in former_orderers():
        yield _of_latent(latent), options, [ordered(nodes, orderer) for nodes in blocks]


def _of_latent(latent: Latent) -> Identity:
    problem, table = latent.problem, latent.table
    parts = [part.identity() for part in (problem.observations, problem.regression, latent.hyper)]
    coefficients = table.fixed, table.powers.view(np.intc)
    return parts, latent.design, list(latent.term_matrices()), coefficients, latent.noise_owner
