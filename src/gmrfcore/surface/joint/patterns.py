"""Split the Gaussian stand-in of several periods into patterns in time, for _kriging.pyx.

If each period had the same regions, and their precisions were in proportion, the patterns would be
independent. They are nearly so, and the mean of the others is taken out of each one's data. The
betas but the intercepts are drawn first, from their margin, and the patterns are given them.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..._support.types import Array, Floats
from ...model.regression import Regression
from . import kriging
from .betas import WIDTH, BetaBasis
from .coefficients import Beliefs
from .kriging import KrigingPlan, Linear, PatternPlan
from .slack import SlackPlan
from .survey import Survey

_MOST_ITERATIONS = 400  # of conjugate gradients; a rough fit costs only speed


@dataclass(frozen=True)
class Fit:
    """Posterior means under the stand-in. The last axis runs over several sets of data."""

    weighted: Floats  # the data times their inverse covariance, by site
    modes: Floats  # by period and mode
    areas: Floats  # by period and area: what those modes leave
    levels: Floats  # the white intercepts


class Margin:
    """The covariance of the pseudo-data, with the field and the periods' levels summed out."""

    def __init__(
        self, survey: Survey, weights: Floats, unexplained: Floats, on_levels: Floats
    ) -> None:
        domain, scales = survey.domain, survey.scales
        self.periods, self.rows = domain.periods, domain.periods.rows()
        self.correlations = domain.correlations(scales)
        self.on_modes = kriging.mode_means(domain, survey.slopes, kriging.block_size(survey)[1])
        variances = domain.knots.blend(scales[domain.places.range]) @ domain.low_variances
        self.variances = variances[: self.on_modes.shape[1], None] * math.exp(
            -scales[domain.places.precision]
        )
        self.blocks: list[Array] = [self.on_modes[rows] for rows in self.rows]
        self.roots, self.roughness = np.sqrt(weights)[:, None], np.sqrt(unexplained)[:, None]
        self.on_levels = sparse.csr_array(on_levels)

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
        levels = self.on_levels.T @ weighted
        modes, areas = (np.tensordot(self.correlations, part, 1) for part in (modes, areas))
        return Fit(weighted, self.variances * modes, areas, levels)

    def _by_row(self, fit: Fit) -> Floats:
        period = self.periods.of_row
        values = self.roughness * fit.areas[period, self.periods.area]
        values += self.on_levels @ fit.levels
        for block, rows, modes in zip(self.blocks, self.rows, fit.modes, strict=True):
            values[rows] += block @ modes.astype(np.float32)
        return values


