import numpy as np

from ..._support.types import Array, Floats
from ._periods import Periods
from .domain import SpectrumTable

class Modes:
    def __init__(
        self, table: SpectrumTable, n_modes: int, periods: Periods, scores: Array | None
    ) -> None: ...

def normals(rng: np.random.Generator, values: Floats) -> None: ...
