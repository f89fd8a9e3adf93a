"""What checkpoints of format versions 1 and 2 need.

The default sampler's transport has changed since, so its chains keep their draws and their
surfaces, and warm up again.
"""

from collections.abc import Iterable

import numpy as np

from .._support import archive
from ..lattice.padding import Padding
from ..mcmc.chain import State
from ..results.totals import SurfaceTotals

archive.retire("Transport", "StudentProposal", "RelaxedProposal")  # of version 1
archive.retire("Walker", "TransportPlan", "ChartPlan", "KrigingPlan", "PatternPlan", "StandIn")


def upgrade(states: Iterable[State | None], link: str) -> None:
    """In place. Version 1 had no padding."""
    for state in filter(None, states):
        if "padding" not in state:
            state["padding"] = Padding()
            _convert(state["surface"], link)


def _convert(totals: SurfaceTotals, link: str) -> None:
    """Its fields were risks, and its factors multiplied them."""
    if link == "logit":
        totals.fields = [p / np.maximum(1 - p, 1e-8) for p in totals.fields]
    elif link == "identity":
        totals.factors = [factor - 1 for factor in totals.factors]
