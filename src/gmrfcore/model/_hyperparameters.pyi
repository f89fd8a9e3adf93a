from collections.abc import Sequence

from .._support.types import Floats
from .hyperparameters import Hyperparameter

class Table:
    def __init__(self, free: Sequence[Hyperparameter]) -> None: ...
    def log_density(self, theta: Floats) -> float: ...
