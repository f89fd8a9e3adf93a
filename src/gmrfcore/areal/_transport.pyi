from .._support.types import Floats
from ..mcmc.adaptation import Reference
from ..model._likelihood import Likelihood
from .system import System

class Factorizer:
    n_searches: int
    drift: Floats
    def __init__(self, system: System, likelihood: Likelihood, reference: Reference) -> None: ...
    def anchor(self, theta: Floats) -> None: ...

class Placer:
    def __init__(self, system: System, likelihood: Likelihood) -> None: ...
