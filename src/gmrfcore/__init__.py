"""Gaussian Markov random fields and Bayesian disease mapping.

For a continuous risk surface, start at `Lattice` and `LatticeModel`; for a risk by area, at `Graph`
and `ArealModel`. A model's ``sample`` returns a `Posterior`. `cholesky` and `GMRF` are the sparse
algebra beneath them.
"""

import importlib as _importlib
import typing as _typing

from . import effects, families, precisions, priors
from .areal.model import ArealModel
from .areal.spacetime import SpaceTimeModel
from .graph import Graph
from .inputs.standardization import expected_counts
from .lattice import Lattice
from .linalg.band import reverse_cuthill_mckee
from .linalg.errors import NotPositiveDefiniteError
from .linalg.factor import Factor, cholesky
from .linalg.field import GMRF
from .mcmc.batches import cross_validate, sample_all
from .results.comparison import compare
from .results.convergence import ConvergenceWarning
from .results.leaving import compare_models
from .results.posterior import Posterior
from .surface.model import LatticeModel
from .surface.simulation import simulate
from .surface.source import Source
from .wishart.distribution import GWishart
from .wishart.model import WishartModel

__version__ = "0.3.0"

__all__ = [
    "GMRF",
    "ArealModel",
    "ConvergenceWarning",
    "Factor",
    "GWishart",
    "Graph",
    "Lattice",
    "LatticeModel",
    "NotPositiveDefiniteError",
    "Posterior",
    "Source",
    "SpaceTimeModel",
    "WishartModel",
    "cholesky",
    "compare",
    "compare_models",
    "cross_validate",
    "effects",
    "expected_counts",
    "families",
    "precisions",
    "priors",
    "reverse_cuthill_mckee",
    "sample_all",
    "simulate",
]

if not _typing.TYPE_CHECKING:  # a type checker would take it to mean that every name exists

    def __getattr__(name: str) -> object:
        """The modules that need another library are imported on first use."""
        if name in ("jax", "pytensor"):
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
