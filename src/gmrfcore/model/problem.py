"""The posterior of a model, as every sampler is given it.

Row i of a data set has a family's distribution, given its predictor. Over rows that is

    predictor = design @ betas + sum of loading @ component

On a lattice a row is made of pieces, and the field and the covariates are averaged over those:

    predictor = link(weights @ inverse_link(field + covariates @ betas + loading @ component))

A point's pieces are its four nodes, and it has no link inside: weights @ field + design @ betas.
Events are counts in parts of cells. study.py joins the problems of several sources.
"""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from .._support.types import Floats, Ints
from ..inputs.columns import Column
from ..inputs.covariates import Covariate
from .components import Component
from .field import Field, Layers
from .hyperparameters import Hyperparameter, Hyperparameters, Loading
from .levels import Loadings
from .observations import Observations
from .regression import Regression
from .splines import SmoothLayer


@dataclass(frozen=True)
class DataSet:
    observations: Observations
    parameters: list[Hyperparameter]  # of the family
    regression: Regression  # of a layer, its design has the rows' means
    loadings: dict[str, sparse.csr_array]  # rows by nodes, for each component with a sparse prior
    columns: dict[str, Column]  # those of the user's table that it used
    covariates: list[Covariate]  # they make the design from those, apart from the layers
    support: Layers | None = None  # if its rows are pieces of the lattice
    kind: Literal["areas", "points", "events"] = "areas"
    # As one of a study's sources: what multiplies the field, and the columns of the regression and
    # the components that it shares with the others, which are multiplied too.
    field_loading: Loading | None = None
    shared: frozenset[str] = frozenset()

    @property
    def layers(self) -> Layers:
        assert self.support is not None
        return self.support

    @property
    def smooths(self) -> dict[str, SmoothLayer]:
        """The components that are smooths of layers."""
        return {own.name: own for own in self.covariates if isinstance(own, SmoothLayer)}

    @property
    def beta_names(self) -> list[str]:
        """Of what a surface depends on: the regression, and then the nodes of those smooths."""
        nodes = [name for own in self.smooths.values() for name in own.outputs]
        return [""] * self.regression.n_intercepts + self.regression.names + nodes

    @property
    def design(self) -> Floats:
        """Rows by those."""
        bases = (self.loadings[name].toarray() for name in self.smooths)
        return np.hstack([self.regression.design, *bases])

    @property
    def layer_betas(self) -> Ints:
        """Which of them have a layer."""
        return np.array([self.beta_names.index(name) for name in self.layers.given], int)

    def regional_design(self) -> Floats:
        """The design, with each layer's mean over the nodes in place of the rows'."""
        design = self.design
        design[:, self.layer_betas] = self.layers.on_nodes.mean(axis=1)
        return design


@dataclass(frozen=True)
class Problem:
    data: DataSet
    components: list[Component]
    lattice_field: Field | None = None
    # The same field and betas on the whole map, unless the rows cover it. Rows that are areas are
    # its first regions. The others have no effects of their own.
    canvas: "Problem | None" = None
    pooling: sparse.csr_array | None = None  # for events: the canvas's risks from the rows'

    @property
    def drawn(self) -> "Problem":
        """That whose rows the surface is drawn on."""
        return self.canvas or self

    @property
    def reported(self) -> "Problem":
        """That whose rows the user sees."""
        return self.drawn if self.data.kind == "events" else self

    @property
    def has_lognormal_ratio(self) -> bool:
        return self.observations.link == "log" and self.data.kind == "areas"

    @property
    def row_effects(self) -> list[Component]:
        """The components that belong to the rows, and not to the surface."""
        return [own for own in self.components if own.name not in self.data.smooths]

    @property
    def kept_effects(self) -> list[Component]:
        """Those that a kept surface holds. The unstructured effects of areas follow from it."""
        is_implied = [own.name for own in self.row_effects] == ["unstructured"]
        return [] if is_implied and self.data.kind == "areas" else self.row_effects

    def extended(self, **sides: int) -> "Problem":
        """On a larger lattice."""
        return dataclasses.replace(self, lattice_field=self.field.extended(**sides))

    @property
    def field(self) -> Field:
        assert self.lattice_field is not None
        return self.lattice_field

    @property
    def observations(self) -> Observations:
        return self.data.observations

    @property
    def regression(self) -> Regression:
        return self.data.regression

    @property
    def hyper(self) -> Hyperparameters:
        """In the order that checkpoints know them by."""
        members = [member for component in self.components for member in component.hyperparameters]
        groups = [own.covariance or own.loadings for own in self.components]
        if field := self.lattice_field:
            sizes = field.covariance.members if field.covariance else [field.precision]
            members = [*sizes, field.range, *members, *filter(None, [field.persistence])]
            groups.append(field.covariance)
        members += [*self.data.parameters, *filter(None, [self.data.field_loading])]
        return Hyperparameters([*dict.fromkeys(members)], [*dict.fromkeys(filter(None, groups))])

    @property
    def loadings(self) -> list[Loadings]:
        """Those of its shared effects."""
        return list(dict.fromkeys(own.loadings for own in self.components if own.loadings))

    def loading(self, component: Component) -> sparse.csr_array:
        return self.data.loadings[component.name]

    def free_lines(self) -> dict[str, Floats]:
        """By row, the straight line that a component's prior leaves free."""
        return {
            component.name + f" (level {k + 1})" * bool(component.covariance): self.loading(
                component
            )
            @ line
            for component in self.components
            for block in component.blocks
            for k, line in enumerate(block.unpenalised)
        }

    def observing(self, observations: Observations) -> "Problem":
        """The same model and priors, with other values."""
        return self.with_data(observations=observations)

    def with_data(self, **changes: object) -> "Problem":
        data = dataclasses.replace(self.data, **changes)  # type: ignore[arg-type]
        return dataclasses.replace(self, data=data)
