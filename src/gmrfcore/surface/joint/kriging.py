"""Fit the Gaussian stand-in that _matheron.pyx conditions on.

The sites' pseudo-data are reduced to a few functionals: weighted sums of them, which span the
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
from .sites import PseudoData, joined
from .slack import SlackPlan, step_size
from .survey import Survey

_LEAST_SIGNAL = 0.3  # over the noise, for a functional to be worth its work
_LEAST_OF_BETAS = 0.01  # the same for those of the betas, where there may be hundreds
_LEAST_FUNCTIONALS = 8  # so few cost next to nothing
# A gradient costs in proportion to its cells, plus as much as this many more. The kriging's factor,
# which is cubic in the functionals, and its products should each cost a fraction of that.
_FIXED_COST, _FUNCTIONALS_PER_ROOT, _PRODUCTS_PER_CELL = 20_000, 2.9, 3
_ROW_COST = 8  # in cells
_MOST_ENTRIES = 4e7  # of the table of sites by modes, which is then 160 MB


@record("Scaling")
@dataclass(frozen=True)
class Scaling:
    """What _scaled.pyx needs beside a PatternPlan."""

    first: int  # it moves the white betas from the first to before the last
    last: int
    beta_scales: Ints  # of their precisions
    # By functional. Its ratio is its unit times that scale, or 1 if it has no unit.
    units: Floats
    loading_scales: Ints
    data: Floats  # the parts that a free loading multiplies: of the data,
    on_betas: Floats  # and of on_betas and on_given together


@record("PatternPlan3")
@dataclass(frozen=True)
class PatternPlan:
    """A functional is functionals @ coefficients[block] + on_betas @ white betas, plus noise.

    At each knot of the range the block's variances are variances * exp(level_curve) / precision.
    """

    functionals: Array
    on_betas: Floats  # its rows are orthogonal
    beta_variances: Floats  # their squared lengths
    data: Floats  # less drift * exp(drift_curve) / precision, and on_given @ white betas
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
    drift_curve: Floats | None = None  # by default `rough_curve`
    scaling: Scaling | None = None  # with one, the rows of on_betas need not be orthogonal


@record("KrigingPlan3")
@dataclass(frozen=True)
class KrigingPlan:
    """The block's coefficients by period are `patterns` @ those of the parts."""

    block: Ints
    patterns: Floats
    inverse: Floats
    parts: list[PatternPlan]
    betas: BetaBasis
    lead: PatternPlan | None = None  # with periods: it has no modes, and moves the other betas

    @property
    def every_part(self) -> list[PatternPlan]:
        return [*self.parts, *filter(None, [self.lead])]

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

    columns: Floats  # these two are as `Survey.in_white` gives them
    shared: Floats
    on_modes: Array
    noise_shares: Floats
    free: Ints  # the row's source if its loading is free, and else -1


def block_size(survey: Survey) -> tuple[int, int]:
    """The most functionals, and the modes. Their work should not outweigh the transforms'."""
    domain, room = survey.domain, survey.room
    n_cells, for_rows = domain.layout.n_modes, _ROW_COST * len(domain.site) / domain.periods.n
    affordable = round(room * _FUNCTIONALS_PER_ROOT * (n_cells + for_rows + _FIXED_COST) ** (1 / 3))
    n_functionals = min(int(domain.periods.area.max()) + 1, affordable)
    n_modes = min(
        room**3 * (_PRODUCTS_PER_CELL * n_cells + for_rows + _FIXED_COST) / n_functionals,
        room**2 * _MOST_ENTRIES / domain.n_sites,
        len(domain.low_modes),
    )
    return n_functionals, max(int(n_modes), 1)


