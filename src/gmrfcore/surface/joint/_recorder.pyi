from ..._support.types import Floats
from .._totals import Totals
from ._pieces import Pieces
from .domain import NodeTable

class Recorder:
    field: Floats
    factor: Floats
    level: float
    def __init__(self, table: NodeTable, pieces: Pieces, totals: Totals) -> None: ...
