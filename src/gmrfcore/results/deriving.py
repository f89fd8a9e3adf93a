"""A quantity that the user has computed from the draws, and its labels."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Floats
from .context import Context


def derive(
    name: str,
    draws: ArrayLike,
    dims: str | Sequence[str] | None,
    size: tuple[int, ...],
    taken: list[str],
    context: Context,
) -> tuple[Floats, Context]:
    """A copy of the draws, and a context that has them. `size` is the chains and the draws."""
    if not (isinstance(name, str) and name):
        raise TypeError(f"name must be text; got {name!r}.")
    if name in {*taken, *context.coords, "risk", "cases", "chain", "draw"}:
        raise ValueError(f"The name {name!r} would mean two things; choose another.")
    if np.asarray(draws).dtype.kind not in "biuf":
        raise TypeError(f"The draws of {name!r} must be real numbers.")
    values: Floats = np.ma.filled(np.ma.array(draws, float, copy=True), np.nan)
    if values.shape[:2] != size or not values.size:
        raise ValueError(
            f"The draws of {name!r} have the shape {values.shape}, but must start with the "
            f"{size} of (chain, draw). Compute them from this posterior's arrays."
        )
    is_unknown = np.isnan(values)
    if np.isinf(values).any() or (is_unknown != is_unknown[0, 0]).any():
        raise ValueError(
            f"Some draws of {name!r} are infinite or NaN. An unknown element is NaN in every draw."
        )
    if not (shape := values.shape[2:]):
        return values, context
    context.require_one_source()
    if dims is None and hasattr(draws, "dims"):
        raise TypeError(f"Give the draws of {name!r} as a plain array, in the order of coords.")
    found = _like(name, shape, context) if dims is None else _given(name, shape, dims, context)
    coords = dict(context.coords)
    if not found:
        found = tuple(f"{name}_id" + str(k + 1) * (len(shape) > 1) for k in range(len(shape)))
        if clash := {*taken, *coords} & set(found):
            raise ValueError(f"The name {clash.pop()!r} would mean two things; choose another.")
        coords |= zip(found, map(np.arange, shape), strict=True)
    return values, dataclasses.replace(context, dims=context.dims | {name: found}, coords=coords)


def _given(
    name: str, shape: tuple[int, ...], dims: str | Sequence[str], context: Context
) -> tuple[str, ...]:
    own = tuple(checks.names(dims))
    for dim in own:
        checks.choice(dim, "Each of dims", list(context.coords))
    lengths = tuple(len(context.coords[dim]) for dim in own)
    if lengths != shape or len(set(own)) < len(own):
        raise ValueError(
            f"Each draw of {name!r} has the shape {shape}, but dims={own} has {lengths}. They must "
            "agree, and no dimension may come twice."
        )
    return own


def _like(name: str, shape: tuple[int, ...], context: Context) -> tuple[str, ...]:
    """Some of the dimensions of `risk`, or else of another quantity. There may be none."""
    for owners in [context.dims.get("risk", ())], context.dims.values():
        found = [
            own
            for dims in owners
            for own in itertools.combinations(dims, len(shape))
            if tuple(len(context.coords[dim]) for dim in own) == shape
        ]
        for other in found:
            pairs = zip(found[0], other, strict=True)
            if any(context.coords[a].tolist() != context.coords[b].tolist() for a, b in pairs):
                raise ValueError(
                    f"The draws of {name!r} could run over {found[0]} or {other}; say which with "
                    "dims=."
                )
        if found:
            return found[0]
    return ()
