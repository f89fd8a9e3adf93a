"""How the terms of the prior precision depend on the hyperparameters, as _terms.pyx reads it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .._support.types import Array, Floats, Ints
from ..model.components import Component, Powers, Term
from ..model.hyperparameters import LOGIT_LIMIT, Correlation, Hyperparameter
from ..model.levels import Covariance, partial_logdet
from ..model.problem import Problem

# Log determinants are analytic within pi of the real logit axis, so the error of a Chebyshev
# series of this length is about exp(-160 pi / 18), or 1e-12, for each node.
_SERIES_LENGTH = 160
_POWERS = np.dtype([(name, np.intc) for name in Powers._fields])


@dataclass(frozen=True)
class Coefficient:
    """The precision, if there is one, times rho^value (1 - rho)^below (1 + rho)^above for each."""

    precision: Hyperparameter | None = None
    rhos: tuple[tuple[Correlation, Powers], ...] = ()
    entry: tuple[Covariance, int, int] | None = None  # of the inverse of that, a further factor


def coefficient_of(component: Component, term: Term) -> Coefficient:
    first, second, between = term.powers, term.second_powers, component.covariance
    rhos = zip(component.rhos, (first, second), strict=True)
    entry = (between, *term.pair) if between and term.pair else None
    return Coefficient(
        component.precision, tuple((rho.parameter, own) for rho, own in rhos if rho), entry
    )


@dataclass(frozen=True)
class TermTable:
    """After the terms with a matrix come the noise's precision, and the family's parameters.

    Then come the members of each covariance, and the loadings of each shared effect.
    """

    free: list[Hyperparameter]
    ranks: Floats  # by coordinate, of the matrix that a precision multiplies
    n_matrices: int
    fixed: Floats  # by term, what the fixed hyperparameters give
    powers: Array  # terms by coordinates
    series: Floats  # by coordinate, of a correlation's log determinant
    covariances: Ints  # in rows: the first term of its members, and its number of levels
    entries: Ints  # by term: its covariance or -1, and its entry of the inverse in row-major order
    slopes: Floats  # terms by coordinates, of the log of a loading
    first_loadings: dict[str, int]  # the term, by the name of a shared effect
    series_reach: float = LOGIT_LIMIT


def term_table(
    of_matrices: list[Coefficient], of_noise: Coefficient, problem: Problem
) -> TermTable:
    """A family with no parameter still gets a term, so that the kernels have one to point at."""
    free, components = problem.hyper.free, problem.components
    of_family = [Coefficient(member) for member in problem.data.parameters] or [Coefficient()]
    coefficients, firsts = [*of_matrices, of_noise, *of_family], dict[str, int]()
    between, covariances = [own.covariance for own in components if own.covariance], []
    for covariance in between:
        covariances.append((len(coefficients), covariance.n))
        coefficients += map(Coefficient, covariance.members)
    for shared in problem.loadings:
        firsts[shared.name] = len(coefficients)
        coefficients += [Coefficient()] * len(shared.levels)
    slopes, entries = (
        np.zeros((len(coefficients), len(free))),
        np.full((len(coefficients), 2), -1, np.intc),
    )
    for shared in problem.loadings:
        places = list(map(free.index, shared.members))
        slopes[firsts[shared.name] :][: len(shared.levels), places] = (
            shared.contrasts * shared.members[0].floor
        )
    fixed, powers = np.ones(len(coefficients)), np.zeros((len(coefficients), len(free)), _POWERS)
    for term, own in enumerate(coefficients):
        if own.entry:
            covariance, row, column = own.entry
            entries[term] = between.index(covariance), row * covariance.n + column
        for member, exponents in ((own.precision, Powers(value=1)), *own.rhos):
            if member in free:
                powers[term, free.index(member)] = exponents
            elif member is not None:
                bases = np.array([member.fixed, 1 - member.fixed, 1 + member.fixed])
                fixed[term] *= np.prod(bases ** np.array(exponents))

    ranks = {c.precision: sum(block.rank for block in c.blocks) for c in components}
    series = np.zeros((len(free), _SERIES_LENGTH))
    for rho in (rho for component in components for rho in component.rhos):
        if rho and rho.parameter in free:
            series[free.index(rho.parameter)] = _chebyshev(rho.function(), rho.parameter)
    for component in components:
        if by := component.covariance:
            rank = ranks[component.precision] // by.n
            ranks |= dict.fromkeys(by.precisions, rank)
            for partial in (own for own in by.partials if own in free):
                series[free.index(partial)] = _chebyshev(partial_logdet(rank), partial)
    by_coordinate = np.array([ranks.get(member, 0) for member in free], float)
    return TermTable(
        free,
        by_coordinate,
        len(of_matrices),
        fixed,
        powers,
        series,
        np.array(covariances, np.intc).reshape(-1, 2),
        entries,
        slopes,
        firsts,
    )


def _chebyshev(logdet: Callable[[float], float], rho: Correlation) -> Floats:
    points = np.cos(np.pi * (np.arange(_SERIES_LENGTH) + 0.5) / _SERIES_LENGTH)
    series = fft.dct([logdet(value) for value in rho.value(LOGIT_LIMIT * points)]) / _SERIES_LENGTH
    series[0] /= 2
    return series
