from ..._support.types import Floats
from ._outcomes import Outcomes

class Periods:
    def __init__(self, gaps: Floats, outcomes: Outcomes | None, size: int) -> None: ...
