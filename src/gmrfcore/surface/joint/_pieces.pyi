from ..._support.types import Floats
from .tables import PieceTable

class Pieces:
    betas: Floats
    def __init__(self, table: PieceTable, n_window: int, n_stages: int) -> None: ...
