from ..._support.types import Floats
from ._periods import Periods
from .kriging import PatternPlan

class Matheron:
    def __init__(self, plan: PatternPlan, periods: Periods, weights: Floats) -> None: ...
    def determinant_gap(self) -> float: ...
