"""Fit the Gaussian stand-in that _matheron.pyx conditions on.

The regions' pseudo-data are reduced to a few functionals: weighted sums of them, which span the
regression and the directions of the field that the data inform most. Only the speed of the
sampler depends on this fit.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..._support.archive import record
from ..._support.types import Array, Floats, Ints
from .betas import BetaBasis, beta_basis
from .domain import Domain
from .slack import SlackPlan
from .survey import Survey

_LEAST_SIGNAL = 0.3  # over the noise, for a functional to be worth its work
_LEAST_FUNCTIONALS = 8  # so few cost next to nothing
# A gradient costs in proportion to its cells, plus as much as this many more. The kriging's factor,
# which is cubic in the functionals, and its products should each cost a fraction of that.
_FIXED_COST, _FUNCTIONALS_PER_ROOT, _PRODUCTS_PER_CELL = 20_000, 2.9, 3
_MOST_ENTRIES = 4e7  # of the table of regions by modes, which is then 160 MB


@record("PatternPlan3")
@dataclass(frozen=True)
class PatternPlan:
    """A functional is functionals @ coefficients[block] + on_betas @ white betas, plus noise.

    At each knot of the range the block's variances are variances * exp(level_curve) / precision.
    """

    functionals: Array
    on_betas: Floats  # its rows are orthogonal
    beta_variances: Floats  # their squared lengths
    data: Floats  # less drift times the roughness, and on_given @ white betas
    drift: Floats
    on_given: Floats
    # Functionals by sources of noise, each to be multiplied by its source's size. The first is
    # steady, then come those that are inverse to these scales, then the slack steps and roughness.
    noise_shares: Floats
    noise_scales: Ints
    # By knot:
    variances: Array
    grams: Floats  # the covariance that those variances give the functionals
    eigenvalues: Floats  # of that, matched to the functionals
    level_curve: Floats
    step_curve: Floats
    rough_curve: Floats
    n_betas: int  # the first functionals are theirs


@record("KrigingPlan3")
@dataclass(frozen=True)
class KrigingPlan:
    """The block's coefficients by period are `patterns` @ those of the parts."""

    block: Ints
    patterns: Floats
    inverse: Floats
    parts: list[PatternPlan]
    betas: BetaBasis

    def signals(self, correlations: Floats) -> Floats:
        """The variances of the field's functionals, by knot, at unit precision."""
        shares = np.diag(self.inverse @ correlations @ self.inverse.T)
        return np.hstack(
            [
                share * part.eigenvalues[:, part.n_betas :] * np.exp(part.level_curve)[:, None]
                for share, part in zip(shares, self.parts, strict=True)
            ]
        )


@dataclass(frozen=True)
class Linear:
    """Pseudo-data with noise of unit variance, by row, and what they are linear in."""

    data: Floats
    convexity: Floats
    on_modes: Array
    on_betas: Floats  # white ones
    on_given: Floats
    noise_shares: Floats


def block_size(domain: Domain) -> tuple[int, int]:
    """The most functionals, and the modes. Their work should not outweigh the transforms'."""
    n_cells, n_regions = domain.layout.n_modes, domain.weights.shape[0]
    affordable = round(_FUNCTIONALS_PER_ROOT * (n_cells + _FIXED_COST) ** (1 / 3))
    n_functionals = min(int(domain.periods.area.max()) + 1, affordable)
    n_modes = min(
        (_PRODUCTS_PER_CELL * n_cells + _FIXED_COST) / n_functionals,
        _MOST_ENTRIES / n_regions,
        len(domain.low_modes),
    )
    return n_functionals, max(int(n_modes), 1)


def plan_kriging(survey: Survey, unexplained: Floats, slack: SlackPlan | None) -> KrigingPlan:
    """For a single period."""
    domain, betas = survey.domain, survey.beta_basis(beta_basis)
    n_modes, design = block_size(domain)[1], linear_design(survey)
    weights, shares = noises(survey, unexplained, slack)
    roots = np.sqrt(weights)
    on_white = roots[:, None] * (design @ betas.basis[:, : betas.n_white])
    linear = Linear(
        data=roots * (survey.stand_in.pseudo - survey.offset - design @ betas.centre),
        convexity=roots * survey.convexity,
        on_modes=mode_means(domain, survey.slopes * domain.by_piece(roots), n_modes),
        on_betas=np.c_[on_white, 0 * survey.on_given],
        on_given=np.c_[0 * on_white, roots[:, None] * survey.on_given],
        noise_shares=shares,
    )
    one, part = np.ones((1, 1)), plan_pattern(survey, linear, slice(betas.n_white), 1.0)
    return KrigingPlan(block_of(domain, n_modes), one, one, [part], betas)


