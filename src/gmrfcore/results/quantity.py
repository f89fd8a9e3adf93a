"""What `risk` means in a posterior."""

from dataclasses import dataclass

import numpy as np

from ..model.observations import Observations


@dataclass(frozen=True)
class Quantity:
    name: str = "relative risk"  # or "rate", "probability" or "mean"
    reference: float = 1.0  # what a value is compared with: 1, or the level of the whole map
    is_standardised: bool = False

    @property
    def has_cases(self) -> bool:
        return self.name != "mean"

    @property
    def per(self) -> int:
        """The number of people that a rate is best told for."""
        if self.name != "rate" or self.reference >= 0.5:
            return 1
        return 1000 if self.reference >= 0.002 else 100_000

    @property
    def prefix(self) -> str:
        return "standardised " * self.is_standardised

    @property
    def label(self) -> str:
        return self.prefix + self.name + f" per {self.per:,}" * (self.per > 1)

    def of_outcome(self, data: Observations) -> "Quantity":
        """Each disease is compared with its own level."""
        return own if (own := quantity_of(data)).name == self.name else self

    def told(self, value: float) -> str:
        """A value, in words."""
        return f"{value * self.per:.6g}" + f" per {self.per:,}" * (self.per > 1)


def quantity_of(data: Observations) -> Quantity:
    """Expected counts add up to about the cases. A population does not, and is often whole."""
    if not data.informative.any():
        names = {"log": Quantity(), "logit": Quantity("probability", 0.5)}
        return names[data.link] if data.is_count else Quantity("mean", 0.0)
    if not data.is_count:
        level, spread = data.level(), data.scale / 3
        if data.link == "log":
            level = spread = float(np.exp(data.guess()[0][data.informative]).mean())
        return Quantity("mean", round(level, 2 - int(np.floor(np.log10(spread)))))
    sizes = data.expected[data.informative]
    cases = np.where(data.censored, data.bounds[0] + 0.5, data.values).sum()
    level = float(f"{max(cases, 0.5) / sizes.sum():.3g}")
    if data.link == "logit":
        return Quantity("probability", level)
    reach = 2 if (sizes % 1 == 0).all() else 5
    return Quantity() if 1 / reach <= level <= reach else Quantity("rate", level)
