"""Layers of classes, such as land cover. The model gets a layer of 0 and 1 for each but the first."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._support.checks import warn
from .._support.memory import require_memory
from .._support.types import Floats
from .description import Description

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
    if is_whole and (is_known.all() or (not is_known.any() and 2 < len(found) <= MOST_CLASSES)):
        warn(
            f"{name} declares classes, but its {len(found)} values are "
            f"{'too many' if is_known.all() else 'not their codes'}, so they are read as amounts. "
            f"For a factor, list at most {MOST_CLASSES} codes in the attribute flag_values."
        )
    return replace(description, classes={})


def level_of(code: float, classes: Mapping[float, str]) -> str:
    """Its name, or else its number."""
    return classes.get(code, f"{code:.15g}")


def recoded(values: Floats, names: Mapping[float, str], levels: Sequence[str]) -> Floats:
    """From codes to their places among the levels. One that is not among them gets -1."""
    places = {level: k for k, level in enumerate(levels)}
    codes, slots = np.unique(values, return_inverse=True)
    table = [np.nan if np.isnan(c) else places.get(level_of(c, names), -1) for c in codes.tolist()]
    return np.array(table, np.float32)[slots]


def indicators(places: Floats, used: Sequence[int], name: str) -> list[Floats]:
    """For each place in `used` but the first. Where the class is none of them, all are NaN."""
    what = f"{name}, with {len(used)} classes,"
    require_memory(4.0 * places.size * len(used), what, "Merge classes, or use larger pixels.")
    unknown = np.where(np.isin(places, used), 0, np.nan).astype(np.float32)
    return [unknown + (places == place) for place in used[1:]]
