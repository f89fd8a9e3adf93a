from ..._support.types import Floats
from ._quads import Quads
from .pixels import PixelTable

N_LANES: int

class PixelSums:
    risk: Floats
    complement: Floats
    slope: Floats
    def __init__(
        self, table: PixelTable, logit: bool, quads: Quads | None = None, n_stages: int = 1
    ) -> None: ...
    def tilted(self, field: Floats, betas: Floats) -> Floats: ...
