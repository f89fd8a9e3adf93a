"""Layers of classes, such as land cover. Each class but the first becomes a layer of 0 and 1."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._support import checks
from .._support.archive import record
from .._support.checks import warn
from .._support.memory import require_memory
from .._support.types import Floats
from ..inputs.columns import Column
from .description import MOST_CODES, Description

MOST_CLASSES = 50


def settle(values: Floats, description: Description, name: str) -> Description:
    """Keep the classes only if these decoded values are their codes."""
    if not description.classes or description.is_text:
        return description
    if (description.scale, description.offset) != (1, 0):
        return replace(description, classes={})
    found = np.unique(values[~np.isnan(values)])
    is_known, is_whole = np.isin(found, list(description.classes)), not (found % 1).any()
    if is_whole and is_known.sum() >= len(found) / 2 and len(found) <= MOST_CLASSES:
        return description
    if is_whole and (is_known.all() or (not is_known.any() and 2 < len(found) <= MOST_CODES)):
        warn(
            f"{name} declares classes, but its {len(found)} values are "
            f"{'too many' if is_known.all() else 'not their codes'}, so they are read as amounts. "
            f"For a factor, list at most {MOST_CLASSES} codes in the attribute flag_values."
        )
    return replace(description, classes={})


@record("LayerCovariate")
@dataclass(frozen=True)
class LayerCovariate:
    """What a model keeps of a covariate that varies within regions. It reads no rows' columns."""

    name: str
    units: str = ""
    levels: tuple[str, ...] = ()  # of a factor: the classes in which people live
    classes: tuple[tuple[float, str], ...] = ()  # codes, with their names

    @property
    def inputs(self) -> list[str]:
        return []

    @property
    def outputs(self) -> dict[str, str]:
        names = [f"{self.name}[{level}]" for level in self.levels[1:]]
        return dict.fromkeys(names or [self.name], self.name)

    def encode(self, columns: Mapping[str, Column]) -> dict[str, Floats]:
        return {}

    def level_of(self, value: object, classes: Mapping[float, str]) -> str:
        """From a name or a code. A scenario's own names for its codes come before the fitted."""
        if isinstance(value, str):
            return value
        code = checks.number(value, f"A class of covariates[{self.name!r}]")
        own, number = level_of(code, classes), level_of(code, {})
        fitted = level_of(code, dict(self.classes))
        return fitted if own == number or (fitted == number and own not in self.levels) else own

    def refuse_unseen(self, levels: Iterable[str]) -> None:
        for level in sorted(set(levels) - set(self.levels)):
            raise ValueError(
                f"covariates has the level {self.name}[{level}], which the model has not seen. Its "
                f"classes are {list(self.levels)}."
            )


def level_of(code: float, classes: Mapping[float, str]) -> str:
    """Its name, or else its number."""
    return classes.get(code, f"{code + 0.0:.15g}")


def codes_in(values: Floats) -> list[float]:
    """Rising."""
    return np.unique(values[~np.isnan(values)]).tolist()


def recoded(values: Floats, places: Mapping[float, int]) -> Floats:
    """From codes to their places."""
    codes, slots = np.unique(values, return_inverse=True)
    return np.array([places.get(code, np.nan) for code in codes.tolist()], np.float32)[slots]


def indicators(places: Floats, used: Sequence[int], name: str) -> list[Floats]:
    """For each place in `used` but the first. Where the class is none of them, all are NaN."""
    what = f"{name}, with {len(used)} classes,"
    require_memory(4.0 * places.size * len(used), what, "Merge classes, or use larger pixels.")
    unknown = np.where(np.isin(places, used), 0, np.nan).astype(np.float32)
    return [unknown + (places == place) for place in used[1:]]
