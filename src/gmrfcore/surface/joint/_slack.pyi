from ._cosine import Transform
from ._modes import Modes
from ._regions import Regions
from .chart import SourcePlaces
from .slack import SlackPlan

class Slack:
    def __init__(
        self,
        plan: SlackPlan,
        transform: Transform,
        modes: Modes,
        regions: Regions,
        places: list[SourcePlaces],
    ) -> None: ...
