from ..._support.types import Floats
from .._totals import Totals
from ._pieces import Pieces
from .tables import SourceTable

class Recorder:
    pieces: Pieces
    field: Floats
    factor: Floats
    level: float
    loading: float
    def __init__(
        self, source: SourceTable, pieces: Pieces, totals: Totals, following: Recorder | None
    ) -> None: ...
