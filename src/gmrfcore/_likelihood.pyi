from ._typing import Floats

class Likelihood:
    def __init__(self, observed: Floats, expected: Floats) -> None: ...
