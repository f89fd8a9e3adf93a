"""One effect alone: its values along its covariate or its times."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._support.memory import require_memory
from .._support.types import Array
from ..inputs.columns import Column
from ..inputs.covariates import read_like
from ..model.description import Summand
from ..model.mappers import ByLevel, NewRows, without_levels
from ..model.splines import Spline
from ..model.walks import Timed
from .context import Context
from .summands import add_summand

_N_POINTS = 101


def curve(
    draws: Mapping[str, Array], context: Context, name: str, at: ArrayLike | None
) -> tuple[dict[str, Array], Context]:
    """See `Posterior.curve`."""
    shape, summand = draws[name].shape[:2], summand_of(context, name)
    if summand is None or context.description is None:
        raise ValueError(
            f"{name!r} is not a Smooth, or a walk or AR1 with an index, in a whole fit. Take a "
            "curve before select or aggregate; and if the fit was saved in format version 1 or 2, "
            "fit it again."
        )
    mapper = without_levels(summand.mapper)
    (key,) = mapper.inputs
    if at is None and isinstance(mapper, Spline):
        at = np.linspace(mapper.low, mapper.high, _N_POINTS)
    at, is_spline = mapper.nodes if at is None else at, isinstance(mapper, Spline)
    values = list(at) if np.ndim(at) else [at]  # type: ignore[arg-type]
    if not (n := len(values)):
        raise ValueError("at has no values.")
    require_memory(24.0 * n * shape[0] * shape[1], f"A curve of {n:,} values", "Use fewer.")
    column = read_like(
        Column.of_numbers(np.zeros(0)) if is_spline else None, values, np.arange(n), "at"
    )
    columns, coords = {key: column}, {f"{name}_at" if key == name else key: column.values}
    if isinstance(by := summand.mapper, ByLevel):
        places, levels = np.divmod(np.arange(n * len(by.levels)), len(by.levels))
        columns = {key: column.take(places), by.column: Column(by.levels, levels)}
        coords[f"{name}_level"], n = by.levels, len(places)
    rows, found = NewRows(columns, np.arange(n), np.full(n, -1)), np.zeros((*shape, n))
    alone = dataclasses.replace(summand, weights=None, loading=None)
    add_summand(alone, draws, rows, found.reshape(-1, n), np.random.default_rng(0))
    found = found.reshape(*shape, *map(len, coords.values()))
    return {name: found}, Context({name: tuple(coords)}, coords)


def summand_of(context: Context, name: str) -> Summand | None:
    summands = context.description.summands if context.description else []
    return next(
        (
            s
            for s in summands
            if s.name == name and isinstance(without_levels(s.mapper), Spline | Timed)
        ),
        None,
    )
