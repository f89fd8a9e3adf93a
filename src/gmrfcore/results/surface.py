"""The posterior of the risk surface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .. import _checks
from .._archive import record
from .._extras import require
from .._typing import Floats
from ..lattice import Lattice


@record
class SurfaceTotals:
    """One chain's running moments at the nodes inside, and a few evenly spaced whole draws.

    A draw is a field on the nodes times a factor for each region. `shares` says how the regions
    divide each cell.
    """

    def __init__(self, n_nodes: int, most_kept: int) -> None:
        self.most_kept = most_kept
        self.count, self.spacing = 0, 1
        self.mean, self.squares, self.above_one = np.zeros((3, n_nodes))
        self.fields: list[Floats] = []
        self.factors: list[Floats] = []

    def add(self, field: Floats, factor: Floats, shares: sparse.csr_array) -> None:
        if self.most_kept and self.count % self.spacing == 0:
            self.fields.append(field.astype(np.float32))
            self.factors.append(factor)
            if len(self.fields) > self.most_kept:
                self.spacing *= 2
                del self.fields[1::2], self.factors[1::2]
        self.count += 1
        uniform = np.ptp(factor) <= 1e-13 * factor[0]
        risk = field * (factor[0] if uniform else shares @ factor)
        self.above_one += risk > 1
        risk -= self.mean  # Welford's update
        self.mean += risk * (1 / self.count)
        risk *= risk
        risk *= 1 - 1 / self.count
        self.squares += risk


class Surface:
    """The posterior of the relative risk at each node. Arrays are NaN outside the regions.

    The mean, the standard deviation and the probability of exceeding 1 come from every draw.
    Other thresholds and quantiles come from the few whole surfaces that were kept.

    Attributes
    ----------
    lattice : Lattice
    """

    def __init__(self, lattice: Lattice, moments: Floats, fields: Floats, factors: Floats) -> None:
        self.lattice = lattice
        self._moments = moments  # mean, sd and P(risk > 1), by the nodes inside
        self._fields, self._factors = fields, factors  # (chain, kept draw, ...)

    @classmethod
    def _pool(cls, lattice: Lattice, chains: Sequence[SurfaceTotals]) -> "Surface":
        count = sum(chain.count for chain in chains)
        mean = sum(chain.count * chain.mean for chain in chains) / count
        squares = sum(chain.squares + chain.count * (chain.mean - mean) ** 2 for chain in chains)
        above_one = sum(chain.above_one for chain in chains) / count
        kept = min(len(chain.fields) for chain in chains)
        return cls(
            lattice,
            np.array([mean, np.sqrt(squares / max(count - 1, 1)), above_one]),
            np.array([chain.fields[:kept] for chain in chains]),
            np.array([chain.factors[:kept] for chain in chains]),
        )

    @property
    def mean(self) -> Floats:
        """The posterior mean, of the lattice's shape."""
        return self._on_lattice(self._moments[0])

    @property
    def sd(self) -> Floats:
        """The posterior standard deviation, of the lattice's shape."""
        return self._on_lattice(self._moments[1])

    @property
    def x(self) -> Floats:
        """The coordinate of each column."""
        return self.lattice.x

    @property
    def y(self) -> Floats:
        """The coordinate of each row, from north to south."""
        return self.lattice.y

    @property
    def crs(self) -> Any:
        """The pyproj.CRS of the coordinates, or None."""
        return self.lattice.crs

    def exceedance(self, threshold: float = 1.0) -> Floats:
        """The probability that the risk exceeds a threshold."""
        if _checks.number(threshold, "threshold") == 1:
            return self._on_lattice(self._moments[2])
        return self._on_lattice((self._kept() > threshold).mean(axis=(0, 1)))

    def quantile(self, probability: Any) -> Floats:
        """Posterior quantiles; several probabilities add a first axis."""
        return self._on_lattice(np.quantile(self._kept(), probability, (0, 1), method="hazen"))

    def draws(self) -> Floats:
        """The surfaces that were kept: an array (chain, draw, row, column)."""
        return self._on_lattice(self._kept())

    def to_xarray(self) -> Any:
        """A Dataset of `mean`, `sd` and `exceedance`, georeferenced by the CF conventions.

        Its ``to_netcdf`` writes a file that GDAL, and so a GIS, places on the map.
        """
        xarray = require("xarray")
        layers = {
            "mean": (self.mean, "posterior mean of the relative risk"),
            "sd": (self.sd, "posterior standard deviation of the relative risk"),
            "exceedance": (self.exceedance(), "probability that the relative risk exceeds 1"),
        }
        axes = {
            name: {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"}
            for name in "xy"
        }
        coords: dict[str, Any] = {"y": ("y", self.y, axes["y"]), "x": ("x", self.x, axes["x"])}
        placed = {}
        if self.crs is not None:
            unit = self.crs.axis_info[0].unit_name.replace("metre", "m").replace(" ", "_")
            axes["x"]["units"] = axes["y"]["units"] = unit
            coords["spatial_ref"] = ((), 0, self.crs.to_cf())
            placed = {"grid_mapping": "spatial_ref"}
        return xarray.Dataset(
            {
                name: (("y", "x"), values, {"long_name": meaning, **placed})
                for name, (values, meaning) in layers.items()
            },
            coords,
        )

    def __repr__(self) -> str:
        low, high = self._moments[0].min(), self._moments[0].max()
        return f"Surface(mean risk {low:.3g} to {high:.3g} on {self.lattice})"

    def _require_kept(self) -> None:
        if not self._fields.size:
            raise ValueError("No whole surfaces were kept; sample with surface_draws above 0.")

    def _kept(self) -> Floats:
        self._require_kept()
        shares, risks = self.lattice._shares(), self._fields.copy()
        for chain, factors in zip(risks, self._factors, strict=True):
            chain *= (shares @ factors.T).T
        return risks

    def _on_lattice(self, values: Floats) -> Floats:
        full = np.full((*values.shape[:-1], *self.lattice.shape), np.nan, values.dtype)
        full[..., self.lattice.inside] = values
        return full
