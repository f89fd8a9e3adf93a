"""Split the Gaussian stand-in of several periods into patterns in time, for _kriging.pyx.

If each period had the same regions, and their precisions were in proportion, the patterns would be
independent. They are nearly so, and the mean of the others is taken out of each one's data. The
covariates' coefficients are drawn first, from their margin, and the patterns are given them.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..._support.types import Array, Floats
from ...model.observations import Observations
from ...model.regression import Regression
from . import kriging
from .betas import WIDTH, BetaBasis
from .kriging import KrigingPlan, Linear
from .slack import SlackPlan
from .survey import Survey

_MOST_ITERATIONS = 400  # of conjugate gradients; a rough fit costs only speed


@dataclass(frozen=True)
class Fit:
    """Posterior means under the stand-in. The last axis runs over several sets of data."""

    weighted: Floats  # the data times their inverse covariance, by row
    modes: Floats  # by period and mode
    areas: Floats  # by period and area: what those modes leave
    levels: Floats  # by period


class Margin:
    """The covariance of the pseudo-data, with the field and the periods' levels summed out."""

    def __init__(
        self, survey: Survey, weights: Floats, unexplained: Floats, level_sd: float
    ) -> None:
        domain, scales = survey.domain, survey.scales
        self.periods, self.rows = domain.periods, domain.periods.rows()
        self.correlations = domain.correlations(scales)
        self.on_modes = kriging.mode_means(domain, survey.slopes, kriging.block_size(domain)[1])
        variances = domain.knots.blend(scales[domain.places.range]) @ domain.low_variances
        self.variances = variances[: self.on_modes.shape[1], None] * math.exp(
            -scales[domain.places.precision]
        )
        self.blocks: list[Array] = [self.on_modes[rows] for rows in self.rows]
        self.roots, self.roughness = np.sqrt(weights)[:, None], np.sqrt(unexplained)[:, None]
        self.on_level = level_sd * domain.by_region(survey.slopes)[:, None]

    def fit(self, data: Floats) -> Fit:
        """By conjugate gradients, for each column."""
        residual = self.roots * data
        solution, direction = np.zeros_like(residual), residual.copy()
        size = np.sum(residual**2, axis=0) + 1e-300
        enough = np.minimum(1e-6 * size, 1e-3 * len(data))
        for _ in range(_MOST_ITERATIONS):
            if (size <= enough).all():
                break
            product = direction + self.roots * self._by_row(self._means(self.roots * direction))
            step = size / (np.sum(direction * product, axis=0) + 1e-300) * (size > enough)
            solution += step * direction
            residual -= step * product
            before, size = size, np.sum(residual**2, axis=0) + 1e-300
            direction = residual + size / before * direction
        return self._means(self.roots * solution)

    def _means(self, weighted: Floats) -> Fit:
        periods, single = self.periods, weighted.astype(np.float32)
        modes = np.array([b.T @ single[r] for b, r in zip(self.blocks, self.rows, strict=True)])
        areas = np.zeros((periods.n, periods.area.max() + 1, weighted.shape[1]))
        np.add.at(areas, (periods.of_row, periods.area), self.roughness * weighted)
        levels = np.array([(self.on_level[r] * weighted[r]).sum(axis=0) for r in self.rows])
        modes, areas = (np.tensordot(self.correlations, part, 1) for part in (modes, areas))
        return Fit(weighted, self.variances * modes, areas, levels)

    def _by_row(self, fit: Fit) -> Floats:
        period = self.periods.of_row
        values = self.roughness * fit.areas[period, self.periods.area]
        values += self.on_level * fit.levels[period]
        for block, rows, modes in zip(self.blocks, self.rows, fit.modes, strict=True):
            values[rows] += block @ modes.astype(np.float32)
        return values


