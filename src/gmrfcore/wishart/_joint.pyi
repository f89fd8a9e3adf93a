import numpy as np

from ..mcmc.adaptation import Reference
from .joint import Batch, WishartState, WishartSystem

class MatrixNormal:
    def __init__(
        self, system: WishartSystem, state: WishartState, reference: Reference
    ) -> None: ...
    def run(self, tuning: int, thin: int, rng: np.random.Generator, rows: Batch) -> bool: ...
