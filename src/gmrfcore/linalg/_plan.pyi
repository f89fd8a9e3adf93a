from .backend import Analysis

class Plan:
    def __init__(self, analysis: Analysis) -> None: ...
