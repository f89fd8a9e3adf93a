"""A grid of square cells laid over regions."""

from .lattice import Lattice

__all__ = ["Lattice"]
