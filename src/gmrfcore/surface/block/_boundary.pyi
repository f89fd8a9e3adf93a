import numpy as np

from ..._support.types import Floats, Ints

def update_nodes(
    field: Floats,
    stencil: Floats,
    mean: float,
    sites: Ints,
    neighbours: Ints,
    rng: np.random.Generator,
) -> None: ...
