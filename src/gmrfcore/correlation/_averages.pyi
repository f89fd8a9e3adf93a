from .._support.types import Floats, Ints

def covariances(
    table: Floats, starts: Ints, cells: Ints, weights: Floats, pairs: Ints, result: Floats
) -> None: ...