def block_of(domain: Domain, n_modes: int) -> Ints:
    """Where the lowest modes are stored."""
    return domain.layout.coefficient_index(domain.low_modes[:n_modes]).astype(np.intc)


def linear_design(survey: Survey) -> Floats:
    """The derivatives of the predictors in the betas."""
    domain, pieces = survey.domain, survey.domain.pieces
    design = pieces.design * domain.by_region(survey.slopes)[:, None]
    design[:, pieces.betas_on_pieces] += domain.by_region(survey.slopes * survey.covariates).T
    return design


def plan_pattern(survey: Survey, linear: Linear, own: slice, share: float) -> PatternPlan:
    """It moves its `own` white betas. Its variance is this share of the field's."""
    domain, scales = survey.domain, survey.scales
    blend = domain.knots.blend(scales[domain.places.range])
    roughness = math.exp(blend @ domain.rough_curve - scales[domain.places.precision])
    variances = domain.low_variances[:, : linear.on_modes.shape[1]]
    sds = np.sqrt(share * blend @ variances * math.exp(-scales[domain.places.precision]))
    # A variance that may well be larger informs more directions.
    spread = (
        survey.history[:, domain.places.precision].std()
        + (share < 1) * survey.history[:, domain.places.time].std()
    )
    least, most = _LEAST_SIGNAL * math.exp(-min(2 * spread, 6)), block_size(domain)[0]
    moved = linear.on_betas[:, own]
    basis, functionals = _reduce(moved, linear.on_modes, sds, most, least, survey.rng)

    n_betas, on_betas = min(moved.shape), basis.T @ linear.on_betas
    on_betas[n_betas:] = 0
    beta_variances = np.sum(on_betas**2, axis=1)
    # A blend of knots is exact for the trend that is taken out: that of the modes that matter.
    signals = (functionals * sds) ** 2
    leverage = (1 / (1 + beta_variances + signals.sum(axis=1))) @ signals + 1e-200
    level_curve = np.log(variances) @ (leverage / leverage.sum())
    variances = (variances * np.exp(-level_curve)[:, None]).astype(np.float32)
    grams, eigenvalues = _tabulate(functionals, variances, beta_variances, n_betas)
    return PatternPlan(
        functionals=functionals,
        on_betas=on_betas,
        beta_variances=beta_variances,
        data=(linear.data + linear.convexity) @ basis,
        drift=(linear.convexity / roughness) @ basis,
        on_given=basis.T @ linear.on_given,
        noise_shares=(basis**2).T @ linear.noise_shares,
        noise_scales=np.array([domain.places.dispersion, domain.places.effect], np.intc),
        variances=variances,
        grams=grams,
        eigenvalues=eigenvalues,
        level_curve=level_curve,
        step_curve=domain.step_curve,
        rough_curve=domain.rough_curve,
        n_betas=n_betas,
    )


def noises(
    survey: Survey, unexplained: Floats, slack: SlackPlan | None, share: float = 1.0
) -> tuple[Floats, Floats]:
    """The precision of each pseudo-datum given the block, and its `noise_shares`.

    `share` is the variance of a pattern in time.
    """
    domain, scales, stand_in = survey.domain, survey.scales, survey.stand_in
    blend, alone = (
        domain.knots.blend(scales[domain.places.range]),
        1 / np.mean(1 / domain.conditional(scales)),
    )
    sizes = {
        "steady": 1.0,
        "family": math.exp(-scales[domain.places.dispersion]),
        "effect": math.exp(-scales[domain.places.effect]),
        "steps": alone * math.exp(blend @ domain.step_curve - scales[domain.places.precision]),
        "roughness": share * math.exp(blend @ domain.rough_curve - scales[domain.places.precision]),
    }
    steps = np.zeros(len(unexplained))
    if slack:
        steps[slack.chosen] = slack.unit_variance * slack.own**2 * sizes["steps"]
    # Each variance is in units of the datum's own, which may be infinite.
    parts = {
        "steady": 1 - stand_in.dispersed + 1e-9,
        "family": stand_in.dispersed,
        "effect": stand_in.curvature * sizes["effect"] * domain.places.has_effect,
        "steps": stand_in.curvature * steps,
        "roughness": stand_in.curvature * unexplained,
    }
    total = np.sum(list(parts.values()), axis=0)
    shares = np.transpose([parts[name] / total / sizes[name] for name in parts])
    return stand_in.curvature / total, shares


