from ..mcmc.adaptation import Reference
from ..model._likelihood import Likelihood
from ._transport import Factorizer, Placer
from .turned import TurnedSystem

class TurnedFactorizer(Factorizer):
    def __init__(
        self, system: TurnedSystem, likelihood: Likelihood, reference: Reference
    ) -> None: ...

class TurnedPlacer(Placer):
    def __init__(self, system: TurnedSystem, likelihood: Likelihood) -> None: ...
