"""Draw a true surface and counts from the lattice model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Floats, Ints, Seed
from ..correlation import functions
from ..correlation.spectrum import Spectrum, draw_field
from ..inputs import matching
from ..lattice import Lattice
from ..lattice.lattice import mesh_of
from ..lattice.mesh import check_length
from ..lattice.padding import Padding
from .model import check_lattice
from .padding import padding_for


@dataclass(frozen=True)
class Simulation:
    """A true surface and counts that were drawn from it, as `simulate` returns them.

    Attributes
    ----------
    surface : array of the lattice's shape
        The risk at each node, and NaN outside the regions.
    risk : array
        Each region's weighted mean of the surface.
    observed : array
        Each region's count.
    """

    surface: Floats
    risk: Floats
    observed: Ints


def simulate(
    expected: ArrayLike,
    lattice: Lattice,
    *,
    precision: float,
    range: float,
    intercept: float = 0.0,
    correlation: str = "exponential",
    proxy: bool = True,
    rng: Seed = None,
) -> Simulation:
    """Draw a risk surface and counts. The arguments mean what they do in `LatticeModel`.

    Parameters
    ----------
    expected : array_like
        Each region's count at a risk of 1.
    precision, range, intercept : float
        The true values. They cannot be priors.

    Returns
    -------
    Simulation
        With the true ``surface``, each region's ``risk``, and its ``observed`` count.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> lattice = gm.Lattice.from_labels([[0, 0, 1, 1]])
    >>> truth = gm.simulate([20, 30], lattice, precision=8, range=3, rng=1)
    >>> truth.surface.shape, truth.observed.shape
    ((1, 4), (2,))
    """
    mesh = mesh_of(check_lattice(lattice))
    matching.check_order(mesh.regions.rows, {"expected": expected})
    expected = matching.per_region(expected, lattice.ids, "expected")
    usable = (expected >= 0) & (expected < np.inf)
    matching.refuse_rows(~usable, expected, lattice.ids, "expected", "it must be 0 or more")
    cells = checks.positive(range, "range") / lattice.cell_size
    check_length(range, "range", mesh)
    if cells > functions.LONGEST_RANGE:
        raise ValueError(f"range is {cells:g} cells; the limit is {functions.LONGEST_RANGE:g}.")
    options = functions.check_name(correlation), checks.flag(proxy, "proxy")
    padding = Padding()
    if mesh.has_default_buffer:
        padding = padding_for(lattice.inside, *options, cells)
    own = padding.apply(np.ones(lattice.shape, bool))
    eigenvalues = Spectrum(correlation, own.shape, proxy).eigenvalues(cells)
    rng = checks.generator(rng)
    field = draw_field(checks.positive(precision, "precision") * eigenvalues, rng)
    field = field[own].reshape(lattice.shape)
    field += checks.number(intercept, "intercept")
    if field.max() + np.log(max(expected.max(), 1)) > 34:
        raise ValueError("The counts would exceed 1e15: raise precision, or lower intercept.")
    surface = np.exp(field)
    risk = lattice.weights @ surface.ravel()
    return Simulation(np.where(lattice.inside, surface, np.nan), risk, rng.poisson(expected * risk))
