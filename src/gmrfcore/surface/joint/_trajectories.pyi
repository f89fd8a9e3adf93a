import numpy as np

from ..._support.types import Floats
from ._density import Density, Point
from ._recorder import Recorder
from .warmup import StepControl

class Batch:
    scales: Floats
    betas: Floats
    predictor: Floats
    effect: Floats
    lognormal_ratio: Floats
    acceptance: Floats
    n_steps: Floats
    def __init__(self, n_rows: int, density: Density) -> None: ...

class Trajectories:
    point: Point
    def __init__(self, density: Density, noise: Floats, others: Floats, jitter: float) -> None: ...
    def refresh(self) -> float: ...
    def run(
        self,
        n: int,
        control: StepControl,
        rng: np.random.Generator,
        rows: Batch,
        recorder: Recorder | None,
        first: int = 0,
    ) -> StepControl: ...
