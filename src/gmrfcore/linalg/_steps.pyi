from enum import IntEnum

from .._support.types import Floats
from .backend import Analysis

class Step(IntEnum):
    FACTOR = 0
    LOGDET = 1
    SOLVE = 2
    INVERSE = 3

class Status(IntEnum):
    DONE = 0
    MISMATCH = 1
    NO_MEMORY = 2

class Steps:
    n_values: int
    n_factor: int
    def __init__(self, analysis: Analysis) -> None: ...
    def register(self, key: int) -> None: ...

def run(key: int, step: int, factor: Floats, given: Floats, result: Floats) -> int: ...
