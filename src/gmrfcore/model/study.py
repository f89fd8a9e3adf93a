"""Several sources of data on one field.

Each source is a `Problem`, with the names that it would have alone. They hold the same objects for
what they share. Among several, the draws of what is a source's own have its name in front.
"""

import functools
from dataclasses import dataclass

import numpy as np

from .._support.types import Bools, Ints
from ..inputs.times import read_times
from ..lattice.periods import Periods
from .field import Field
from .hyperparameters import Hyperparameter
from .problem import Problem


@dataclass(frozen=True)
class Study:
    sources: dict[str, Problem]

    @classmethod
    def of(cls, problem: "Problem | Study") -> "Study":
        return problem if isinstance(problem, Study) else cls({"": problem})

    @property
    def first(self) -> Problem:
        return next(iter(self.sources.values()))

    @property
    def field(self) -> Field:
        """For its grid and its hyperparameters, which are every source's."""
        return self.first.field

    @property
    def inside(self) -> Bools:
        """The nodes of a row or of the map."""
        parts = (own for problem in self.sources.values() for own in (problem, problem.drawn))
        return np.logical_or.reduce([own.field.lattice.inside for own in parts])

    def name(self, source: str, name: str) -> str:
        """That of the draws which a source knows by this one. Its `coef` is only its own part."""
        effects = [k for k in self.first.data.smooths if k in self.first.data.shared]
        shared = ["precision", "range", "time_rho", *effects, *(f"{k}_precision" for k in effects)]
        return name if len(self.sources) == 1 or name in shared else f"{source}_{name}"

    @functools.cached_property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        return {
            self.name(source, member.name): member
            for source, problem in self.sources.items()
            for member in problem.hyper.members
        }

    @functools.cached_property
    def periods(self) -> Periods:
        """Of all the rows, source after source. No two sources have the same area."""
        parts = [problem.field.periods for problem in self.sources.values()]
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0, *(own.area.max() + 1 for own in parts)])
        areas = np.concatenate([own.area + k for own, k in zip(parts, firsts, strict=False)])
        if parts[0].times is None:
            return Periods(None, 0 * areas, areas)
        labels: list[list[object]] = [
            [] if own.times is None else own.times.tolist() for own in parts
        ]
        found = read_times([label for own in labels for label in own], "The sources' time")
        places = np.split(found.codes, np.cumsum([len(own) for own in labels])[:-1])
        of_row = [codes[own.of_row] for codes, own in zip(places, parts, strict=True)]
        return Periods(found.labels, np.concatenate(of_row), areas, found.calendar)

    @functools.cached_property
    def rows(self) -> dict[str, slice]:
        """Each source's, among all."""
        ends = np.cumsum([0, *(len(own.observations.values) for own in self.sources.values())])
        return dict(zip(self.sources, map(slice, ends.tolist(), ends[1:].tolist()), strict=False))

    def periods_of(self, source: str) -> Ints:
        """Which of all the periods a source's own are."""
        return np.unique(self.periods.of_row[self.rows[source]])

    def stacked(self, source: str, nodes: Ints) -> Ints:
        """From nodes in the stack of a source's periods to those in the stack of all."""
        size = self.field.lattice.shape[0] * self.field.lattice.shape[1]
        return self.periods_of(source)[nodes // size] * size + nodes % size

    def own_columns(self, source: str) -> Bools:
        """Which columns of a source's `coef` are in the draws that have its name."""
        data = self.sources[source].data
        is_alone = len(self.sources) == 1
        return np.array([is_alone or k not in data.shared for k in data.regression.names], bool)
