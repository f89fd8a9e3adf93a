import numpy as np

from .classic import Batch, ClassicState, ClassicSystem

class Classic:
    def __init__(self, system: ClassicSystem, state: ClassicState) -> None: ...
    def run(self, first: int, warmup: int, rng: np.random.Generator, rows: Batch) -> None: ...
