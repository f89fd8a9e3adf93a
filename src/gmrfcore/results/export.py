"""Posteriors as ArviZ objects."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._support.extras import require
from .._support.types import Array, Floats
from ..inputs import times
from .context import Context


def to_arviz(
    draws: Mapping[str, Array],
    stats: Mapping[str, Array],
    context: Context,
    pointwise: tuple[Floats, Floats] | None,
) -> Any:
    """`pointwise` is the log likelihood and the predictive draws. Fixed values are constants."""
    arviz, xarray = require("arviz"), require("xarray")
    n_chains, n_draws = next(iter({**draws, **stats}.values())).shape[:2]
    coords = {name: _plain(labels) for name, labels in context.coords.items()}
    coords |= {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}

    def dataset(variables: Mapping[str, tuple[tuple[str, ...], Array]]) -> Any:
        used = {dim: coords[dim] for dims, _ in variables.values() for dim in dims}
        return xarray.Dataset(variables, used, {"inference_library": "gmrfcore"})

    def sampled(arrays: Mapping[str, Array], dims: Mapping[str, tuple[str, ...]]) -> Any:
        return dataset({k: (("chain", "draw", *dims.get(k, ())), v) for k, v in arrays.items()})

    rows = context.dims.get("risk", ())
    names = [name for name in draws if name not in context.fixed]
    if len(rows) > 1:
        # ArviZ 1's summary mislabels an array if an earlier one has a later dimension of it.
        names.sort(key=lambda name: (draws[name].ndim > 2, name != "risk"))
    groups = {"posterior": sampled({name: draws[name] for name in names}, context.dims)}
    constants: dict[str, Any] = {
        name: (context.dims.get(name, ()), draws[name][0, 0]) for name in context.fixed
    }
    if stats:
        groups["sample_stats"] = sampled(
            stats, {k: rows or context.dims[k] for k, v in stats.items() if v.ndim > 2}
        )
    data = context.observations
    if pointwise and data and data.informative.any():
        shape = draws["risk"].shape[2:]
        chosen: Any = data.informative.reshape(shape)
        if chosen.all():
            chosen = ...
        else:  # a missing row would count as a perfectly predicted one in LOO
            keys = itertools.product(*(_texts(coords[dim]) for dim in rows))
            labels = coords[rows[0]] if len(rows) == 1 else _plain(np.fromiter(keys, object))
            rows, coords["observation"] = ("observation",), labels[data.informative]
        log_likelihood, predictive = (values[:, :, chosen] for values in pointwise)
        observed = data.observed.reshape(shape)[chosen]
        if data.is_count:
            observed, predictive = _integers(observed), _integers(predictive)
        groups["log_likelihood"] = sampled({"observed": log_likelihood}, {"observed": rows})
        groups["posterior_predictive"] = sampled({"observed": predictive}, {"observed": rows})
        groups["observed_data"] = dataset({"observed": (rows, observed)})
        constants["expected"] = (rows, data.expected.reshape(shape)[chosen])
    if constants:
        groups["constant_data"] = dataset(constants)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _integers(counts: Floats) -> Array:
    """ArviZ knows discrete data by their type. Fractions, or a censored row's NaN, stay floats."""
    return counts.astype(np.int64) if (counts == np.floor(counts)).all() else counts


def _plain(labels: Array) -> Array:
    """Labels that netCDF can hold and ArviZ can select by: distinct numbers, dates or text."""
    items = list(labels) if labels.dtype.kind == "M" else labels.tolist()
    if all(isinstance(item, int | float) for item in items):
        plain = np.array(items)
    elif all(map(times.is_dated, items)):
        plain = times.starts(items)
        fine = plain.astype("M8[ns]")  # the only unit of older xarrays, for years 1678 to 2261
        plain = fine if (fine.astype(plain.dtype) == plain).all() else plain
    else:
        parts = (item if isinstance(item, tuple) else [item] for item in items)
        plain = np.array([" / ".join(map(str, own)) for own in parts])
    return plain if len(np.unique(plain)) == len(plain) else np.arange(len(plain))


def _texts(labels: Array) -> list[str]:
    if labels.dtype.kind == "M":
        return np.datetime_as_string(labels, "auto").tolist()
    return list(map(str, labels.tolist()))
