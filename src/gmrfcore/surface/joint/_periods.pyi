from ..._support.types import Floats

class Periods:
    def __init__(self, gaps: Floats) -> None: ...