def plan_kriging(survey: Survey, unexplained: Floats, slack: SlackPlan | None) -> KrigingPlan:
    """For a single period."""
    domain, betas = survey.domain, survey.beta_basis(beta_basis)
    n_modes, sites = block_size(survey)[1], with_noises(survey, unexplained, slack)
    rows = joined(sites, survey.gaps)
    roots, on_modes = np.sqrt(rows.precision)[:, None], mode_means(domain, survey.slopes, n_modes)
    on_modes *= roots[: domain.n_sites].astype(np.float32)
    linear = Linear(
        *survey.in_white(roots * rows.columns, betas),
        on_modes=np.pad(on_modes, [(0, len(survey.gaps.source)), (0, 0)]),
        noise_shares=rows.fractions / noise_sizes(survey),
        free=np.where(survey.is_free[rows.source], rows.source, -1),
    )
    one, part = np.ones((1, 1)), plan_pattern(survey, linear, betas, slice(0, betas.n_white), 1.0)
    return KrigingPlan(block_of(domain, n_modes), one, one, [part], betas)


def block_of(domain: Domain, n_modes: int) -> Ints:
    """Where the lowest modes are stored."""
    return domain.layout.coefficient_index(domain.low_modes[:n_modes]).astype(np.intc)


def plan_pattern(
    survey: Survey, linear: Linear, betas: BetaBasis, own: slice, share: float
) -> PatternPlan:
    """It moves its `own` white betas, and is given the later ones. Its variance is this share of
    the field's.
    """
    domain, scales = survey.domain, survey.scales
    blend = domain.knots.blend(scales[domain.places.range])
    unseen = math.exp(blend @ survey.drift_curve - scales[domain.places.precision])
    variances = domain.low_variances[:, : linear.on_modes.shape[1]]
    sds = np.sqrt(share * blend @ variances * math.exp(-scales[domain.places.precision]))
    # A variance that may well be larger informs more directions.
    spread = (
        survey.history[:, domain.places.precision].std()
        + (share < 1)
        * survey.history[:, [domain.places.time, *domain.places.partials]].std(0).max()
    )
    least, most = _LEAST_SIGNAL * math.exp(-min(2 * spread, 6)), block_size(survey)[0]
    places = np.full(betas.n_white, domain.places.spare, np.intc)
    places[betas.n_white - len(betas.scales) :] = betas.scales
    is_scaled = (places[own] != domain.places.spare).any() or (linear.free >= 0).any()
    beta_sds = np.exp(-scales[places[own]] / 2)
    widest = beta_sds * np.exp(survey.history[:, places[own]].std(axis=0) * 2)
    basis, functionals, n_betas, free = _functionals(
        linear, own, widest if is_scaled else None, sds, most, least, survey.rng
    )

    columns, shared = basis.T @ linear.columns, basis.T @ linear.shared
    on_betas, on_given = np.zeros((2, len(columns), betas.basis.shape[1]))
    on_betas[:, own], on_given[:, own.stop :] = columns[:, 2:][:, own], columns[:, 2 + own.stop :]
    on_betas[n_betas:] *= is_scaled
    beta_variances = np.sum((on_betas[:, own] * beta_sds) ** 2, axis=1)
    shared = shared if shared.size else 0 * columns
    _, units, loadings = np.transpose([source.pieces.loading for source in domain.sources])[:, free]
    scaling = Scaling(
        first=own.start,
        last=own.stop,
        beta_scales=places[own],
        units=np.divide(units, survey.usual[free], out=0 * units, where=free >= 0),
        loading_scales=loadings.astype(np.intc),
        data=shared[:, 0].copy(),
        on_betas=shared[:, 2:].copy(),
    )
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
        data=columns[:, 0] + columns[:, 1],
        drift=columns[:, 1] / unseen,
        on_given=on_given,
        noise_shares=(basis**2).T @ linear.noise_shares,
        noise_scales=np.array(survey.noise_scales, np.intc),
        variances=variances,
        grams=grams,
        eigenvalues=eigenvalues,
        level_curve=level_curve,
        step_curve=domain.step_curve,
        rough_curve=survey.rough_curve,
        drift_curve=survey.drift_curve,
        n_betas=n_betas,
        scaling=scaling if is_scaled else None,
    )


