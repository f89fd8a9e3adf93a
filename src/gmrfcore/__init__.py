"""Gaussian Markov random fields and Bayesian disease mapping."""

from . import priors
from .lattice import Lattice
from .linalg.band import reverse_cuthill_mckee
from .linalg.errors import NotPositiveDefiniteError
from .linalg.factor import Factor, cholesky
from .models.lattice import LatticeModel
from .models.simulation import simulate
from .results.posterior import ConvergenceWarning, Posterior

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Factor",
    "Lattice",
    "LatticeModel",
    "NotPositiveDefiniteError",
    "Posterior",
    "cholesky",
    "priors",
    "reverse_cuthill_mckee",
    "simulate",
]
