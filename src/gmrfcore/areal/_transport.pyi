from .._support.types import Floats
from ..mcmc.adaptation import Reference
from ..model._likelihood import Likelihood
from .system import FactoredSystem

class Factorizer:
    n_searches: int
    drift: Floats
    def __init__(
        self, system: FactoredSystem, likelihood: Likelihood, reference: Reference
    ) -> None: ...
    def anchor(self, theta: Floats) -> None: ...

class Placer:
    def __init__(self, system: FactoredSystem, likelihood: Likelihood) -> None: ...
