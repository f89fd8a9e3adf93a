"""The Gaussian field on a lattice, and the pieces of it that a data set's rows are made of."""

import dataclasses
import functools
from dataclasses import dataclass

from scipy import sparse

from .._support.types import Array, Floats, Identity, Ints
from ..correlation.spectrum import Spectrum
from ..lattice import Lattice
from ..lattice.lattice import mesh_of
from ..lattice.layers import Layer
from ..lattice.mesh import Mesh
from ..lattice.periods import Periods
from .hyperparameters import Hyperparameter
from .levels import Covariance


@dataclass(frozen=True)
class Field:
    """A component whose cosine coefficients are independent. Its range is in map units."""

    lattice: Lattice
    spectrum: Spectrum
    periods: Periods
    precision: Hyperparameter
    range: Hyperparameter
    persistence: Hyperparameter | None  # from one period to the next
    covariance: Covariance | None = None  # between outcomes; `precision` is then the first one's

    @functools.cached_property
    def meshes(self) -> list[Mesh]:
        """Each period's."""
        return self.periods.meshes(mesh_of(self.lattice))

    @functools.cached_property
    def nodes(self) -> Ints:
        """Those inside the regions, period after period."""
        return self.periods.inside(mesh_of(self.lattice))

    @functools.cached_property
    def outer_nodes(self) -> list[Ints]:
        """By period, the nodes outside the regions at which the field is kept."""
        return [mesh.outer_nodes(self.periods.n) for mesh in self.meshes]

    def shares(self, scales: Floats | None = None) -> sparse.csr_array:
        """The nodes inside, by rows: each row's part of a cell, as its scale weighs it."""
        cover = self.periods.stacked(mesh_of(self.lattice).cover).T.tocsr()[self.nodes]
        if scales is not None:
            cover.data *= scales[cover.indices]
        return sparse.csr_array(sparse.diags_array(1 / cover.sum(axis=1)) @ cover)

    def extended(self, top: int, bottom: int, left: int, right: int) -> "Field":
        """The same nodes, in the same order, on a larger lattice."""
        lattice = Lattice(mesh_of(self.lattice).extended(top, bottom, left, right))
        spectrum = Spectrum(self.spectrum.name, lattice.shape, self.spectrum.proxy)
        return dataclasses.replace(self, lattice=lattice, spectrum=spectrum)


@dataclass(frozen=True)
class PixelTable:
    """Pieces with about as many pixels are side by side in a group, and their pixels run down it.

    Spare places have no weight, and spare lanes repeat a piece.
    """

    starts: Ints  # the first row of each group
    pieces: Ints  # groups by lanes
    weights: Array  # rows by lanes
    covariates: Array  # rows by covariates by lanes

    def identity(self) -> Identity:
        """For checkpoints."""
        return self.pieces, self.weights, self.covariates


@dataclass(frozen=True)
class Layers:
    """The covariates that vary within regions. Arrays have a row for each."""

    given: dict[str, list[Layer]]  # by name and period
    on_nodes: Floats  # at the nodes inside, period after period
    on_pieces: Floats  # the means over each region's part of a cell, less the region's
    spreads: dict[str, float]  # the sds of the rasters over the pixels where people live
    pixels: PixelTable | None = None  # with rasters; the values are less the region's mean too
