"""The links between a risk and its predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._support.types import Floats


@dataclass(frozen=True)
class Link:
    """Both ways stop short of overflow."""

    predictor: Callable[[Floats], Floats]
    risk: Callable[[Floats], Floats]


LINKS = {
    "log": Link(lambda risk: np.log(risk.clip(1e-300)), lambda x: np.exp(x.clip(None, 700))),
    "logit": Link(lambda risk: special.logit(risk.clip(1e-300, 1 - 2e-16)), special.expit),
    "identity": Link(np.asarray, np.asarray),
}
