from ..._support.types import Floats
from ._chart import Chart
from ._cosine import Transform
from ._kriging import Kriging
from ._modes import Modes
from ._regions import Regions
from ._slack import Slack
from .betas import BetaBasis

class Point:
    scales: Floats
    betas: Floats
    field: Floats
    predictor: Floats
    effect: Floats
    coefficients: Floats
    density: float
    def __init__(self, density: Density) -> None: ...

class Density:
    regions: Regions
    given: Floats
    parts: dict[str, int]
    def __init__(
        self,
        *,
        chart: Chart,
        modes: Modes,
        kriging: Kriging,
        transform: Transform,
        slack: Slack | None,
        regions: Regions,
        betas: BetaBasis,
    ) -> None: ...
    def point(self, noise: Floats, others: Floats) -> Point: ...
    def determinant_gap(self) -> float: ...
    def forces(self, noise: Floats, others: Floats) -> tuple[Floats, Floats]: ...
