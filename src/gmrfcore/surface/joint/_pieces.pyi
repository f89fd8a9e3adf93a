from .domain import PieceTable

class Pieces:
    def __init__(self, table: PieceTable, n_window: int, n_stages: int) -> None: ...
