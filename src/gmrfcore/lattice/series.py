"""Covariates and populations that have a layer for each period."""

from dataclasses import dataclass

from .._support.types import Array, Label
from .arrays import OnLattice
from .bands import Band
from .times import match


@dataclass(frozen=True)
class Series:
    """Layers with a time for each. Without labels they are a plain array's, in order of time."""

    layers: list[OnLattice | Band]
    labels: list[Label] | None
    dim: str = ""  # along which they lay, if in one DataArray or file

    def by_period(self, times: Array | None, name: str) -> list[OnLattice | Band]:
        """Its layer at each time."""
        if times is None:
            raise ValueError(f"{self.refusal(name)}, or give the model time=.")
        if self.labels is not None:
            return [self.layers[k] for k in match(times, self.labels, name)]
        if self.dim:
            raise ValueError(
                f"{name} has no times along {self.dim!r}. Give them with assign_coords, and select "
                "one value of any other dimension."
            )
        if len(self.layers) != len(times):
            raise ValueError(f"{name} has {len(self.layers)} layers, for {len(times)} periods.")
        return self.layers

    def refusal(self, name: str) -> str:
        """How a message starts, where one layer is wanted."""
        if not self.dim:
            return f"{name} has several layers. Choose one"
        return (
            f"{name} has {len(self.layers)} bands along {self.dim!r}. Choose one, as with "
            f"rioxarray.open_rasterio(path).sel({self.dim}=...)"
        )
