from ._pieces import Pieces
from .survey import StandIn
from .tables import SourceTable

class Regions:
    following: Regions | None
    pieces: Pieces
    def __init__(
        self,
        source: SourceTable,
        stand_in: StandIn,
        n_window: int,
        n_newton: int,
        following: Regions | None,
    ) -> None: ...