def mode_means(domain: Domain, slopes: Floats, n_modes: int) -> Array:
    """Regions by the lowest modes: the sums of slopes times cosines, a row of cells at a time."""
    layout, n_regions = domain.layout, domain.weights.shape[0]
    rows, columns = np.divmod(domain.cells[domain.weights.indices], layout.shape[1])
    regions = domain.by_piece(np.arange(n_regions))
    firsts = np.flatnonzero(np.diff(regions * layout.shape[0] + rows, prepend=-1))
    down, across = np.divmod(domain.low_modes[:n_modes], layout.shape[1])
    runs = sparse.csr_array(
        (slopes, columns, np.r_[firsts, len(slopes)]), (len(firsts), layout.shape[1])
    )
    by_run = (runs @ layout.columns.basis(np.arange(across.max() + 1))).astype(np.float32)
    row_basis = layout.rows.basis(np.arange(down.max() + 1)).astype(np.float32)[rows[firsts]]
    starts = np.searchsorted(regions[firsts], np.arange(n_regions + 1)).tolist()
    means, wanted = np.empty((n_regions, n_modes), np.float32), down * by_run.shape[1] + across
    for row, start, end in zip(means, starts, starts[1:], strict=False):
        (row_basis[start:end].T @ by_run[start:end]).take(wanted, out=row)
    return means


def _reduce(
    on_betas: Floats,
    on_modes: Array,
    sds: Floats,
    most: int,
    least: float,
    rng: np.random.Generator,
) -> tuple[Floats, Array]:
    """Orthonormal weights, regions by functionals, and the functionals by mode.

    After those of the betas come the field's, by falling ratio of signal to noise, down to `least`.
    """
    n_regions = len(on_modes)
    of_betas = np.linalg.svd(on_betas, full_matrices=False)[0]
    n_betas = of_betas.shape[1]

    def complete(others: Array) -> Floats:
        return linalg.qr(np.c_[of_betas, others], mode="economic", check_finite=False)[0]

    if n_regions <= n_betas + most:
        basis = complete(np.eye(n_regions))
    else:  # a randomised range finder, with one power iteration (Halko and others 2011)
        relative = (sds / sds.max()).astype(np.float32)[:, None]
        basis = complete(on_modes @ (relative * rng.standard_normal((len(sds), most), np.float32)))
        pulled = on_modes.T @ basis[:, n_betas:].astype(np.float32)
        basis = complete(on_modes @ (pulled * relative**2))
    functionals = basis.T.astype(np.float32) @ on_modes
    signals = functionals[n_betas:] * sds
    ratios, turn = np.linalg.eigh(signals @ signals.T)
    kept = turn[:, ::-1][:, : max(np.count_nonzero(ratios > least), _LEAST_FUNCTIONALS)]
    turn = linalg.block_diag(np.eye(n_betas), kept)[: basis.shape[1]]
    return basis @ turn, turn.T.astype(np.float32) @ functionals


def _tabulate(
    functionals: Array, variances: Array, beta_variances: Floats, n_betas: int
) -> tuple[Floats, Floats]:
    """The Gram matrices by knot, and eigenvalues with which log det K is a sum over functionals."""
    grams = np.empty((len(variances), len(functionals), len(functionals)))
    eigenvalues, lengths = np.empty(grams.shape[:2]), np.sqrt(1 + beta_variances)
    for gram, values, sds in zip(grams, eigenvalues, np.sqrt(variances, dtype=float), strict=True):
        signals = functionals * sds
        gram[:] = signals @ signals.T
        rising = np.linalg.eigvalsh(gram / np.outer(lengths, lengths)).clip(0)
        values[:] = np.r_[rising[:n_betas], rising[n_betas:][::-1]] * lengths**2
    return grams, eigenvalues
