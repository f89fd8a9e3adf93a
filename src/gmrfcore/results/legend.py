"""The title, the colours and the ticks of a map, which follow from what it shows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import checks
from .._support.extras import require
from .._support.types import Axes, Floats, Style
from . import derived
from .derived import Drawn
from .excursions import excursion
from .quantity import Quantity

# Ever denser round numbers in a decade.
_ROUND = ([1], [1, 3], [1, 2, 5], [1, 1.5, 2, 3, 5, 7], [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8])
_SURE = (0, 0.5, 0.8, 0.9, 0.95, 0.99, 1)  # where the colour of an excursion function changes
STATISTICS = ("mean", "sd", "exceedance", "excursion")


def plain(text: object) -> str:
    """A user's label, kept from being read as mathematics."""
    return str(text).removesuffix(" 00:00:00").replace("$", r"\$")


@dataclass(frozen=True)
class Legend:
    """For one of the `STATISTICS` of a quantity, or its "raw" values."""

    quantity: Quantity
    statistic: str = "mean"
    threshold: float | None = None

    @property
    def limit(self) -> float:
        """The threshold, or its default."""
        given = self.threshold
        return self.quantity.reference if given is None else checks.number(given, "threshold")

    @property
    def is_probability(self) -> bool:
        return self.statistic in ("exceedance", "excursion")

    @property
    def title(self) -> str:
        name, label = plain(self.quantity.name), plain(self.quantity.label)
        if self.statistic == "raw":
            raw = {"relative risk": "/ expected", "probability": "proportion", "mean": "value"}
            return f"Observed {raw.get(name, label)}"
        prefix = self.quantity.prefix
        if self.is_probability:
            subject = prefix + ("value" if name in ("probability", "mean") else name)
            event = f"that the {subject} exceeds {self.quantity.told(self.limit)}"
            if self.statistic == "excursion":
                return f"Probability {event}\nin all places of this shade or darker"
            return f"Probability {event}"
        if name == "mean":
            return f"Posterior {self.statistic}" + f" of the {prefix}value" * bool(prefix)
        return f"Posterior {'mean' if self.statistic == 'mean' else 'sd of the'} {label}"

    def values(self, draws: Drawn) -> Floats:
        """The statistic of an array (chain, draw, ...)."""
        if self.statistic == "sd":
            mean = derived.mean(draws)
            return np.sqrt(derived.mean(draws, lambda block: (block - mean) ** 2))
        if self.statistic == "exceedance":
            share = derived.mean(draws, lambda block: block > self.limit)
            return np.where(np.isnan(draws[0, 0]), np.nan, share)[()]
        if self.statistic == "excursion":
            return excursion(draws, self.limit)
        return derived.mean(draws)

    def colours(self, values: Floats, style: Style) -> dict[str, Any]:
        """Keywords for Matplotlib. Among thousands of values, a few extreme ones are left out."""
        colors, name = require("matplotlib.colors"), self.quantity.name
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
        tail = 0.002 * (len(values) > 2000)
        low, high = np.quantile(values, [tail, 1 - tail])
        least = np.quantile(values[values > 0], tail) if high > 0 else 1.0
        if self.statistic == "exceedance":
            cmap, norm = "PuOr_r", colors.Normalize(0, 1)
        elif self.statistic == "excursion":
            cmap, norm = "Oranges", colors.BoundaryNorm(_SURE, 256)
        elif name == "relative risk" and self.statistic != "sd":  # equal ratios are equally far
            reach = max(high, 1 / least, 1.01)
            cmap, norm = "RdBu_r", colors.LogNorm(1 / reach, reach)
        elif low < 0 < high:
            cmap, norm = "RdBu_r", colors.Normalize(-max(-low, high), max(-low, high))
        else:
            cmap = "viridis" if self.statistic == "sd" or name == "mean" else "YlOrRd"
            is_wide = high > 20 * least and name in ("rate", "relative risk", "cases")
            norm = colors.LogNorm(least, high) if is_wide else colors.Normalize(low, high)
        style = dict(style)
        norm.vmin, norm.vmax = style.pop("vmin", norm.vmin), style.pop("vmax", norm.vmax)
        return {"cmap": cmap, "norm": norm, **style}

    def bar(self, mappable: Any, ax: Axes, values: Floats | None = None) -> None:
        """A colour bar, with an arrow where values run off its end."""
        norm, values = mappable.norm, mappable.get_array() if values is None else values
        slack = 1e-6 * (norm.vmax - norm.vmin)
        under, over = (values < norm.vmin - slack).any(), (values > norm.vmax + slack).any()
        extend = ("neither", "min", "max", "both")[bool(under) + 2 * bool(over)]
        cax = ax.inset_axes((1.03, 0.1, 0.03, 0.8))
        bar = ax.figure.colorbar(mappable, cax=cax, extend=extend)
        per = 1 if self.is_probability else self.quantity.per
        is_log = isinstance(norm, require("matplotlib.colors").LogNorm)
        ticks = getattr(norm, "boundaries", round_ticks(per * norm.vmin, per * norm.vmax, is_log))
        bar.set_ticks((ticks / per).tolist(), labels=[f"{tick:,.10g}" for tick in ticks])
        bar.minorticks_off()


def round_ticks(low: float, high: float, is_log: bool) -> Floats:
    """About five."""
    for steps in _ROUND if is_log else ():
        decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
        ticks = np.outer(10**decades, steps).ravel()
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        if len(ticks) >= 4:
            spacing = -(-len(ticks) // 7)
            return ticks[np.argmin(np.abs(np.log(ticks))) % spacing :: spacing]
    locator = require("matplotlib.ticker").MaxNLocator(6, steps=[1, 2, 5, 10])
    ticks = locator.tick_values(low, high)
    ticks = np.where(np.abs(ticks) < 1e-9 * np.abs(ticks).max(), 0, ticks)
    return ticks[(ticks >= low - 1e-9 * abs(low)) & (ticks <= high + 1e-9 * abs(high))]
