"""What an effect adds to the predictors of new rows."""

from collections.abc import Mapping

import numpy as np

from .._support.types import Array, Floats
from ..model.description import Summand
from ..model.mappers import NewRows, weighted

_BATCH = 2**22  # nodes times draws


def add_summand(
    summand: Summand,
    draws: Mapping[str, Array],
    rows: NewRows,
    predictor: Floats,
    rng: np.random.Generator,
) -> None:
    """To an array (draw, row)."""
    mapper, n_draws = summand.mapper, len(predictor)
    loading, new = mapper.place(rows, summand.name)
    if summand.weights:
        loading = weighted(loading, summand.weights.values(rows.columns))
    known = draws[summand.name].reshape(n_draws, *mapper.shape)
    sd = draws[summand.precision].ravel() ** -0.5 if summand.precision else np.zeros(n_draws)
    size = max(_BATCH // loading.shape[1], 1)
    for batch in (slice(first, first + size) for first in range(0, n_draws, size)):
        rhos = [draws[name].ravel()[batch] if name else None for name in summand.rhos]
        nodes = mapper.complete(known[batch], sd[batch, None, None], new, rhos, rng)
        predictor[batch] += (loading @ nodes.reshape(len(nodes), -1).T).T
