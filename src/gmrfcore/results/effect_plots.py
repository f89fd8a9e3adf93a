"""The plot of one effect, or of the correlations or the loadings of several diseases."""

from collections.abc import Mapping

import numpy as np

from .._support.extras import require
from .._support.types import Array, Axes, Floats, Label
from ..model.mappers import without_levels
from . import curves, plots
from .context import Context
from .legend import plain
from .report import is_correlation

_MOST_LABELS, _MOST_WITH_INTERVALS = 30, 6
_SIZE = 5.5, 3.6


def plot(draws: Mapping[str, Array], context: Context, name: str, ax: Axes | None) -> Axes:
    """See `Posterior.plot_effect`."""
    if draws[name].ndim < 3:
        raise ValueError(f"{name} is one number, and not an effect. See plot_trace or summary.")
    dims = context.dims[name]
    if is_correlation(dims):
        return _correlations(draws[name], context.coords[dims[0]].tolist(), name, ax)
    is_spline, marks, axis = dims[0] == f"{name}_knot", np.zeros(0), None
    if is_spline and not context.description:
        raise ValueError(f"Plot the smooth {name!r} before select, or plot its curve().")
    if (summand := curves.summand_of(context, name)) and context.description:
        (axis,) = without_levels(summand.mapper).inputs
        if is_spline and name in context.description.row_summands:
            marks = np.unique(context.description.columns[axis].levels).astype(float)
        draws, context = curves.curve(draws, context, name, None)
    dims, (ax,) = context.dims[name], plots.panels(ax, 1, 1, _SIZE)
    levels = context.coords[dims[-1]].tolist() if dims[1:][-1:] == (f"{name}_level",) else [None]
    values = draws[name].reshape(np.prod(draws[name].shape[:2]), -1, len(levels))
    bands = np.array([values.mean(axis=0), *np.quantile(values, [0.025, 0.975], axis=0)])
    times = (own.dims for own in context.columns.values() if own.role == "time")
    is_alone = len(dims) == 1 + (len(levels) > 1)
    if "risk" not in context.dims or (is_alone and any(dims[0] in own for own in times)):
        _curves(ax, plots.time_axis(ax, context.coords[dims[0]]), bands, levels)
        ax.plot(
            marks, 0 * marks + 0.02, "|", color="0.3", alpha=0.4, transform=ax.get_xaxis_transform()
        )
        ax.set_xlabel(plain(axis or dims[0]))
    else:
        labels = context.labels(name, bare=True) if len(levels) == 1 else []
        _ranks(ax, bands, labels if len(labels) <= _MOST_LABELS else [], levels)
    if len(levels) > 1:
        ax.legend(ax.lines[: len(levels)], map(plain, levels), fontsize="small", frameon=False)
    is_loading = dims == (f"{name.removesuffix('_loading')}_level",) and name.endswith("_loading")
    ax.axhline(1 * is_loading, color="0.5", linewidth=0.7, zorder=0)
    ax.set_ylabel(f"{plain(name)}: mean and 95% interval")
    return ax


def _curves(ax: Axes, x: Array, bands: Floats, levels: list[Label]) -> None:
    """`bands` has the means and the two ends, each by place and level."""
    order = np.argsort(x, kind="stable")
    for k in range(len(levels)):
        mean, lower, upper = bands[:, order, k]
        ax.fill_between(x[order], lower, upper, alpha=0.25, linewidth=0, color=f"C{k}")
        ax.plot(x[order], mean, color=f"C{k}")


def _ranks(ax: Axes, bands: Floats, labels: list[Label], levels: list[Label]) -> None:
    n = bands.shape[1]
    ranks, width = np.arange(1, n + 1), min(2, 200 / n)
    for k in range(len(levels)):
        order = np.argsort(bands[0, :, k])
        mean, lower, upper = bands[:, order, k]
        ax.vlines(
            ranks, lower, upper, alpha=0.4 / len(levels) ** 0.5, linewidth=width, color=f"C{k}"
        )
        ax.plot(ranks, mean, ".", markersize=6 if n <= _MOST_LABELS else 2, color=f"C{k}")
    if labels:
        ax.set_xticks(ranks, [plain(labels[k]) for k in order], rotation=90 * (n > 6))
        ax.set_xlim(0.5, n + 0.5)
    else:
        ax.set_xlabel("rank of the mean")


def _correlations(draws: Floats, levels: list[Label], name: str, ax: Axes | None) -> Axes:
    """The lower triangle, with each pair's mean and, if there is room, its interval."""
    n, mean = len(levels), draws.mean(axis=(0, 1))
    side = min(2.2 + 0.9 * n, 9)
    (ax,), ends = (
        plots.panels(ax, 1, 1, (side, 0.8 * side)),
        np.quantile(draws, [0.025, 0.975], (0, 1)),
    )
    shown = np.where(np.tri(n, k=-1, dtype=bool), mean, np.nan)[1:, :-1]
    norm = require("matplotlib.colors").Normalize(-1, 1)
    ax.figure.colorbar(ax.imshow(shown, cmap="RdBu_r", norm=norm), ax=ax, shrink=0.8)
    for j, k in zip(*np.tril_indices(n, -1), strict=True):
        interval = "\n{:.2f} to {:.2f}".format(*ends[:, j, k]) * (n <= _MOST_WITH_INTERVALS)
        style = {"color": "white" if abs(mean[j, k]) > 0.6 else "black", "fontsize": "small"}
        ax.text(k, j - 1, f"{mean[j, k]:.2f}{interval}", ha="center", va="center", **style)
    ax.set_xticks(range(n - 1), map(plain, levels[:-1]), rotation=90 * (n > _MOST_WITH_INTERVALS))
    ax.set_yticks(range(n - 1), map(plain, levels[1:]))
    ax.spines[:].set_visible(False)
    ax.set_title(f"{plain(name)}: mean" + " and 95% interval" * (n <= _MOST_WITH_INTERVALS))
    return ax
