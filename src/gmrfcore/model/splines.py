"""Cubic splines on even knots, with a penalty on second differences (Eilers and Marx 1996)."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from .._support import checks
from .._support.archive import record
from .._support.memory import require_memory
from .._support.types import Floats
from ..lattice.factors import LayerCovariate
from ..lattice.layers import Layer, values_of
from ..lattice.mesh import Raster
from .mappers import Indexed, NewRows, Placement

# The four basis functions that are not zero between two knots, as cubics from 0 to 1.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


@record("Spline")
@dataclass(frozen=True)
class Spline(Indexed):
    """Its nodes are the coefficients, each labelled by the centre of its basis function."""

    low: float
    high: float
    is_cyclic: bool
    means: Floats  # of the basis functions, over the rows that were fitted

    @classmethod
    def over(
        cls, x: Floats, n_knots: int, period: float | None, weights: Floats | None = None
    ) -> "Spline":
        low, high = (0.0, period) if period else (float(x.min()), float(x.max()))
        places = np.arange(n_knots) / n_knots if period else np.r_[-1 : n_knots + 1] / (n_knots - 1)
        fields = "", low + (high - low) * places, low, high, bool(period)
        basis = cls(*fields, np.zeros(0)).basis(x)
        return cls(
            *fields, basis.mean(axis=0) if weights is None else weights @ basis / weights.sum()
        )

    @property
    def has_levels(self) -> bool:
        return False

    def basis(self, x: Floats) -> sparse.csr_array:
        """Values by nodes. Beyond its ends it is a straight line, unless it is cyclic."""
        n = len(self.nodes)
        n_gaps = n if self.is_cyclic else n - 3
        places = (x - self.low) / (self.high - self.low) * n_gaps
        places = places % n if self.is_cyclic else places
        gap = np.floor(places).clip(0, n_gaps - 1).astype(np.intp)
        t = (places - gap).clip(0, 1)[:, None]
        slopes = np.arange(1, 4) * t ** np.arange(3) @ _CUBICS[1:]
        values = t ** np.arange(4) @ _CUBICS + ((places - gap)[:, None] - t) * slopes
        nodes = (gap[:, None] + np.arange(4) - self.is_cyclic) % n
        rows = np.arange(len(x)).repeat(4)
        return sparse.csr_array((values.ravel(), (rows, nodes.ravel())), (len(x), n))

    def penalty(self) -> sparse.csr_array:
        """Scaled so that the curve's variances at the knots have a geometric mean of one."""
        n = len(self.nodes)
        ring = np.eye(n) - 2 * np.roll(np.eye(n), 1, 1) + np.roll(np.eye(n), 2, 1)
        differences = ring if self.is_cyclic else ring[:-2]
        knots = self.nodes if self.is_cyclic else self.nodes[1:-1]
        variances = ((self.basis(knots) @ np.linalg.pinv(differences, 1e-10)) ** 2).sum(axis=1)
        return sparse.csr_array(differences.T @ differences * np.exp(np.log(variances).mean()))

    def place(self, rows: NewRows, name: str) -> Placement:
        x = checks.finite(rows.columns[self.column].values, f"Column {self.column!r}")
        return Placement(self.basis(x), np.zeros(0))


@record("SmoothLayer")
@dataclass(frozen=True)
class SmoothLayer(LayerCovariate):
    """A smooth of a layer. Each of its basis functions is a layer of the design."""

    spline: Spline = field(kw_only=True)

    @property
    def outputs(self) -> dict[str, str]:
        return {f"{self.name}[{k}]": self.name for k in range(len(self.spline.nodes))}

    def of_values(self, values: Floats) -> dict[str, Floats]:
        """The basis functions, by name. They are NaN where the value is."""
        what = f"The smooth {self.name!r} of {values.size:,} pixels"
        require_memory(values.size * (300 + 8 * len(self.outputs)), what, "Use larger pixels.")
        known = np.isfinite(values)
        basis = np.full((len(self.outputs), *values.shape), np.nan, values.dtype)
        basis[:, known] = self.spline.basis(values[known].astype(float)).toarray().T
        return dict(zip(self.outputs, basis, strict=True))

    def of_layer(self, layer: Layer) -> dict[str, Layer]:
        values = values_of(layer)
        if not isinstance(layer, Raster):
            return dict(self.of_values(values))
        parts = self.of_values(values.astype(np.result_type(values, np.float32)))
        return {name: replace(layer, values=own) for name, own in parts.items()}
