from ._modes import Modes
from .kriging import KrigingPlan

class Kriging:
    def __init__(self, plan: KrigingPlan, modes: Modes) -> None: ...
