"""`Source`: one data set of a study."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from .. import priors
from .._support.types import Bounds, Covariates, DataFrame, GeoSeries
from ..effects._base import Effect
from ..inputs.columns import column_names, pick
from ..model.family import Family, family_of
from ..model.hyperparameters import Loading


@dataclass(frozen=True)
class Arguments:
    """As the user gave them. They are read once there is a lattice."""

    observed: Any
    expected: Any
    at: Any
    family: str | Family
    censored: Bounds | None
    covariates: Any
    effects: Mapping[str, Effect] | None
    unstructured: bool | priors.Prior | float
    intercept: bool | priors.Normal
    time: Any
    data: DataFrame | None
    loading: Loading | None = None
    outcome: Any = None
    are_events: bool = False  # then `at` has them, and nothing is observed


class Source:
    """One data set, for `LatticeModel.from_sources`.

    Its predictor is its own intercept, covariates and effects, plus `loading` times the part that
    the sources share. The other arguments are those of `LatticeModel`.

    Parameters
    ----------
    time : array_like or scalar, optional
        For each row, or one for all.
    loading : float or Prior
        A prior estimates it. Leave one source's fixed, to give the shared part its scale.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> gm.Source([3, 8], [20, 25], at=[[0.5, 1], [3, 1]], family="binomial", loading=0.5)
    Source(binomial, loading=0.5)
    """

    def __init__(
        self,
        observed: ArrayLike | str,
        expected: ArrayLike | str | None = None,
        *,
        at: ArrayLike | GeoSeries | str | None = None,
        family: str | Family = "poisson",
        censored: Bounds | None = None,
        covariates: Covariates | str | Sequence[str] | None = None,
        effects: Mapping[str, Effect] | None = None,
        unstructured: bool | priors.Prior | float = False,
        intercept: bool | priors.Normal = True,
        time: ArrayLike | str | None = None,
        loading: priors.Prior | float = 1.0,
        data: DataFrame | None = None,
    ) -> None:
        self._arguments = Arguments(
            observed=observed,
            expected=expected,
            at=at,
            family=family_of(family),
            censored=censored,
            covariates=covariates,
            effects=effects,
            unstructured=unstructured,
            intercept=intercept,
            time=time,
            data=data,
            loading=Loading("loading", loading),
        )

    @classmethod
    def events(
        cls,
        points: ArrayLike | GeoSeries,
        *,
        time: ArrayLike | str | None = None,
        loading: priors.Prior | float = 1.0,
    ) -> Source:
        """The places of all the cases on the map: a log-Gaussian Cox process.

        Their intensity is the risk times the lattice's population, or without one the risk for
        each square map unit. The posterior has a ``risk`` for each of the lattice's regions.

        Parameters
        ----------
        points : GeoSeries, GeoDataFrame, shapely points or rows of (x, y)
        time : array_like or str, optional
            The period of each, or a column of `points`. Each period that occurs covers the map.
        """
        source = cls((), at=points, time=time, loading=loading)
        data = points if isinstance(time, str) and hasattr(points, "columns") else None
        source._arguments = replace(source._arguments, are_events=True, data=data)
        return source

    def __repr__(self) -> str:
        own = self._arguments
        return (
            f"Source({'events' if own.are_events else family_of(own.family)._name}, {own.loading})"
        )


def read_sources(sources: object) -> dict[str, Arguments]:
    """Check the argument of `from_sources`."""
    if not isinstance(sources, Mapping):
        raise TypeError('sources must be a dict by name, such as {"reports": gm.Source(y, e)}.')
    for name, source in sources.items():
        if not isinstance(name, str) or not name or not isinstance(source, Source):
            raise TypeError(f"sources must map names to Source objects; got {name!r}: {source!r}.")
    if not sources:
        raise ValueError("sources is empty: give at least one.")
    # One Source may be given twice, and each then has a loading of its own.
    return {
        name: replace(own._arguments, loading=copy.copy(own._arguments.loading))
        for name, own in sources.items()
    }


def pick_time(given: Arguments, n_rows: int) -> tuple[Any, str | None]:
    """A time for each row, and its column's name. One value, such as a date, stands for all."""
    time, name = given.time, None
    if not (isinstance(time, str) and time[:1].isdigit() and time not in column_names(given.data)):
        time, name = pick(time, given.data, "time")
    is_one = isinstance(time, str) or not hasattr(time, "__len__") or getattr(time, "ndim", 1) == 0
    return [time] * n_rows if time is not None and is_one else time, name
