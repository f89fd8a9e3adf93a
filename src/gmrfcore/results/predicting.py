"""The posterior of new rows. A known node keeps its draws, and a new one is drawn given those."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._support.memory import require_memory
from .._support.types import Array, Floats
from ..inputs.covariates import design_of
from ..model.description import Description
from ..model.mappers import NewRows
from ..model.observations import Observations
from . import forecast
from .context import Context
from .new_rows import NewTable
from .summands import add_summand


def predict(
    draws: Mapping[str, Array], context: Context, data: Any, rng: np.random.Generator
) -> tuple[dict[str, Array], Context]:
    """See `Posterior.predict`."""
    if (description := context.description) is None or context.observations is None:
        raise ValueError(
            "This posterior does not hold its model, so it cannot predict. Those of ArealModel, "
            "SpaceTimeModel and LatticeModel do, and WishartModel's do not. Predict before select "
            "or aggregate; and if it was saved in format version 1 or 2, fit it again."
        )
    table = NewTable(data, description)
    expected = table.expected(context.observations.expected)
    sizes = np.full(len(table.ids), np.nan) if expected is None else expected
    rows = Observations.unobserved(description.family, sizes)
    result = Context({"risk": ("row",)}, {"row": table.ids}, rows, meaning=context.quantity)
    if description.field_prior and not forecast.scenes_of(context)[0].kept.has_rows:
        risk, draws, result.regions = forecast.at_points(table, context, rng)
    elif description.field_prior:
        risk, draws, places = forecast.on_lattice(table, context, rng)
        result.weights = None if rows.is_count else context.sizes[places]
        result.regions = context.regions_of(places)
    else:
        risk = rows.risk(predictor_of(draws, description, table.rows(), rng))
    predicted = {name: draws[name] for name in rows.parameter_names} | {"risk": risk}
    if expected is not None and rows.is_count:
        predicted["cases"], result.dims["cases"] = (
            risk * sizes * rows.share(draws)[..., None],
            ("row",),
        )
    result.columns = table.labelled_columns()
    result.fixed = tuple(name for name in context.fixed if name in predicted)
    return predicted, result


def predictor_of(
    draws: Mapping[str, Array], description: Description, rows: NewRows, rng: np.random.Generator
) -> Floats:
    """An array (chain, draw, row)."""
    needed = ["coef"] * any(own.outputs for own in description.covariates)
    for name in [*needed, *(k for summand in description.summands for k in summand.needs)]:
        if name not in draws:
            raise ValueError(f"predict needs the draws of {name!r}; add it to keep= and fit again.")
    shape = next(iter(draws.values())).shape[:2]
    n_draws, n_rows = shape[0] * shape[1], len(rows.ids)
    require_memory(24.0 * n_draws * n_rows, f"A prediction of {n_rows:,} rows", "Do it in parts.")
    predictor = np.zeros((n_draws, n_rows))
    if description.has_intercept:
        predictor += draws["intercept"].reshape(-1, 1)
    if design := design_of(description.covariates, rows.columns):
        predictor += draws["coef"].reshape(n_draws, -1) @ np.array(list(design.values()))
    for summand in description.summands:
        add_summand(summand, draws, rows, predictor, rng)
    return predictor.reshape(*shape, n_rows)