def noise_sizes(survey: Survey, share: float = 1.0) -> Floats:
    """What multiplies each kind of noise. `share` is the variance of a pattern in time."""
    domain, scales = survey.domain, survey.scales
    blend, precision = (
        domain.knots.blend(scales[domain.places.range]),
        scales[domain.places.precision],
    )
    roughness = share * math.exp(blend @ survey.rough_curve - precision)
    return np.r_[1, np.exp(-scales[survey.noise_scales]), step_size(survey), roughness]


def with_noises(survey: Survey, unexplained: Floats, slack: SlackPlan | None) -> PseudoData:
    """The sites, given the block: with the slack steps and the roughness among their noise."""
    steps = slack.by_site(len(unexplained)) * step_size(survey) if slack else 0 * unexplained
    return survey.sites.with_noise(steps, -2).with_noise(unexplained, -1)


def mode_means(domain: Domain, slopes: sparse.csr_array, n_modes: int) -> Array:
    """Sites by the lowest modes: the sums of slopes times cosines, a row of cells at a time."""
    layout, n_regions = domain.layout, domain.n_sites
    rows, columns = np.divmod(domain.cells[slopes.indices], layout.shape[1])
    regions = np.repeat(np.arange(n_regions), np.diff(slopes.indptr))
    firsts = np.flatnonzero(np.diff(regions * layout.shape[0] + rows, prepend=-1))
    down, across = np.divmod(domain.low_modes[:n_modes], layout.shape[1])
    runs = sparse.csr_array(
        (slopes.data, columns, np.r_[firsts, slopes.nnz]), (len(firsts), layout.shape[1])
    )
    by_run = (runs @ layout.columns.basis(np.arange(across.max() + 1))).astype(np.float32)
    row_basis = layout.rows.basis(np.arange(down.max() + 1)).astype(np.float32)[rows[firsts]]
    starts = np.searchsorted(regions[firsts], np.arange(n_regions + 1)).tolist()
    means, wanted = np.empty((n_regions, n_modes), np.float32), down * by_run.shape[1] + across
    for row, start, end in zip(means, starts, starts[1:], strict=False):
        (row_basis[start:end].T @ by_run[start:end]).take(wanted, out=row)
    return means


def _functionals(
    linear: Linear,
    own: slice,
    beta_sds: Floats | None,
    sds: Floats,
    most: int,
    least: float,
    rng: np.random.Generator,
) -> tuple[Floats, Array, int, Ints]:
    """Orthonormal weights, rows by functionals; the functionals by mode; how many are the betas',
    which come first; and their `free`. A source with a free loading has functionals of its own.

    With `beta_sds`, those of the betas that say next to nothing are left out.
    """
    found = []
    for source in np.unique(linear.free):
        rows = np.flatnonzero(linear.free == source)
        moved = linear.columns[rows, 2:][:, own] * (1 if beta_sds is None else beta_sds)
        if source >= 0 and beta_sds is not None:
            moved = np.c_[moved, linear.shared[rows, 2:][:, own] * beta_sds]
        of_betas, values, _ = np.linalg.svd(moved, full_matrices=False)
        of_betas = of_betas if beta_sds is None else of_betas[:, values**2 > _LEAST_OF_BETAS]
        on_modes = linear.on_modes if len(rows) == len(linear.free) else linear.on_modes[rows]
        weights, functionals = _reduce(of_betas, on_modes, sds, most, least, rng)
        basis, places = np.zeros((weights.shape[1], len(linear.free))), np.arange(len(functionals))
        basis[:, rows] = weights.T
        found.append((basis, functionals, places >= of_betas.shape[1], 0 * places + source))
    basis, functionals, is_of_field, free = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(is_of_field, kind="stable")
    return basis[order].T, functionals[order], int(np.sum(~is_of_field)), free[order]


def _reduce(
    of_betas: Floats,
    on_modes: Array,
    sds: Floats,
    most: int,
    least: float,
    rng: np.random.Generator,
) -> tuple[Floats, Array]:
    """After the betas' weights come the field's, by falling ratio of signal to noise."""
    n_regions, n_betas = of_betas.shape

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
