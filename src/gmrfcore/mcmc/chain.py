"""The shape that every sampler has."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._support.types import Array, Draws, Identity
from ..results.derived import Recipe
from ._hyper import acceptance
from .adaptation import window_ends

# What a chain carries from one iteration to the next, by name.
State = dict[str, Any]


@dataclass
class Trace:
    """Where one chain's draws go. Of each `thin` iterations after warm-up, the last is kept."""

    arrays: Mapping[str, Array]
    thin: int = 1
    first: int = 0  # the draw that row 0 holds

    def put(self, start: int, count: int, draws: Draws) -> None:
        """Keep what is due of `count` iterations from `start`. A scalar stands for all of them."""
        rows = slice(start // self.thin - self.first, (start + count) // self.thin - self.first)
        due = slice((-start - 1) % self.thin, None, self.thin)
        for name, array in self.arrays.items():
            array[rows] = draws[name][due] if np.ndim(draws[name]) else draws[name]


class Chain(ABC):
    """One Markov chain. Its draws depend on its generator alone, not on how the run is batched.

    The attributes named in STATE are all that it carries from one iteration to the next, and
    `restore` builds everything else from them. So it can stop, be stored or sent, and go on.
    """

    STATE: ClassVar[tuple[str, ...]]

    def __init__(self, sampler: Any, rng: np.random.Generator, warmup: int) -> None:
        self.sampler, self.rng, self.warmup = sampler, rng, warmup
        self.iteration = 0
        # A slow `begin` calls this often. It raises if the run is no longer wanted.
        self.poll: Callable[[], None] = lambda: None

    @property
    def tuning(self) -> bool:
        """Whether the chain may still adapt."""
        return self.iteration < self.warmup

    @abstractmethod
    def begin(self) -> None:
        """Set the first state, and call `restore`."""

    @abstractmethod
    def restore(self) -> None:
        """Build the workspace from the state."""

    @abstractmethod
    def advance(self, n: int, trace: Trace) -> None:
        """Make n iterations, and store those after warm-up."""

    def store(self, trace: Trace, count: int, draws: Draws) -> None:
        """Count these iterations, whose draws are in rows."""
        trace.put(self.iteration - self.warmup, count, draws)
        self.iteration += count

    def snapshot(self) -> State:
        """A copy of the state, for `Sampler.resume`."""
        state = {name: getattr(self, name) for name in (*self.STATE, "iteration", "warmup")}
        return copy.deepcopy(state) | {"rng": self.rng.bit_generator.state}


class SteppingChain(Chain):
    """A chain whose iterations are driven from Python, one at a time."""

    @abstractmethod
    def step(self) -> None:
        """Make one iteration."""

    @abstractmethod
    def record(self) -> Draws:
        """The values to keep of the current state."""

    def advance(self, n: int, trace: Trace) -> None:
        for _ in range(n):
            self.step()
            if self.tuning:
                self.iteration += 1
            else:
                self.store(trace, 1, {k: np.asarray(v)[None] for k, v in self.record().items()})

    def accept(self, log_ratio: float) -> tuple[bool, float]:
        """A Metropolis decision and its probability."""
        probability = acceptance(log_ratio)
        return self.rng.random() < probability, probability


class CompiledChain(Chain):
    """A chain whose kernel makes many iterations a call, and which learns between windows."""

    WINDOWS: ClassVar[tuple[float, ...]] = ()  # where they end, as shares of warm-up

    @abstractmethod
    def tune(self, n: int) -> None:
        """Make from 1 to n iterations of warm-up, and count them."""

    @abstractmethod
    def draw(self, n: int, trace: Trace) -> None:
        """Make from 1 to n iterations after warm-up, and count and store them."""

    def learn(self, start: int, end: int) -> None:
        """Adapt to the window of iterations that has just ended."""

    def advance(self, n: int, trace: Trace) -> None:
        stop, ends = self.iteration + n, window_ends(self.warmup, self.WINDOWS)
        while self.iteration < min(stop, self.warmup):
            later = (end for end in ends if end > self.iteration)
            self.tune(min(stop, self.warmup, *later) - self.iteration)
            if self.iteration in ends:
                self.learn([0, *ends][ends.index(self.iteration)], self.iteration)
        while self.iteration < stop:
            self.draw(stop - self.iteration, trace)


class Sampler(ABC):
    """A posterior and an algorithm. The chains share it and do not change it. It pickles."""

    # The shape of one draw of each recorded quantity, and of those that are not parameters.
    shapes: dict[str, tuple[int, ...]]
    stats: dict[str, tuple[int, ...]]
    default_warmup: int
    former_warmup: int | None = None  # the default of a release, which its checkpoints keep
    least_warmup = 1.0  # the share of that which will do for a quick look
    # Unless told how many draws to make, a run stops at the first of these that has converged.
    # Each is twice the one before.
    default_draws: tuple[int, ...]
    # Whether to try a quarter more before the first doubling. Among thousands of R-hats, one is
    # often just over the limit.
    has_short_stage = False
    default_thin = 1
    hyperparameters: tuple[str, ...] = ()  # the draws that are stored whatever `keep` says
    recipe: Recipe | None = None  # of `risk`, if it follows from the other draws

    @abstractmethod
    def new_chain(self, rng: np.random.Generator, warmup: int) -> Chain:
        """A chain with no state yet."""

    @abstractmethod
    def identity(self) -> Identity:
        """Arrays and plain values that differ whenever the data, the model or the method does."""

    def former_identities(self) -> Iterator[Identity]:
        """As checkpoints of format version 1 may have it."""
        return iter(())

    def prepare(self, states: Sequence[State | None], warmup: int) -> None:  # noqa: B027
        """Do once what all chains share. Each has a stored state, or None if it has not begun.

        States from an earlier format version are brought up to date in place.
        """

    def start(
        self, rng: np.random.Generator, warmup: int, poll: Callable[[], None] = lambda: None
    ) -> Any:
        """A new chain."""
        chain = self.new_chain(rng, warmup)
        chain.poll = poll
        chain.begin()
        return chain

    @staticmethod
    def stored_generator(snapshot: State) -> np.random.Generator:
        """The generator of a snapshot, where it had got to."""
        bits = np.random.SFC64()
        bits.state = snapshot["rng"]
        return np.random.Generator(bits)

    def resume(self, snapshot: State) -> Chain:
        """A chain that goes on from a snapshot."""
        state = copy.deepcopy({name: part for name, part in snapshot.items() if name != "rng"})
        chain = self.new_chain(self.stored_generator(snapshot), state["warmup"])
        vars(chain).update(state)
        chain.restore()
        return chain

    def warm_again(self, snapshot: State) -> Chain:
        """A new chain that takes the place of one whose state this sampler cannot use."""
        chain = self.start(self.stored_generator(snapshot), snapshot["warmup"])
        chain.advance(min(snapshot["iteration"], chain.warmup), Trace({}))
        chain.iteration = snapshot["iteration"]
        return chain

    def chain_bytes(self, draws: int) -> float:
        """Roughly the memory of one chain, apart from its trace."""
        return 0.0
