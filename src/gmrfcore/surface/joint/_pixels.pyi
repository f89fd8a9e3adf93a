from ..._support.types import Floats
from .pixels import PixelTable

N_LANES: int

class PixelSums:
    risk: Floats
    complement: Floats
    slope: Floats
    def __init__(self, table: PixelTable, logit: bool) -> None: ...
    def tilted(self, field: Floats, betas: Floats) -> Floats: ...
