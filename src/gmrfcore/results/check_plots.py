"""A panel for each check of a fit."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse, special

from .._support.extras import require
from .._support.types import Array, Axes, Floats, Ints, Label, Panels, Style
from .checking import MOST_PULL, Finding
from .legend import plain
from .plots import panels, time_axis
from .residuals import Cells

_BAND: Style = {"color": "0.88", "zorder": 0}
_LINE: Style = {"color": "0.3", "linewidth": 0.8}
_FAULT = "tab:red"


def sheet(found: list[Finding], ax: Panels | None) -> Array:
    """Grey bands hold 95% of what a true model gives."""
    n_columns = math.ceil(len(found) / 2)
    axes = panels(ax, *((2, n_columns) if ax is None else (1, len(found))), (3.6, 3.1))
    for spare in axes[len(found) :]:
        spare.remove()
    for panel, own in zip(axes, found, strict=False):
        _DRAWERS[own.name](panel, *own.shown)
        verdict, colour = ("fails", _FAULT) if own.advice else ("ok", "black")
        panel.set_title(f"{own.name.capitalize()}: {verdict}", color=colour)
    return axes[: len(found)]


def _dots(ax: Axes, x: Floats, y: Floats) -> None:
    ax.scatter(x, y, s=10, alpha=np.clip(15 / math.sqrt(len(x) + 1), 0.1, 0.9), linewidths=0)


def _convergence(ax: Axes, label: Label, chains: Floats) -> None:
    ax.plot(chains.T, linewidth=0.4, alpha=0.8)
    ax.set(xlabel="Draw", ylabel=plain(label), xmargin=0)


def _calibration(ax: Axes, pit: Floats) -> None:
    n_bins = int(np.clip(len(pit) // 15, 4, 20))
    mean = len(pit) / n_bins
    ax.hist(pit, n_bins, range=(0, 1), histtype="step", linewidth=1.5)
    ax.axhspan(*(mean + np.array([-2, 2]) * math.sqrt(mean * (1 - 1 / n_bins))).clip(0), **_BAND)
    ax.set(xlabel="Chance of a lower value (PIT)", ylabel="Rows", xlim=(0, 1))


def _dispersion(ax: Axes, means: Floats, residuals: Floats) -> None:
    _dots(ax, means, residuals)
    ax.axhspan(-1.96, 1.96, **_BAND)
    ax.set(xlabel="Predicted value", ylabel="Residual")
    if 0 < 30 * means.min() < means.max():
        ax.set_xscale("log")


def _zeros(ax: Axes, seen: int, mean: float, sd: float) -> None:
    bars = ax.bar(["Observed", "Predicted"], [seen, mean], 0.6, color=["tab:blue", "0.75"])
    ax.errorbar(1, mean, [[min(2 * sd, mean)], [2 * sd]], capsize=4, **_LINE)
    ax.bar_label(bars, [f"{seen:,}", ""])
    ax.set(ylabel="Rows that are zero", ylim=(0, 1.15 * max(seen, mean + 2 * sd, 1)))
    ax.yaxis.set_major_locator(require("matplotlib.ticker").MaxNLocator(5, integer=True))


def _outliers(ax: Axes, residuals: Floats, outlying: Ints, names: list[Label]) -> None:
    normal = special.ndtri((np.argsort(np.argsort(residuals)) + 0.5) / len(residuals))
    ax.scatter(normal, residuals, s=10, linewidths=0)
    ax.scatter(normal[outlying], residuals[outlying], s=18, color=_FAULT, linewidths=0)
    for k, name in zip(outlying, names[:3], strict=False):
        side = "right" if normal[k] > 0 else "left"
        text = f" {plain(name)} "
        ax.annotate(text, (normal[k], residuals[k]), ha=side, va="center", fontsize="small")
    ax.axline((0, 0), slope=1, zorder=0, **_LINE)
    ax.set(xlabel="Normal quantile", ylabel="Residual")


def _space(ax: Axes, cells: Cells, adjacency: sparse.csr_array) -> None:
    places = (cells.seen * (counts := adjacency @ cells.seen)).nonzero()
    own, around = cells.values[places], (adjacency @ cells.values)[places] / counts[places]
    _dots(ax, own, around)
    ax.axline((0, 0), slope=cells.across(adjacency)[0], **_LINE)
    ax.set(xlabel="Residual", ylabel="Mean of its neighbours'")


def _time(ax: Axes, times: Array, sums: Floats, counts: Floats) -> None:
    ax.plot(time_axis(ax, times), np.where(counts > 0, sums, np.nan).T, "o-", markersize=3)
    ax.axhspan(-1.96, 1.96, **_BAND)
    ax.set(xlabel="Period", ylabel="Mean residual, in standard errors")


def _priors(ax: Axes, pulls: dict[str, float], faulty: list[str]) -> None:
    colours = [_FAULT if label in faulty else "tab:blue" for label in pulls]
    ax.barh([plain(label) for label in pulls], list(pulls.values()), 0.5, color=colours)
    ax.axvspan(-MOST_PULL, MOST_PULL, **_BAND)
    ax.axvline(0, **_LINE)
    ax.set(xlabel="Its pull, in posterior sds", ylim=(max(len(pulls), 4) - 0.5, -0.5))
    ax.use_sticky_edges = False


_DRAWERS: dict[str, Callable[..., None]] = {
    "convergence": _convergence,
    "calibration": _calibration,
    "dispersion": _dispersion,
    "zeros": _zeros,
    "outliers": _outliers,
    "spatial correlation": _space,
    "temporal correlation": _time,
    "priors": _priors,
}
