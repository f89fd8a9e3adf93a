from ._cosine import Transform
from ._modes import Modes
from ._pieces import Pieces
from ._regions import Regions
from .slack import SlackPlan

class Slack:
    def __init__(
        self, plan: SlackPlan, transform: Transform, modes: Modes, pieces: Pieces, regions: Regions
    ) -> None: ...
