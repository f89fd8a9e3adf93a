"""The posterior of a model, as every sampler is given it.

Row i of a data set has a family's distribution, given its predictor. Over rows that is

    predictor = design @ betas + sum of loading @ component

On a lattice a row is made of pieces, and the field and the covariates are averaged over those:

    predictor = link(weights @ inverse_link(field + covariates @ betas))
                + sum of loading @ component

A point's pieces are its four nodes, and it has no link inside: weights @ field + design @ betas.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._support.types import Bools, Floats, Ints
from ..inputs.columns import Column
from ..inputs.covariates import Covariate
from .components import Component
from .field import Field, Layers
from .hyperparameters import Hyperparameter, Hyperparameters
from .observations import Observations
from .regression import Regression


@dataclass(frozen=True)
class DataSet:
    observations: Observations
    parameters: list[Hyperparameter]  # of the family
    regression: Regression  # of a layer, its design has the rows' means
    loadings: dict[str, sparse.csr_array]  # rows by nodes, for each component with a sparse prior
    columns: dict[str, Column]  # those of the user's table that it used
    covariates: list[Covariate]  # they make the design from those, apart from the layers
    support: Layers | None = None  # if its rows are pieces of the lattice

    @property
    def layers(self) -> Layers:
        assert self.support is not None
        return self.support

    @property
    def layer_betas(self) -> Ints:
        """Which coefficients have a layer."""
        places = [self.regression.names.index(name) for name in self.layers.given]
        return np.array(places, int) + self.regression.n_intercepts

    def regional_design(self) -> Floats:
        """The regression's, with each layer's mean over the nodes in place of the rows'."""
        design = self.regression.design.copy()
        design[:, self.layer_betas] = self.layers.on_nodes.mean(axis=1)
        return design


@dataclass(frozen=True)
class Problem:
    data: DataSet
    components: list[Component]
    lattice_field: Field | None = None
    # If the rows are points: the same field and betas on the map's regions, which have no data.
    canvas: "Problem | None" = None

    @property
    def drawn(self) -> "Problem":
        """That whose rows the surface is drawn on."""
        return self.canvas or self

    @property
    def inside(self) -> Bools:
        """The nodes of a row or of the map."""
        return self.field.lattice.inside | self.drawn.field.lattice.inside

    def extended(self, **sides: int) -> "Problem":
        """On a larger lattice."""
        canvas = self.canvas and self.canvas.extended(**sides)
        return dataclasses.replace(self, lattice_field=self.field.extended(**sides), canvas=canvas)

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
        if field := self.lattice_field:
            members = [field.precision, field.range, *members, *filter(None, [field.persistence])]
        return Hyperparameters(members + self.data.parameters)

    def loading(self, component: Component) -> sparse.csr_array:
        return self.data.loadings[component.name]

    def free_lines(self) -> dict[str, Floats]:
        """By row, the straight line that a component's prior leaves free."""
        return {
            component.name: self.loading(component) @ line
            for component in self.components
            for block in component.blocks
            for line in block.unpenalised
        }

    def observing(self, observations: Observations) -> "Problem":
        """The same model and priors, with other values."""
        return self.with_data(observations=observations)

    def with_data(self, **changes: object) -> "Problem":
        data = dataclasses.replace(self.data, **changes)  # type: ignore[arg-type]
        return dataclasses.replace(self, data=data)
