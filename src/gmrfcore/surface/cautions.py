"""Signs in a posterior that the lattice or the prior of the range has shaped it."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from .._support.types import Floats, Ints
from ..lattice.lattice import mesh_of
from ..lattice.padding import Padding
from ..lattice.periods import areas_of
from ..model.problem import Problem
from ..model.study import Study
from ..results.posterior import Posterior
from .padding import MOST_INFLATION, inflation
from .plateaus import LEVELLED, plateaus

_MOST_PAIRS = 2e6


def cautions(study: Study, padding: Padding, posterior: Posterior) -> Iterator[str]:
    """The text of each warning."""
    yield from _of_the_range(study.first, posterior["range"])
    if mesh_of(study.field.lattice).has_default_buffer:
        yield from _of_the_mirror(study, padding, posterior["range"])
    for name, problem in study.sources.items():
        own, found = posterior.select(source=name) if name else posterior, list[str]()
        if "coef" in own and not name:
            found += _of_plateaus(problem, own["coef"])
        if "risk" in own and problem.data.kind != "events":
            found += _of_shared_cells(problem, own)
        yield from (f"In the source {name!r}: {text}" if name else text for text in found)


def _of_the_range(problem: Problem, draws: Floats) -> Iterator[str]:
    prior, cell_size = problem.field.range.prior, problem.field.lattice.cell_size
    if np.median(draws) < (2 if prior else 0.5) * cell_size:
        yield (
            f"The cells ({cell_size:.4g}) are too coarse for the range (median "
            f"{np.median(draws):.4g}, in map units; metres for longitude and latitude). Use more "
            "nodes, or unstructured=True if regions differ without a spatial pattern."
        )
    if prior is None:
        return
    low, high = prior.support
    lower, upper = prior.quantile([0.1, 0.9])
    piles = [
        (low > 0 and np.mean(draws < lower) > 0.35, "lower", low),
        (high < math.inf and np.mean(draws > upper) > 0.35, "upper", high),
    ]
    for piled, side, bound in piles:
        if piled:
            yield (
                f"The range piles up at the {side} bound of its prior ({bound:.4g}), so that "
                "bound shapes the result. Widen the prior with range=."
            )


def _of_the_mirror(study: Study, padding: Padding, draws: Floats) -> Iterator[str]:
    lattice, spectrum, long = (
        study.field.lattice,
        study.field.spectrum,
        float(np.quantile(draws, 0.9)),
    )
    inside = padding.apply(study.inside)
    factor = inflation(inside, spectrum.name, spectrum.proxy, long / lattice.cell_size)
    if padding.windows and long > padding.gap * lattice.cell_size:
        yield (
            f"The range reaches {long:.4g}, but far groups of regions were fitted as if they were "
            f"{padding.gap * lattice.cell_size:.4g} apart. Bound the range; or give "
            "Lattice.from_polygons a buffer, which keeps them where they are."
        )
    if factor > MOST_INFLATION:
        yield (
            f"The range reaches {long:.4g}, at which the mirror boundary raises the prior "
            f"variance at the edge of the map by {factor - 1:.0%}. Give Lattice.from_polygons "
            f"buffer={0.6 * long:.3g}, with fewer n_nodes if that is slow, or bound the range."
        )


def _of_plateaus(problem: Problem, draws: Floats) -> Iterator[str]:
    for plateau in plateaus(problem):
        k = plateau.beta - problem.regression.n_intercepts
        share = sum(
            np.mean(sign * reach * draws[..., k] > LEVELLED)
            for sign, reach in plateau.reaches.items()
        )
        if share > 0.01:
            yield (
                f"The data allow no risk at all at one end of {problem.regression.names[k]!r}, so "
                f"the prior rules {share:.0%} of its coefficient's draws. Give it a prior that you "
                "believe with coef=, such as Normal(0, 1) for a layer of 0s and 1s."
            )


def _of_shared_cells(problem: Problem, posterior: Posterior) -> Iterator[str]:
    """Regions whose weights largely coincide, and whose counts differ by more than their fits."""
    data, weights = (
        problem.observations,
        problem.field.periods.stacked(problem.field.lattice.weights),
    )
    first, second = _close_pairs(weights[np.flatnonzero(data.informative)])
    first, second = np.flatnonzero(data.informative)[[first, second]]
    if len(first) and problem.data.kind == "areas":  # smaller cells would not part strata
        areas = areas_of(mesh_of(problem.field.lattice)).codes
        first, second = np.array([first, second])[:, areas[first] != areas[second]]
    if not len(first):
        return
    fitted = data.predictor(posterior.mean())
    parameters = np.array([np.median(posterior[name]) for name in data.parameter_names])
    pseudo, curvature = data.kernel().expand(
        fitted, np.full_like(fitted, 1e-3 * data.scale), parameters
    )
    # Half a case keeps a stray count from looking significant where hardly any is expected.
    variances = 1 / curvature.clip(1e-100)
    variances *= 1 + 0.5 * data.is_count * variances
    gaps = pseudo - fitted
    scores = np.abs(gaps[first] - gaps[second]) / np.sqrt(variances[first] + variances[second])
    bad = scores > max(-special.ndtri(1e-3 / len(scores)), 4)
    if bad.any():
        pair = problem.field.lattice.ids[[first[scores.argmax()], second[scores.argmax()]]].tolist()
        others = f" (as do {bad.sum() - 1} more pairs)" if bad.sum() > 1 else ""
        noun = "Rows" if problem.data.kind == "points" else "Regions"
        effect = ", or unstructured=True" * (
            data.family_name != "gaussian" and not problem.components
        )
        yield (
            f"{noun} {pair[0]!r} and {pair[1]!r} share the same cells{others}, so the lattice "
            "cannot tell their risks apart, but their data differ. Use smaller cells (more "
            f"n_nodes){effect}, or merge them."
        )


def _close_pairs(weights: sparse.csr_array) -> tuple[Ints, Ints]:
    """Rows whose weights have a cosine above a half. Of very many, only those of a sample."""
    n_pairs, rows = np.sum(np.bincount(weights.indices) ** 2.0), np.arange(weights.shape[0])
    if n_pairs > _MOST_PAIRS:
        rows = rows[np.random.default_rng(0).random(len(rows)) < math.sqrt(_MOST_PAIRS / n_pairs)]
    unit = sparse.diags_array(weights[rows].power(2).sum(axis=1) ** -0.5) @ weights[rows]
    overlap = sparse.triu(unit @ unit.T, 1).tocoo()
    return rows[overlap.row[overlap.data > 0.5]], rows[overlap.col[overlap.data > 0.5]]
