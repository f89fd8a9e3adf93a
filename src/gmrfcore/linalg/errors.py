"""Errors of the factorisations."""

from __future__ import annotations

import numpy as np


class NotPositiveDefiniteError(np.linalg.LinAlgError):
    """A matrix is indefinite, or singular up to rounding.

    Attributes
    ----------
    node : int
        The row, in the caller's order, at which this showed.
    """

    def __init__(self, node: int) -> None:
        super().__init__(node)
        self.node = node

    def __str__(self) -> str:
        return (
            f"The matrix is not positive definite at node {self.node}: it is indefinite, or "
            "singular up to rounding. For a singular precision such as a graph Laplacian, use "
            "GMRF.intrinsic."
        )