def plan_periods(survey: Survey, unexplained: Floats, slack: SlackPlan | None) -> KrigingPlan:
    """`unexplained` is what the block leaves in each predictor, as a variance."""
    domain, periods, betas = survey.domain, survey.domain.periods, survey.beta_basis(_loose_basis)
    n_levels, sites = domain.coefficients.fixed.n_intercepts, survey.sites
    weights = kriging.with_noises(survey, 0 * unexplained, slack).precision
    columns, shared = survey.in_white(sites.columns, betas)
    rough = unexplained / domain.relative_variances(survey.scales)
    margin = Margin(survey, weights, rough, columns[:, 2 : 2 + n_levels])
    # The data and their convexity, and what each later beta takes; then the shared parts of those.
    others = np.r_[:2, 2 + n_levels : columns.shape[1]]
    data = np.c_[columns[:, others], shared[:, others] if shared.size else shared]
    fit = margin.fit(data)
    gaps = survey.in_white(survey.gaps.columns, betas)[0][:, others]
    products = (data.T @ fit.weighted)[: len(others), : len(others)] + gaps.T @ gaps

    seen = weights / (1 + weights * unexplained)
    totals = np.bincount(periods.of_row, seen * survey.usual[sites.source] ** 2)
    patterns = _patterns(margin.correlations, totals)
    levels, inverse = _levels(patterns, margin.on_levels.power(2).T @ seen), np.linalg.inv(patterns)
    shares = np.diag(inverse @ margin.correlations @ inverse.T)
    modes, areas = (np.tensordot(inverse, part, 1) for part in (fit.modes, fit.areas))
    own_levels, left = np.linalg.solve(levels, fit.levels), data - margin._by_row(fit)
    free = np.zeros(periods.area.max() + 1, np.intp)
    free[periods.area] = np.where(survey.is_free[sites.source], sites.source, -1)

    parts = []
    for k, share in enumerate(shares):
        loading = patterns[periods.of_row, k]
        overlap = np.bincount(periods.area, weights * loading**2)[periods.area]
        noisy = kriging.with_noises(survey, share * rough * overlap / (weights + 1e-300), slack)
        # Each area's rows are pooled, with orthonormal weights.
        roots = np.sqrt(noisy.precision)
        pulls = roots * loading + 1e-100
        pulls /= np.sqrt(np.bincount(periods.area, pulls**2))[periods.area]
        pool = sparse.csr_array((pulls, (periods.area, np.arange(len(pulls)))))
        on_modes = pool.multiply(roots * loading).tocsr().astype(np.float32) @ margin.on_modes
        mine = slice(k * n_levels // periods.n, (k + 1) * n_levels // periods.n)
        on_levels = margin.on_levels @ levels[:, mine]
        own = left + on_levels @ own_levels[mine]
        own += loading[:, None] * margin.roughness * areas[k, periods.area]
        own = pool @ (roots[:, None] * own) + on_modes @ modes[k]
        whole, part = np.zeros((2, len(own), columns.shape[1]))
        whole[:, others] = own[:, : len(others)]
        whole[:, 2:][:, mine] = pool @ (roots[:, None] * on_levels)
        part[:, others] = own[:, len(others) :] * (free >= 0)[:, None] if shared.size else 0
        noise_shares = pool.power(2) @ noisy.fractions / kriging.noise_sizes(survey, share)
        linear = Linear(whole, part, on_modes, noise_shares, free)
        parts.append(kriging.plan_pattern(survey, linear, betas, mine, share))

    basis = np.c_[betas.basis[:, :n_levels] @ levels, betas.basis[:, n_levels:]]
    betas = dataclasses.replace(betas, basis=basis)
    lead = _lead(survey, products, betas, n_levels) if betas.n_white > n_levels else None
    block = kriging.block_of(domain, modes.shape[1])
    return KrigingPlan(block, patterns, inverse, parts, betas, lead)


def _loose_basis(fixed: Regression, data: Beliefs) -> BetaBasis:
    """The prior, times a weak belief that each source's level in each period is near its data's."""
    n, precision = fixed.n_intercepts, fixed.precision.copy()
    means, levels, weak = np.zeros((n, len(precision) - n)), np.zeros(n), np.zeros(n)
    for source in np.unique(data.source):
        rows = np.flatnonzero(data.source == source)
        own, columns = fixed.design[rows, :n].any(axis=0), fixed.design[rows, n:]
        weight, sizes = (WIDTH * data.scale[rows[0]]) ** -2, np.mean(columns**2, axis=0)
        means[own], levels[own], weak[own] = columns.mean(axis=0), data.level[rows[0]], weight
        precision += weight * np.r_[own, columns.var(axis=0) if own.any() else sizes]
    centre, basis = fixed.precision * fixed.mean / precision, np.diag(precision**-0.5)
    follow = weak / precision[:n]
    centre[:n] += follow * (levels - means @ centre[n:])
    basis[:n, n:] = -follow[:, None] * (means @ basis[n:, n:])
    return BetaBasis(centre, basis, fixed.mean, fixed.precision)


def _lead(survey: Survey, products: Floats, betas: BetaBasis, n_levels: int) -> PatternPlan:
    """From the products of the data and of the later betas' columns, under their margin."""
    own, products = slice(2, 2 + betas.n_white - n_levels), (products + products.T) / 2
    sizes = np.sqrt(np.abs(np.diag(products)[own])) + 1e-3
    values, turn = np.linalg.eigh(products[own, own] / np.outer(sizes, sizes))
    rows = (turn / np.sqrt(values.clip(1e-7)) * (values > 1e-7)).T @ (
        products[own] / sizes[:, None]
    )
    rows[:, 1] = 0  # the margin is at the usual roughness
    noise_shares = np.eye(1, survey.sites.fractions.shape[1]).repeat(len(rows), axis=0)
    linear = Linear(
        columns=np.insert(rows, [2] * n_levels, 0, axis=1),
        shared=rows[:, :0],
        on_modes=np.zeros((len(rows), 1), np.float32),
        noise_shares=noise_shares,
        free=np.full(len(rows), -1),
    )
    return kriging.plan_pattern(survey, linear, betas, slice(n_levels, betas.n_white), 1.0)


def _patterns(correlations: Floats, totals: Array) -> Floats:
    """Columns of unit length. `totals` are the data's weights."""
    totals = totals / (totals.max() + 1e-300)
    root = np.linalg.cholesky(correlations + 1e-4 * np.eye(len(totals)))
    patterns = root @ np.linalg.eigh(root.T * (totals + 1e-6) @ root)[1][:, ::-1]
    return np.ascontiguousarray(patterns / np.linalg.norm(patterns, axis=0))


def _levels(patterns: Floats, information: Floats) -> Floats:
    """The intercepts by period and source, from those by pattern and source.

    One without data stays with its prior, and takes the place of a pattern that its source lacks.
    """
    n_sources = len(information) // len(patterns)
    levels = np.zeros((len(information), len(information)))
    for source, seen in enumerate(information.reshape(len(patterns), n_sources).T > 0):
        order = linalg.qr(patterns * seen[:, None], mode="r", pivoting=True)[1]
        own = patterns * seen[:, None]
        own[:, order[seen.sum() :]] = np.eye(len(seen))[:, ~seen]
        levels[source::n_sources, source::n_sources] = own
    return levels
