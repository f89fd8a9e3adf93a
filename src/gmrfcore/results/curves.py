"""One effect alone: its values along its covariate or its times, and its plot."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._support.memory import require_memory
from .._support.types import Array, Axes
from ..inputs.columns import Column
from ..inputs.covariates import read_like
from ..model.description import Summand
from ..model.mappers import NewRows
from ..model.splines import Spline
from ..model.walks import Timed
from . import plots
from .context import Context
from .legend import plain
from .summands import add_summand

_N_POINTS, _MOST_LABELS = 101, 30


def curve(
    draws: Mapping[str, Array], context: Context, name: str, at: ArrayLike | None
) -> tuple[dict[str, Array], Context]:
    """See `Posterior.curve`."""
    shape, summand = draws[name].shape[:2], _summand(context, name)
    if summand is None or context.description is None:
        raise ValueError(
            f"{name!r} is not a Smooth, or a walk or AR1 with an index, in a whole fit. Take a "
            "curve before select or aggregate; and if the fit was saved in format version 1 or 2, "
            "fit it again."
        )
    mapper, (key,) = summand.mapper, summand.mapper.inputs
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
    rows, found = NewRows({key: column}, np.arange(n), np.full(n, -1)), np.zeros((*shape, n))
    alone = dataclasses.replace(summand, weights=None)
    add_summand(alone, draws, rows, found.reshape(-1, n), np.random.default_rng(0))
    dim = f"{name}_at" if key == name else key
    return {name: found}, Context({name: (dim,)}, {dim: column.values})


def _summand(context: Context, name: str) -> Summand | None:
    summands = context.description.summands if context.description else []
    return next(
        (s for s in summands if s.name == name and isinstance(s.mapper, Spline | Timed)), None
    )


def plot(draws: Mapping[str, Array], context: Context, name: str, ax: Axes | None) -> Axes:
    """See `Posterior.plot_effect`."""
    if draws[name].ndim < 3:
        raise ValueError(f"{name} is one number, and not an effect. See plot_trace or summary.")
    is_spline = context.dims[name] == (f"{name}_knot",)
    if is_spline and not context.description:
        raise ValueError(f"Plot the smooth {name!r} before select, or plot its curve().")
    marks = np.zeros(0)
    if (summand := _summand(context, name)) and context.description:
        if is_spline and name in context.description.row_summands:
            fitted = context.description.columns[summand.mapper.inputs[0]]
            marks = np.unique(fitted.levels).astype(float)
        draws, context = curve(draws, context, name, None)
    dims, values = context.dims[name], draws[name].reshape(-1, draws[name][0, 0].size)
    (ax,), mean = plots.panels(ax, 1, 1, (5.5, 3.6)), values.mean(axis=0)
    lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
    times = (own.dims for own in context.columns.values() if own.role == "time")
    if "risk" not in context.dims or (len(dims) == 1 and any(dims[0] in own for own in times)):
        x = plots.time_axis(ax, context.coords[dims[0]])
        order = np.argsort(x, kind="stable")
        ax.fill_between(x[order], lower[order], upper[order], alpha=0.25, linewidth=0)
        ax.plot(x[order], mean[order])
        edge = ax.get_xaxis_transform()
        ax.plot(marks, 0 * marks + 0.02, "|", color="0.3", alpha=0.4, transform=edge)
        ax.set_xlabel(plain(dims[0]))
    else:
        order, ranks = np.argsort(mean), np.arange(1, len(mean) + 1)
        ax.vlines(ranks, lower[order], upper[order], alpha=0.4, linewidth=min(2, 200 / len(mean)))
        ax.plot(ranks, mean[order], ".", markersize=6 if len(mean) <= _MOST_LABELS else 2)
        if len(mean) <= _MOST_LABELS:
            labels = context.labels(name, bare=True)
            ax.set_xticks(ranks, [plain(labels[k]) for k in order], rotation=90)
        else:
            ax.set_xlabel("rank of the mean")
    ax.axhline(0, color="0.5", linewidth=0.7, zorder=0)
    ax.set_ylabel(f"{plain(name)}: mean and 95% interval")
    return ax
