import numpy as np

from ._support.types import Floats, Ints
from .surface.block.sampler import BlockLayout

MOST_NEWTON_STEPS: int
NEWTON_TOLERANCE: float

class Partition:
    n_blocks: int
    block_of: memoryview
    block_start: memoryview
    members: memoryview
    bandwidth: memoryview
    def __init__(self, layout: BlockLayout) -> None: ...
    def draw_blocks(self, order: int, rng: np.random.Generator, block_of: Ints) -> None: ...
    def set_blocks(self, block_of: Ints) -> None: ...

class Sweep:
    blocks: Partition
    acceptance: memoryview
    def __init__(self, layout: BlockLayout) -> None: ...
    def work_needed(self) -> int: ...
    def run(
        self, field: Floats, stencil: Floats, mean: float, work: Floats, rng: np.random.Generator
    ) -> None: ...
