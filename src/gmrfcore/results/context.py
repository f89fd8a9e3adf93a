"""What gives a posterior's draws their meaning."""

from dataclasses import dataclass

from .. import geometry
from .._typing import Array
from ..observations import Observations
from .surface import Surface


@dataclass
class Context:
    dims: dict[str, tuple[str, ...]]  # of each array with more axes than (chain, draw)
    coords: dict[str, Array]  # the labels along each dimension
    observations: Observations | None = None  # in the row-major order of `risk`
    fixed: tuple[str, ...] = ()  # quantities that were not sampled
    regions: geometry.Regions | None = None
    surface: Surface | None = None
