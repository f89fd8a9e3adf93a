"""The whole surfaces that a run kept, and the risks that they give to any pieces of the map."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._support.types import Floats, Ints
from ..lattice.layers import Design
from ..model.levels import correlation_root
from ..model.observations import Observations
from .totals import SurfaceTotals

_BLOCK = 2**19  # pieces times draws


@dataclass(frozen=True)
class Parts:
    """Arrays by part of the map."""

    column: Ints  # its node, among those inside and then the outer ones
    region: Ints
    # By the number of a beta: the part's covariate, less that of its region and node.
    shifts: dict[int, Floats] = field(default_factory=dict)

    def take(self, rows: Ints | slice) -> "Parts":
        shifts = {k: values[rows] for k, values in self.shifts.items()}
        return Parts(self.column[rows], self.region[rows], shifts)


@dataclass(frozen=True)
class Kept:
    """Arrays (chain, kept draw, ...). A region's part of a cell has the risk field * factor.

    Under the logit link that is its odds, and under the identity the two are added.
    """

    link: str
    fields: Floats  # by node inside
    factors: Floats  # by region
    # Format version 1 has none of these.
    design: Design | None = None
    betas: Floats | None = None
    outer_fields: Floats | None = None  # at design.outer_nodes
    # Nor has version 2 these: the hyperparameters, and the `level`, which is the mean over the
    # regions of their regression and own effect. It is in the fields, and not in the factors.
    scalars: dict[str, Floats] = field(default_factory=dict)
    share: Floats | None = None  # of the rows that are not structural zeros
    has_rows: bool = True  # whether the regions are the model's rows, and not a map round points
    n_rows: int | None = None  # if only the first are, and the others are the rest of the map
    effects: dict[str, Floats] = field(default_factory=dict)  # the nodes of the rows' effects

    @classmethod
    def of_chains(
        cls,
        chains: Sequence[SurfaceTotals],
        data: Observations,
        names: Sequence[str],
        effects: Sequence[str],
    ) -> "Kept":
        """`names` are those of the hyperparameters, and `effects` of the effects that were kept."""
        n = min(len(chain.fields) for chain in chains)
        fields = np.array([chain.fields[:n] for chain in chains])
        factors = np.array([chain.factors[:n] for chain in chains])
        if not n or any(len(chain.extras) < len(chain.fields) for chain in chains):
            return cls(data.link, fields, factors)
        n_parts = min(len(extra) for chain in chains for extra in chain.extras)
        betas, outer, *others = (
            np.array([[extra[k] for extra in chain.extras[:n]] for chain in chains])
            for k in range(n_parts)
        )
        if not others:
            return cls(data.link, fields, factors, None, betas, outer)
        scalars = dict(zip(["level", *names], np.moveaxis(others[0], 2, 0).copy(), strict=True))
        kept = cls(data.link, fields, factors, None, betas, outer, scalars, data.share(scalars))
        return replace(kept, effects=dict(zip(effects, others[1:], strict=True)))

    def part(self, nodes: slice, regions: Ints, betas: list[int], outer: slice) -> "Kept":
        """That of one period."""
        if not self.fields.size:
            return self
        fields, factors = np.ascontiguousarray(self.fields[..., nodes]), self.factors[..., regions]
        own = replace(self, fields=fields, factors=factors)
        if self.betas is None or self.outer_fields is None:
            return own
        outer_fields = np.ascontiguousarray(self.outer_fields[..., outer])
        return replace(own, betas=self.betas[..., betas], outer_fields=outer_fields)

    def of_draws(self, chains: Ints, draws: Ints) -> "Kept":
        """Only these, as one chain."""

        def taken(values: Any) -> Any:
            if isinstance(values, dict):
                return {name: taken(own) for name, own in values.items()}
            return values[None, chains, draws] if np.ndim(values) > 1 else values

        names = "fields", "factors", "betas", "outer_fields", "scalars", "share", "effects"
        return replace(self, **{name: taken(getattr(self, name)) for name in names})

    def covariance_roots(self, n_outcomes: int) -> Floats:
        """By draw, a root of the field's covariance between the outcomes."""
        values = np.reshape(list(self.scalars.values()), (len(self.scalars), -1)).T
        precisions, partials = (
            values[:, [name.partition("[")[0] == own for name in self.scalars]]
            for own in ("precision", "outcome_correlation")
        )
        return correlation_root(partials, n_outcomes) / np.sqrt(precisions)[..., None]

    @property
    def shares(self) -> Floats:
        """By chain and draw, what multiplies the cases."""
        return np.broadcast_to(1.0 if self.share is None else self.share, self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        if not self.fields.size:
            raise ValueError("No whole surfaces were kept; sample with surface_draws above 0.")
        return self.fields.shape[:2]

    @property
    def n_draws(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def has_effects(self) -> bool:
        """Whether some regions' factors hold effects of their own."""
        return self.has_rows and bool(self.effects or "unstructured_precision" in self.scalars)

    def on_link(self, values: Floats) -> Floats:
        """Fields or factors, on the scale on which they add."""
        return values if self.link == "identity" else np.log(values.clip(1e-38))

    def off_link(self, values: Floats) -> Floats:
        return values if self.link == "identity" else np.exp(values.clip(None, 88))

    def without_effects(self, regions: Ints) -> Floats:
        """On that scale, the factors that these regions would have with no effect of their own."""
        assert self.design and self.betas is not None
        return self.betas @ self.design.regional[regions].T - self.scalars["level"][..., None]

    def sums(
        self, parts: Parts, targets: Ints, weights: Floats, means: Floats | None = None
    ) -> Iterator[tuple[Ints, Floats]]:
        """Blocks of targets, and their weighted sums of risk by draw.

        `means` gets each part's mean cases for one expected.
        """
        order, size = np.argsort(targets, kind="stable"), max(_BLOCK // self.n_draws, 16)
        found, firsts, ranks = np.unique(targets[order], return_index=True, return_inverse=True)
        firsts = np.r_[firsts, len(order)]
        for first in range(0, len(found), size):
            last = min(first + size, len(found))
            sums = np.zeros((last - first, self.n_draws), np.float32)
            for start in range(firsts[first], firsts[last], size):
                span = slice(start, min(start + size, firsts[last]))
                rows, own = order[span], ranks[span] - first
                risks = self._risks(parts.take(rows))
                if means is not None:
                    means[rows] = risks @ (self.shares.ravel() / self.n_draws).astype(np.float32)
                starts = np.searchsorted(own, np.arange(own[0], own[-1] + 2))
                mix = weights[rows].astype(np.float32), np.arange(len(rows)), starts
                sums[own[0] : own[-1] + 1] += sparse.csr_array(mix) @ risks
            yield found[first:last], sums

    def draws(self, parts: Parts, targets: Ints, weights: Floats, n_targets: int) -> Floats:
        """Those sums, as an array (chain, kept draw, target)."""
        draws = np.full((self.n_draws, n_targets), np.nan, np.float32)
        for found, sums in self.sums(parts, targets, weights):
            draws[:, found] = sums.T
        return draws.reshape(*self.shape, n_targets)

    def residuals(self, parts: Parts) -> Floats:
        """The mean of what the regression leaves: a ratio, or under the identity a difference."""
        assert self.design is not None
        n_regions = self.factors.shape[2]
        keys, slots = np.unique(
            parts.column * np.int64(n_regions) + parts.region, return_inverse=True
        )
        means, size = np.empty(len(keys)), max(_BLOCK // self.n_draws, 16)
        for start in range(0, len(keys), size):
            column, region = np.divmod(keys[start : start + size], n_regions)
            rows = self.design.at(region, column)
            values = self._products(Parts(column, region, dict(enumerate(-rows.T))), float)
            means[start : start + size] = values.mean(axis=1)
        return means[slots]

    @functools.cached_property
    def _by_draw(self) -> tuple[Floats, Floats]:
        """The factors and the betas, with the draws on the last axis."""
        betas = np.zeros((*self.shape, 0)) if self.betas is None else self.betas
        factors = self.factors.reshape(self.n_draws, -1).T.astype(np.float32, order="C")
        return factors, betas.reshape(self.n_draws, betas.shape[2]).T.copy()

    def _products(self, parts: Parts, dtype: type = np.float32) -> Floats:
        """Parts by draws: risks, or odds."""
        (factors, betas), n_inside = self._by_draw, self.fields.shape[2]
        columns, slots = np.unique(parts.column, return_inverse=True)
        inner, outer = columns[columns < n_inside], columns[columns >= n_inside] - n_inside
        fields = [self.fields.take(inner, axis=2)]
        if self.outer_fields is not None and len(outer):
            fields.append(self.outer_fields.take(outer, axis=2))
        values: Floats = (
            np.concatenate(fields, axis=2).reshape(self.n_draws, -1).T.astype(dtype, "C")[slots]
        )
        combine = np.add if self.link == "identity" else np.multiply
        combine(values, factors[parts.region], out=values)
        if parts.shifts:
            shifts: Floats = np.array(list(parts.shifts.values()), dtype).T
            shifts = shifts @ betas[list(parts.shifts)].astype(dtype)
            if self.link != "identity":
                np.exp(shifts.clip(-70, 70, out=shifts), out=shifts)
            combine(values, shifts, out=values)
        return values

    def _risks(self, parts: Parts) -> Floats:
        values = self._products(parts)
        return values / (1 + values) if self.link == "logit" else values
