"""Random effects, for `ArealModel` and `LatticeModel`.

Every effect takes the keywords below, in which text names a column of the model's `data`.
`Multivariate` and `Shared` leave some of them to the effect inside.

Other Parameters
----------------
precision, variance, sd : Prior or float
    At most one of them. By default the standard deviation is exponential, and exceeds 1 with
    probability 0.05. That 1 is divided by the root mean square of any `weights`, and for
    Gaussian data it is three times their standard deviation.
index : array_like or str
    Each row's node: an id of the graph, a group, or a time. By default each row is a node.
    `Smooth` has `x` in its place.
weights : array_like or str
    Multiply the effect row by row, as for a random slope.

Examples
--------
>>> from gmrfcore import effects, priors
>>> effects.IID(sd=priors.HalfNormal(1))
IID(sd=HalfNormal(sd=1))
"""

from ._base import Effect as Effect
from ._custom import Custom
from ._interaction import Interaction
from ._levels import Multivariate, Shared
from ._single import BYM2, ICAR, IID, Leroux, ProperCAR
from ._smooth import Smooth
from ._timed import AR1, RandomWalk

__all__ = [
    "AR1",
    "BYM2",
    "ICAR",
    "IID",
    "Custom",
    "Interaction",
    "Leroux",
    "Multivariate",
    "ProperCAR",
    "RandomWalk",
    "Shared",
    "Smooth",
]
