import numpy as np

from .._support.types import Array, Floats, Ints, Sparse
from ..mcmc.adaptation import Reference
from ._transport import Factorizer, Placer
from .joint import LatentState
from .survey import Mixture

class Position:
    def __init__(
        self, factorizer: Factorizer, placer: Placer, state: LatentState, offsets: Sparse
    ) -> None: ...
    def refresh(self) -> tuple[float, Floats]: ...
    def weigh(
        self, thetas: Floats, rng: np.random.Generator | None, log_weights: Floats
    ) -> None: ...

class ThetaMove:
    def __init__(self, at: Position, state: LatentState) -> None: ...

class MixtureMove:
    def __init__(self, at: Position, mixture: Mixture, rate: float) -> None: ...

class RivalMove:
    def __init__(self, at: Position, pairs: Array, n_groups: Ints) -> None: ...

class SliceMove:
    def __init__(self, at: Position, means: Floats) -> None: ...

class FieldMove:
    def __init__(self, at: Position, state: LatentState, target: float, kicks_once: bool) -> None: ...

class Batch:
    theta: Floats
    x: Floats
    noise: Floats
    predictor: Floats
    b: Floats
    acceptance: Floats
    hyper_acceptance: Floats
    n_steps: Floats
    log_weight: Floats
    def __init__(self, n: int, at: Position) -> None: ...

class Engine:
    n_sweeps: int
    def __init__(
        self,
        at: Position,
        *,
        theta_move: ThetaMove,
        mixture_move: MixtureMove | None,
        field_move: FieldMove,
        rival_move: RivalMove,
        slice_move: SliceMove,
        n_moves: int,
    ) -> None: ...
    def tune(self, rng: np.random.Generator, thetas: Floats, reference: Reference) -> None: ...
    def draw(self, rng: np.random.Generator, rows: Batch) -> None: ...
