"""What a few draws say of the posterior: where the likelihood is, and how nearly linear."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._support.archive import record
from ..._support.types import Array, Floats
from ...mcmc.adaptation import SD_LIMITS
from ...model.observations import Observations
from ...model.regression import Regression
from ._cosine import Transform
from ._modes import normals
from .betas import BetaBasis
from .coefficients import Beliefs
from .domain import Domain
from .held import Held
from .linear import Tangents, tangents, values_of
from .sites import PseudoData, joined, means_of
from .tables import SourceTable

N_SAMPLES = 16  # whole draws for a fit; their mean is then within a quarter of an sd


@record("Sample")
@dataclass(frozen=True)
class Sample:
    """One draw."""

    field: Array  # at the nodes inside
    betas: Floats
    predictor: Floats


@record("StandIn3")
@dataclass(frozen=True)
class StandIn:
    """Gaussian pseudo-data for the predictors, at this value of the family's dispersion."""

    pseudo: Floats
    curvature: Floats  # their precisions
    dispersed: Floats  # the part of each variance that is inverse to that
    dispersion: Floats | float  # by row, or of all


class Survey:
    """A linear model of the stand-in's data, by site. They are `slopes @ field`, plus the columns
    of the `design` times the coefficients, plus noise. The `gaps` within sites have no field.

    A source whose loading is free has it at its `usual` value.

    Parameters
    ----------
    history : array
        The scales of recent draws, in rows.
    samples : list of Sample
        If there are none, draws of the prior's field about the raw risks serve.
    """

    room = 1  # for the kriging's functionals, over the usual

    def __init__(
        self,
        domain: Domain,
        history: Floats,
        samples: list[Sample],
        held: Held | None,
        rng: np.random.Generator,
    ) -> None:
        self.domain, self.history, self.held, self.rng = domain, history, held, rng
        self.scales = history.mean(axis=0)
        self.transform, self.sds = Transform(domain.layout), domain.sds(self.scales)
        self.usual = np.array([self._usual_loading(own) for own in domain.sources])
        self.is_free = np.array([own.pieces.loading[1] != 0 for own in domain.sources])
        fields = [sample.field for sample in samples] or [
            domain.field(self.transform, self._prior_coefficients().ravel())
            for _ in range(N_SAMPLES)
        ]
        found = [self._fit(own, samples, fields) for own in domain.sources]
        self.stand_in = StandIn(*map(np.concatenate, zip(*(own[0] for own in found), strict=True)))
        self._tangents = [own[1] for own in found]
        self.scores = np.bincount(domain.site, np.concatenate([own[2] for own in found]))
        slopes = domain.on_pieces(np.concatenate([own.slopes for own in self._tangents]))
        slopes = sparse.diags_array(self.usual[domain.coefficients.beliefs.source]) @ slopes
        self.means = means_of(domain.site, self.information(self.scales))
        self.slopes = sparse.csr_array(self.means @ slopes).sorted_indices()
        pull = slopes @ np.mean(fields, axis=0) * bool(samples)
        self.sites, self.gaps = self._pool(self._columns(samples), pull)
        self.rough_curve, self.drift_curve = self._curves()

    def _curves(self) -> tuple[Floats, Floats]:
        """By knot, at unit precision and up to constants: the log of the field's variance within a
        typical site, and that of all the variance which the data do not see.
        """
        domain, information = self.domain, self.sites.precision * self.slopes.sum(axis=1) ** 2
        is_chief = self.sites.source == np.bincount(self.sites.source, information).argmax()
        size = np.median(np.diff(self.slopes.indptr)[is_chief])
        within = np.minimum(domain.band_squares * size / 12, 1) + 1e-12
        variances = domain.knots.blend(self.scales[domain.places.range]) @ domain.by_band
        variances *= math.exp(-self.scales[domain.places.precision]) / domain.band_sizes
        density = information.sum() / max(len(own.surface.nodes) for own in domain.sources)
        unseen = np.maximum(within, 1 / (1 + density * variances))
        return np.log(domain.by_band @ within), np.log(domain.by_band @ unseen)

    def _usual_loading(self, source: SourceTable) -> float:
        """Its root mean square, with its sign. That is never 0, so others are ratios of it."""
        fixed, unit, place = source.pieces.loading
        own = self.history[:, place]
        size = math.sqrt(np.mean(own**2) + (0.25 if len(own) == 1 else 1e-4))
        return unit * math.copysign(size, own.mean()) if unit else fixed

    def _fit(
        self, source: SourceTable, samples: list[Sample], fields: list[Array]
    ) -> tuple[tuple[Floats, ...], Tangents, Floats]:
        """The parts of a source's stand-in, its linear model, and its rows' mean scores."""
        data, pieces = source.problem.observations, source.pieces
        loading = pieces.loading_at(self.scales)
        on_pieces = [loading * field[source.nodes] for field in fields]
        if samples:
            predictors = np.array([sample.predictor[source.rows] for sample in samples])
            mean, sd = predictors.mean(axis=0), predictors.std(axis=0)
            betas = [(pieces.own + loading * pieces.shared) @ sample.betas for sample in samples]
            values = [values_of(pieces, *pair)[0] for pair in zip(on_pieces, betas, strict=True)]
            covariates = values_of(pieces, on_pieces[-1], betas[-1])[1]
        else:
            mean, sd = data.guess()[0], np.full(len(data.values), 0.1 * data.scale)
            gaps = (mean - pieces.by_region(pieces.weights * own) for own in on_pieces)
            values = [own + pieces.by_piece(gap) for own, gap in zip(on_pieces, gaps, strict=True)]
            covariates = pieces.covariates
        parameters = np.exp(self.scales[source.places.parameters])
        sd = sd.clip(*data.scale * np.array(SD_LIMITS))
        dispersion = math.exp(self.scales[source.places.dispersion])
        stand_in = (
            *data.kernel().expand(mean, sd, parameters),
            data.dispersed(mean, dispersion),
            np.full(len(mean), dispersion),
        )
        linear = tangents(pieces, values, covariates)
        # A row that says little leaves its predictor as wide as the field is. That moves its mean
        # score, and so its datum, as the variance within a region does.
        narrow, wide, whole = (
            _mean_scores(data, mean, own, parameters)
            for own in (sd / 100, np.clip(linear.sd, sd / 100, sd), sd)
        )
        freedom = (1 - stand_in[1] * linear.sd**2).clip(0) * bool(samples)
        shift = freedom * (narrow - wide) / (stand_in[1] + 1e-300)
        return stand_in, replace(linear, convexity=linear.convexity + shift), whole * bool(samples)

    def _columns(self, samples: list[Sample]) -> Floats:
        """By row: the datum, its convexity, the design, the held entries and the shared design."""
        parts = []
        for source, own, usual, is_free in zip(
            self.domain.sources, self._tangents, self.usual, self.is_free, strict=True
        ):
            data, given = (
                self.stand_in.pseudo[source.rows] - own.offset,
                own.design[:, :0].toarray(),
            )
            if self.held:
                draws = np.array([sample.betas for sample in samples])
                constant, given = self.held.linearised(self.domain.coefficients.fixed, draws)
                totals = source.pieces.by_region(own.slopes)
                data, given = data - totals * constant, totals[:, None] * given
            shared = usual * (own.design @ source.pieces.shared).toarray()
            design = (own.design @ source.pieces.own).toarray() + shared
            shared = is_free * shared[:, : shared.shape[1] * self.is_free.any()]
            parts.append(np.c_[data, own.convexity, design, given, shared])
        return np.vstack(parts)

    def _pool(self, columns: Floats, pull: Floats) -> tuple[PseudoData, PseudoData]:
        """Rows are pooled within each nugget's group, and then within each site.

        `pull` is the mean field's part of each row. It is taken out of the gaps.
        """
        domain, stand_in = self.domain, self.stand_in
        source, groups = domain.coefficients.beliefs.source, domain.site.copy()
        fractions = np.zeros((len(source), len(self.noise_scales) + 3))
        fractions[:, 0] = 1 - stand_in.dispersed + 1e-9
        fractions[np.arange(len(source)), 1 + 2 * source] = stand_in.dispersed
        for own in (own for own in domain.sources if own.nugget):
            groups[own.rows] += domain.n_sites * own.groups.astype(np.intp)
        _, firsts, groups = np.unique(groups, return_index=True, return_inverse=True)
        rows = PseudoData(stand_in.curvature, fractions, np.c_[columns, pull], source)
        rows, within = rows.pooled(groups)
        variances = [
            bool(s.nugget) * math.exp(-self.scales[s.places.effect]) for s in domain.sources
        ]
        rows = rows.with_noise(np.take(variances, rows.source), 2 + 2 * rows.source)
        sites, between = rows.pooled(domain.site[firsts])
        gaps = joined(within, between)
        gaps.columns[:, 0] -= gaps.columns[:, -1]
        return sites, gaps

    @property
    def noise_scales(self) -> list[int]:
        """The scales that some noise is inverse to. Their kinds follow that of steady noise."""
        return [
            k for own in self.domain.sources for k in (own.places.dispersion, own.places.effect)
        ]

    def in_white(self, columns: Floats, betas: BetaBasis) -> tuple[Floats, Floats]:
        """From columns of the pseudo-data to the data, their convexity and their derivatives in
        the white betas and the held entries. Also the part of each that a free loading multiplies.
        """
        n = self.domain.coefficients.size
        design, given, shared = np.split(columns[:, 2:-1], [n, n + betas.n_given], axis=1)
        white = design @ betas.basis[:, : betas.n_white]
        whole = np.c_[columns[:, 0] - design @ betas.centre, columns[:, 1], white, given]
        if not self.is_free.any():
            return whole, whole[:, :0]
        return whole, np.c_[-shared @ betas.centre, 0 * whole[:, 1], shared @ betas.basis]

    def information(self, scales: Floats) -> Floats:
        """The precision that each row gives the predictor less its nugget."""
        stand_in, parts = self.stand_in, []
        for source in self.domain.sources:
            rows, places, dispersed = source.rows, source.places, stand_in.dispersed[source.rows]
            ratio = math.exp(self.scales[places.dispersion] - scales[places.dispersion])
            own = stand_in.curvature[rows] / (1 - dispersed + dispersed * ratio)
            totals = np.bincount(source.groups, own)[source.groups] if source.nugget else 0
            parts.append(own / (1 + totals * math.exp(-scales[places.effect])))
        return np.concatenate(parts)

    def beta_basis(self, make: Callable[[Regression, Beliefs], BetaBasis]) -> BetaBasis:
        """`make` is for the coefficients that are neither held nor scaled."""
        own, held = self.domain.coefficients, self.held
        basis = make(held.others(own.fixed) if held else own.fixed, own.beliefs)
        basis = held.embedded(basis, own.fixed) if held else basis
        return basis.with_scaled(list(map(self.domain.scales.place, own.scaled)))

    def unexplained(self, n_modes: int) -> Floats:
        """The variance of a prior field's pull on each site that the linear model misses.

        That model has only the lowest modes. A draw's own slopes act on all of them. It leaves
        those pulls in `missed`, draws by sites.
        """
        domain, self.missed = self.domain, np.zeros((N_SAMPLES, self.domain.n_sites))
        block = domain.layout.coefficient_index(domain.low_modes[:n_modes])
        usual, *drawn = (
            domain.on_pieces(np.concatenate(parts))
            for parts in zip(*(own.shares for own in self._tangents), strict=True)
        )
        for k in range(N_SAMPLES):
            whole = self._prior_coefficients()
            low = np.zeros_like(whole)
            low[:, block] = whole[:, block]
            pull = drawn[k % len(drawn)] @ domain.field(self.transform, whole.ravel())
            self.missed[k] = self.means @ (pull - usual @ domain.field(self.transform, low.ravel()))
        self.missed *= self.usual[domain.source_of_site]
        area, total = domain.periods.area, np.sum(self.missed**2, axis=0)
        sizes = domain.relative_variances(self.scales)
        return sizes * (np.bincount(area, total / sizes) / np.bincount(area))[area] / N_SAMPLES

    def _prior_coefficients(self) -> Array:
        """By period. Only each period's own variance matters here, so they are independent."""
        noise = np.empty((self.domain.periods.n, len(self.sds)), np.float32)
        normals(self.rng, noise.ravel())
        sizes = np.diag(self.domain.correlations(self.scales)).astype(np.float32)
        return self.sds * noise * np.sqrt(sizes)[:, None]


def _mean_scores(data: Observations, mean: Floats, sd: Floats, parameters: Floats) -> Floats:
    pseudo, curvature = data.kernel().expand(mean, sd, parameters)
    return curvature * (pseudo - mean)
