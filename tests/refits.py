"""The errors of leave-one-out scores, against refits."""

import numpy as np
from montecarlo import short_run

from gmrfcore.results.posterior import risk_rows

_WIDTH, _N_JITTERS = 0.3, 100


def held_out_score(refit, data, row):
    """If few draws lie under the row's likelihood, they are smoothed, keeping their variance."""
    (risk, parameters), own = risk_rows(refit), data.take([row])
    values = np.exp(own.log_likelihood(risk[:, [row]], parameters))
    if values.sum() ** 2 > 400 * (values**2).sum():
        return np.log(values.mean())
    x = own.predictor(risk[:, [row]]).repeat(_N_JITTERS, 0)
    noise = _WIDTH * x.std() * np.random.default_rng(0).standard_normal(x.shape)
    x = x.mean() + np.sqrt(1 - _WIDTH**2) * (x - x.mean()) + noise
    return np.log(np.exp(own.log_likelihood(own.risk(x), parameters.repeat(_N_JITTERS, 0))).mean())


def errors(model, rows, draws=4000, chains=4):
    """Of these rows; whether each is said to be reliable; and the share of all rows that are."""
    with short_run():
        table, data, exact = model.sample(rng=1).loo(), model._observations, []
        for row in rows:
            without = model._without(np.arange(len(data.values)) == row)
            exact.append(held_out_score(without.sample(draws, chains=chains, rng=row), data, row))
    places, is_reliable = np.searchsorted(table.sources[0].cells, rows), table["reliable"]
    return np.abs(table["log_score"][places] - exact), is_reliable[places], is_reliable.mean()
