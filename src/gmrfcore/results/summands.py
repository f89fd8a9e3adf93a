"""What an effect adds to the predictors of new rows."""

from collections.abc import Mapping

import numpy as np

from .._support.types import Array, Floats
from ..model.description import Summand
from ..model.levels import covariance_root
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
    sd = _sds(summand, draws, n_draws)
    size = max(_BATCH // loading.shape[1], 1)
    for batch in (slice(first, first + size) for first in range(0, n_draws, size)):
        rhos = [draws[name].ravel()[batch] if name else None for name in summand.rhos]
        nodes = mapper.complete(known[batch], sd[batch], new, rhos, rng)
        values = (loading @ nodes.reshape(len(nodes), -1).T).T
        if summand.loading:
            name, key, levels = summand.loading
            codes = rows.columns[key].among(levels, f"Column {key!r}")
            values *= draws[name].reshape(n_draws, -1)[batch, codes]
        predictor[batch] += values


def _sds(summand: Summand, draws: Mapping[str, Array], n_draws: int) -> Floats:
    """A root of each draw's covariance between the levels. Most effects have one level."""
    if not summand.precision:
        return np.zeros((n_draws, 1, 1))
    precisions = draws[summand.precision].reshape(n_draws, -1)
    if not summand.correlation:
        return precisions[..., None] ** -0.5
    correlations = draws[summand.correlation]
    return covariance_root(precisions, correlations.reshape(n_draws, *correlations.shape[2:]))
