"""The product of two effects."""

from __future__ import annotations

import dataclasses
from typing import Self

from ..graph import Graph
from ..inputs.columns import UsedColumns
from ..model import kronecker
from ..model.hyperparameters import Spread
from ..model.kronecker import structure_of
from ..model.mappers import Product, row_products
from ..model.observations import Observations
from ._base import Attached, ByRow, Effect, Given
from ._single import BYM2
from ._smooth import Smooth


class Interaction(Effect):
    """An effect for each pair of nodes of two others, with the product of their structures.

    It is orthogonal to the null space of that product: so with an `ICAR` it sums to zero over each
    component, and with a `RandomWalk` over time, where order 2 also removes each straight line.
    Named ``w``, it draws ``w`` (chain, draw, first's node, second's node), ``w_precision``, and
    ``w_rho1`` and ``w_rho2`` for the factors that have one.

    Parameters
    ----------
    first, second : Effect
        Each has an `index`, and no precision or weights. `BYM2` is a sum, and cannot be one.

    Examples
    --------
    Knorr-Held's type II, a random walk for each area:

    >>> from gmrfcore.effects import IID, Interaction, RandomWalk
    >>> Interaction(IID(index=["a", "a", "b", "b"]), RandomWalk(index=[1, 2, 1, 2]))
    Interaction(IID(), RandomWalk())
    """

    def __init__(
        self,
        first: Effect,
        second: Effect,
        *,
        precision: Given = None,
        variance: Given = None,
        sd: Given = None,
        weights: ByRow = None,
    ) -> None:
        super().__init__(Spread(precision, variance, sd), None, None, weights)
        self._factors = first, second
        for place, factor in zip(("first", "second"), self._factors, strict=True):
            label = f"The {place} factor, {type(factor).__name__},"
            if not isinstance(factor, Effect):
                raise TypeError(f"{label} is not one of gmrfcore.effects.")
            if factor._is_by_level:
                raise ValueError(f"{label} cannot be one. Put the Interaction inside it.")
            if isinstance(factor, BYM2 | Interaction):
                raise ValueError(
                    f"{label} has no single structure to multiply. Use Leroux, or add one "
                    "Interaction for ICAR and one for IID."
                )
            if isinstance(factor, Smooth):
                raise ValueError(
                    f"{label} cannot be one. For a curve in each group, use RandomWalk(2)."
                )
            if factor._spread.given is not None or factor._weights is not None:
                own = "weights" if factor._spread.given is None else factor._spread.keyword
                raise ValueError(f"{label} has its own {own}=. Give that to the Interaction.")
            if factor._index is None:
                raise ValueError(f"{label} needs index=, with each row's node.")

    def _graphs(self) -> list[Graph]:
        return [graph for own in self._factors for graph in own._graphs()]

    def _on(self, data: object, name: str) -> Self:
        own = super()._on(data, name)
        own._factors = self._factors[0]._on(data, name), self._factors[1]._on(data, name)
        return own

    def _inputs(self, name: str) -> dict[str, object]:
        indices = {f"index {k + 1} of {name!r}": f._index for k, f in enumerate(self._factors)}
        return indices | super()._inputs(name)

    def _attach(self, name: str, used: UsedColumns, data: Observations, side: str = "") -> Attached:
        factors, loadings = zip(
            *(own._attach(name, used, data, k) for k, own in zip("12", self._factors, strict=True)),
            strict=True,
        )
        blocks = [factor.blocks[0] for factor in factors]
        first, second = (  # a factor's determinant enters once for each dimension of the other
            dataclasses.replace(factor, rho=factor.rho and factor.rho.repeated(other.rank))
            for factor, other in zip(factors, blocks[::-1], strict=True)
        )
        component = dataclasses.replace(
            first,
            mapper=Product(
                (first.mapper, second.mapper), (structure_of(blocks[0]), structure_of(blocks[1]))
            ),
            blocks=[kronecker.product(*blocks)],
            factors=(first, second),
        )
        return self._sized(component, row_products(*loadings), used, data)

    def __repr__(self) -> str:
        parts = [*map(repr, self._factors), str(self._spread)]
        return f"Interaction({', '.join(filter(None, parts))})"
