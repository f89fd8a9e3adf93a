from ...model._likelihood import Likelihood
from .chart import ScaleTable
from .survey import StandIn

class Regions:
    def __init__(self, stand_in: StandIn, likelihood: Likelihood, table: ScaleTable) -> None: ...
