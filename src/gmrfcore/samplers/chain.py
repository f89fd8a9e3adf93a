"""The shape that every sampler has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._typing import Array


class Chain(ABC):
    """One Markov chain. Its draws depend on its generator alone, not on how the run is batched."""

    def __init__(self, rng: np.random.Generator, warmup: int) -> None:
        self.rng = rng
        self.warmup = warmup
        self.iteration = 0

    @property
    def tuning(self) -> bool:
        """Whether the chain may still adapt."""
        return self.iteration < self.warmup

    @abstractmethod
    def step(self) -> None:
        """Make one iteration."""

    @abstractmethod
    def record(self) -> Mapping[str, Any]:
        """The values to keep of the current state."""

    def advance(self, n: int, trace: Mapping[str, Array]) -> None:
        """Make n iterations. Those after warm-up go in their rows of the trace."""
        for _ in range(n):
            self.step()
            if not self.tuning:
                for name, value in self.record().items():
                    trace[name][self.iteration - self.warmup] = value
            self.iteration += 1

    def totals(self) -> Any:
        """What the chain has accumulated beside its trace."""
        return None

    def accept(self, log_ratio: float) -> tuple[bool, float]:
        """A Metropolis decision and its probability. NaN is a rejection."""
        probability = 1.0 if log_ratio >= 0 else math.exp(log_ratio) if log_ratio < 0 else 0.0
        return self.rng.random() < probability, probability


class Sampler(ABC):
    """A posterior and an algorithm. It is shared by the chains, and they do not change it."""

    # The shape of one draw of each recorded quantity.
    shapes: dict[str, tuple[int, ...]]
    default_warmup: int
    # Unless told how many draws to make, a run stops at the first of these that has converged.
    default_draws: tuple[int, ...]

    @abstractmethod
    def start(self, rng: np.random.Generator, warmup: int) -> Chain:
        """A new chain."""

    def chain_bytes(self, draws: int) -> float:
        """Roughly the memory of one chain, apart from its trace."""
        return 0.0
