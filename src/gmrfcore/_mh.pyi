from typing import Any

import numpy as np

from ._typing import Floats, Ints

MOST_NEWTON_STEPS: int
NEWTON_TOLERANCE: float

class Sweep:
    n_blocks: int
    block_of: memoryview
    block_start: memoryview
    members: memoryview
    bandwidth: memoryview
    acceptance: memoryview
    def __init__(self, layout: Any) -> None: ...
    def draw_blocks(self, order: int, rng: np.random.Generator, block_of: Ints) -> None: ...
    def set_blocks(self, block_of: Ints) -> int: ...
    def run(
        self, field: Floats, stencil: Floats, mean: float, work: Floats, rng: np.random.Generator
    ) -> None: ...