def plan_periods(survey: Survey, unexplained: Floats, slack: SlackPlan | None) -> KrigingPlan:
    """`unexplained` is what the block leaves in each predictor, as a variance."""
    domain, periods, design = survey.domain, survey.domain.periods, kriging.linear_design(survey)
    betas, n_levels = survey.beta_basis(_loose_basis), domain.problem.regression.n_intercepts
    level_sd = betas.basis[0, 0] if n_levels else 0.0
    weights = kriging.noises(survey, 0 * unexplained, slack)[0]
    margin = Margin(survey, weights, unexplained, level_sd)
    # The columns are the data, their convexity, and what each coefficient and entry takes.
    residual = survey.stand_in.pseudo - survey.offset - design @ betas.centre
    loose, n_loose = betas.basis[:, n_levels : betas.n_white], betas.n_white - n_levels
    data = np.c_[residual, survey.convexity, design @ loose, survey.on_given]
    fit = margin.fit(data)
    means, root = _coefficients(data.T @ fit.weighted, n_loose)
    recast = linalg.block_diag(np.eye(2), root, np.eye(betas.n_given))
    recast[2 : 2 + n_loose, np.r_[0, 2 + n_loose : len(recast)]] = -means

    totals = np.bincount(periods.of_row, weights / (1 + weights * unexplained))
    patterns, levels = _patterns(margin.correlations, totals)
    inverse = np.linalg.inv(patterns)
    shares = np.diag(inverse @ margin.correlations @ inverse.T)
    modes, areas = (np.tensordot(inverse, part, 1) for part in (fit.modes, fit.areas))
    own_levels, left = np.linalg.solve(levels, fit.levels), data - margin._by_row(fit)

    parts = []
    for k, share in enumerate(shares):
        loading = patterns[periods.of_row, k]
        overlap = np.bincount(periods.area, weights * loading**2)[periods.area]
        rough = share * unexplained * overlap / (weights + 1e-300)
        own_weights, noise_shares = kriging.noises(survey, rough, slack, share)
        # Each area's rows are pooled, with orthonormal weights.
        roots = np.sqrt(own_weights)
        pulls = roots * loading + 1e-100
        pulls /= np.sqrt(np.bincount(periods.area, pulls**2))[periods.area]
        pool = sparse.csr_array((pulls, (periods.area, np.arange(len(pulls)))))
        on_modes = pool.multiply(roots * loading).tocsr().astype(np.float32) @ margin.on_modes
        on_level = margin.on_level * levels[periods.of_row, k, None]
        own = left + on_level * own_levels[k]
        own += loading[:, None] * margin.roughness * areas[k, periods.area]
        own = (pool @ (roots[:, None] * own) + on_modes @ modes[k]) @ recast
        on_betas, on_given = np.zeros((2, len(own), betas.basis.shape[1]))
        mine = slice(k, k + bool(n_levels))
        on_betas[:, mine], on_given[:, n_levels:] = pool @ (roots[:, None] * on_level), own[:, 2:]
        linear = Linear(
            data=own[:, 0],
            convexity=own[:, 1],
            on_modes=on_modes,
            on_betas=on_betas,
            on_given=on_given,
            noise_shares=pool.power(2) @ noise_shares,
        )
        parts.append(kriging.plan_pattern(survey, linear, mine if n_levels else slice(0), share))

    betas = dataclasses.replace(
        betas,
        centre=betas.centre + loose @ means[:, 0],
        basis=np.c_[
            betas.basis[:, :n_levels] @ levels[:n_levels, :n_levels],
            loose @ root,
            betas.basis[:, betas.n_white :] - loose @ means[:, 1:],
        ].copy(),
    )
    return KrigingPlan(kriging.block_of(domain, modes.shape[1]), patterns, inverse, parts, betas)


def _loose_basis(fixed: Regression, data: Observations) -> BetaBasis:
    """The prior, times a weak belief that each period's level is near that of the data."""
    n, weak = fixed.n_intercepts, (WIDTH * data.scale) ** -2
    columns = fixed.design[:, n:]
    sizes = columns.var(axis=0) if n else np.mean(columns**2, axis=0)
    precision = fixed.precision + weak * np.r_[np.ones(n), sizes]
    centre, basis = fixed.precision * fixed.mean / precision, np.diag(precision**-0.5)
    follow = weak / precision[:n]
    centre[:n] += follow * (data.level() - columns.mean(axis=0) @ centre[n:])
    basis[:n, n:] = -np.outer(follow, columns.mean(axis=0) @ basis[n:, n:])
    return BetaBasis(centre, basis, fixed.mean, fixed.precision)


def _coefficients(products: Floats, n: int) -> tuple[Floats, Floats]:
    """The n white coefficients' fits to the data and to each entry; a root of their covariance."""
    own = slice(2, 2 + n)
    information, turn = np.linalg.eigh((products + products.T)[own, own] / 2)
    root = turn / np.sqrt(1 + information.clip(0))
    targets = products[own, 0], *products[own, 2 + n :].T
    return np.transpose([root @ (root.T @ target) for target in targets]), root


def _patterns(correlations: Floats, totals: Array) -> tuple[Floats, Floats]:
    """Columns of unit length, for the field and for the levels. `totals` are the data's weights."""
    totals = totals / (totals.max() + 1e-300)
    root = np.linalg.cholesky(correlations + 1e-4 * np.eye(len(totals)))
    patterns = root @ np.linalg.eigh(root.T * (totals + 1e-6) @ root)[1][:, ::-1]
    patterns /= np.linalg.norm(patterns, axis=0)
    # The level of a period without data stays with its prior.
    levels, empty = patterns.copy(), np.flatnonzero(totals == 0)
    levels[empty] = 0
    levels[:, len(totals) - len(empty) :] = np.eye(len(totals))[:, empty]
    return np.ascontiguousarray(patterns), levels
