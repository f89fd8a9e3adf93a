"""Direct standardisation: strata are pooled with a standard's weights, and not with their own."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from .._support import checks
from .._support.types import Array, Bools, Floats, Ints
from ..inputs import matching
from ..inputs.columns import Column
from . import layout
from .context import Context
from .pooling import Pool


def read_standard(
    standard: object, groups: Mapping[str, Column], context: Context
) -> tuple[Ints, Floats]:
    """Each row's stratum, or -1; and the strata's weights, which sum to one."""
    if not (isinstance(standard, Mapping) and standard):
        raise TypeError(
            "standard must be a dict of a column's name and its weights, as in "
            f"{{'age': {{'young': 70, 'old': 30}}}}; got {type(standard).__name__}."
        )
    table, seen = context.table(), list(groups.values())
    strata: Ints = np.zeros(math.prod(context.shape), np.intp)
    weights: Floats = np.ones(1)
    for name, given in standard.items():
        column = table[layout.resolve(table, name, "standard")].grouped()
        if any(map(column.is_twin, seen)):
            raise ValueError(f"standard pools {name!r}, so it cannot be in by, or there twice.")
        used = np.unique(column.codes[column.codes >= 0])
        own = _weights(given, column.levels[used], f"The standard of {name!r}")
        codes = strata * len(used) + np.searchsorted(used, column.codes)
        strata = np.where((strata < 0) | (column.codes < 0), -1, codes)
        weights, seen = np.outer(weights, own).ravel(), [*seen, column]
    return strata, weights


def _weights(given: object, levels: Array, label: str) -> Floats:
    if not hasattr(given, "items") or hasattr(given, "columns"):
        raise TypeError(
            f"{label} must be a dict or a Series of weights by level; got {type(given).__name__}."
        )
    pairs = list(given.items())
    keys = matching.distinct((key for key, _ in pairs), label)
    weights = np.array([checks.number(own, f"{label}, at {key!r},") for key, own in pairs])
    for key in keys[weights < 0].tolist():
        raise ValueError(f"{label} has a negative weight for {key!r}.")
    places = np.array(matching.lookup(levels.tolist(), keys))
    if lacking := levels[places < 0].tolist():
        raise ValueError(f"{label} has no weight for {lacking[:9]}; it has {keys.tolist()[:20]}.")
    if not weights[places].any():
        raise ValueError(f"{label} has only weights of zero for {levels.tolist()[:20]}.")
    if others := np.delete(keys, places)[np.delete(weights, places) > 0].tolist():
        checks.warn(
            f"{label} has weights for {others[:9]}, which no row has. They are left out, so the "
            "rate is a truncated one."
        )
    own = weights[places] / weights[places].max()
    return own / own.sum()


def standardised(
    groups: Ints, n_groups: int, strata: Ints, weights: Floats, sizes: Floats, has_risk: Bools
) -> tuple[Pool, Bools]:
    """Also which groups have some of the strata, but not all. Their means are unknown."""
    cells = np.where((groups < 0) | (strata < 0), -1, groups * len(weights) + strata)
    within = Pool.of(cells, n_groups * len(weights), sizes, has_risk).shares
    is_present = np.diff(within.indptr).reshape(n_groups, -1) > 0
    is_whole = is_present[:, weights > 0].all(axis=1)
    shares = sparse.csr_array(
        sparse.kron(sparse.diags_array(1.0 * is_whole), weights[None], "csr") @ within
    )
    shares.eliminate_zeros()
    return Pool(shares, shares, np.ones(n_groups)), is_present.any(axis=1) & ~is_whole
