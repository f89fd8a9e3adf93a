"""Expected counts by indirect standardisation."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._support import checks
from .._support.checks import warn
from .._support.types import Bools, Floats, Label
from . import doubles, levels, matching
from .columns import Column
from .marks import check_no_data, check_thousands


def expected_counts(
    population: Any, cases: Any = None, *, rates: Any = None, area: Any = None, stratum: Any = None
) -> Any:
    """Each area's population by stratum, times the strata's rates.

    Parameters
    ----------
    population : array_like
        Areas by strata; or a column of a long table, with `area` and `stratum` beside it.
    cases : array_like, optional
        Like `population`, for internal standardisation. Cells with NaN are left out of the rates.
    rates : array_like or mapping, optional
        One for each stratum, for external standardisation.
    area, stratum : array_like, optional
        The labels of each row of a long table. Without `area`, each row is an area. `stratum`
        may be a DataFrame of several columns.

    Returns
    -------
    array or Series
        With pandas input, a Series by area. Otherwise an array, with any labels sorted.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> gm.expected_counts([[100, 300], [300, 100]], cases=[[1, 9], [3, 7]])
    array([13.,  7.])
    """
    if (cases is None) == (rates is None):
        raise TypeError("Give cases (internal standardisation) or rates (external), but not both.")
    population, cases, rates = map(matching.labelled, (population, cases, rates))
    people = checks.floats(population, "population")
    if people.ndim not in (1, 2) or not people.size:
        raise ValueError(f"population must be a vector or a table; its shape is {people.shape}.")
    labelled = checks.is_pandas(population)
    own = matching.rows_of_table(population, "population")
    rows, guessed = own.ids, False
    inputs = {"population": population, "cases": cases, "area": area, "stratum": stratum}
    matching.check_order(own, inputs)
    if people.ndim == 2:
        if area is not None or stratum is not None:
            raise ValueError("area and stratum are for a long table, but population has two axes.")
        strata = matching.distinct(
            getattr(population, "columns", range(people.shape[1])), "population"
        )
        area_of, stratum_of = np.divmod(np.arange(people.size), len(strata))
        cases = (
            matching.align_columns(cases, strata, "cases")
            if hasattr(population, "columns")
            else cases
        )
    else:
        names = [0] * len(rows) if stratum is None else matching.column(stratum, rows, "stratum")
        order, guessed = _order_of(stratum, rates)
        strata, stratum_of = levels.factor(names, "stratum", order)
        if (
            order and _is_bare(rates) and np.size(rates) == len(order)
        ):  # unused levels have rates too
            rates = dict(zip(order, checks.finite(rates, "rates").ravel(), strict=True))
        area_of = np.arange(len(rows))
    areas = rows
    if area is not None:
        areas, area_of = levels.factor(matching.column(area, rows, "area"), "area")

    flat = people.ravel()
    _refuse_negative(flat, areas[area_of], "population")
    counts: Floats = np.full(people.shape, np.nan)
    if rates is None:
        counts = checks.floats(matching.align(cases, rows, "cases"), "cases")
        if counts.shape != people.shape:
            raise ValueError(f"cases has shape {counts.shape}, but population {people.shape}.")
    is_total = _totals(Column(strata, stratum_of), Column(areas, area_of), counts.ravel(), flat)
    if is_total.any():
        flat, counts = flat * ~is_total, counts * ~is_total.reshape(counts.shape)
        if rates is not None and not _is_bare(rates):  # they need have no rate
            rates = dict.fromkeys(strata[np.unique(stratum_of[is_total])], 0) | dict(rates.items())
    if rates is None:
        known, counts = ~np.isnan(counts.ravel()), np.where(np.isnan(counts), 0, counts).ravel()
        _refuse_negative(counts, areas[area_of], "cases")
        at_risk, total = np.bincount(stratum_of, flat * known), np.bincount(stratum_of, counts)
        for label in strata[(at_risk == 0) & (total + np.bincount(stratum_of, flat) > 0)].tolist():
            raise ValueError(f"Stratum {label!r} has no population with known cases, so no rate.")
        rates = total / np.where(at_risk > 0, at_risk, 1)
    elif not _is_bare(rates):
        given = dict(rates.items())
        places = matching.positions(
            strata.tolist(), matching.distinct(given, "rates"), "stratum, unlike rates,"
        )
        rates = checks.floats(list(given.values()), "rates")[places]
    rates = np.atleast_1d(checks.finite(rates, "rates"))
    if rates.shape != strata.shape or (rates < 0).any():
        raise ValueError(f"rates must be {len(strata)} numbers from 0, one for each stratum.")
    if guessed and len(strata) > 1:
        warn(
            f"rates has no labels, so it is matched to the strata in sorted order, "
            f"{strata[:6].tolist()}. Give rates as a dict by stratum, or make stratum categorical."
        )
    expected = np.bincount(area_of, flat * rates[stratum_of])
    if (
        checks.is_polars(population)
        and area is not None
        and (np.diff(np.unique(area_of, return_index=True)[1]) < 0).any()
    ):
        warn("The result has no labels, and is sorted by area, which the table is not.")
    if not labelled:
        return expected
    import pandas

    return pandas.Series(
        expected, population.index if area is None else areas.tolist(), name="expected"
    )


def _totals(strata: Column, areas: Column, cases: Floats, people: Floats) -> Bools:
    """The cells that surely are totals of others. It warns of those, and of any that may be."""
    check_no_data(people, "population", 99_999)
    check_no_data(cases[~np.isnan(cases)], "cases", 9999)
    check_thousands(cases, people, "population")
    labels, is_total = strata.levels.tolist(), np.zeros(len(people), bool)
    parts = zip(*labels, strict=True) if all(isinstance(k, tuple) for k in labels) else [labels]
    columns = [("area", areas)]
    for part in map(list, parts):
        found = matching.distinct(dict.fromkeys(part), "stratum")
        columns.append(
            ("stratum", Column(found, matching.positions(part, found, "")[strata.codes]))
        )
    for name, column in columns:
        if total := doubles.total_level(column, cases, people):
            is_sure, level = total[1] and name == "stratum", column.levels.tolist()[total[0]]
            is_total |= is_sure & (column.codes == total[0])
            outcome = "so it is left out" if is_sure else "so everybody counts twice. Drop its rows"
            warn(f"{doubles.total_message(name, level)}, {outcome}.")
    return is_total


def _is_bare(rates: object) -> bool:
    return not (rates is None or isinstance(rates, Mapping) or matching.has_labels(rates))


def _order_of(stratum: Any, rates: object) -> tuple[list[Label] | None, bool]:
    """The order that the user has given the strata, and whether rates rest on a guess at it."""
    if stratum is None:
        return None, False
    several = matching.column_names(stratum)
    orders, chosen, guessed = [], False, False
    for values in [stratum[name] for name in several] if several else [stratum]:
        order = levels.categories(values)
        # Categories that are merely alphabetical were not chosen.
        alphabetical = order and order == sorted(order, key=str)
        if order and (not alphabetical or getattr(values.dtype, "ordered", True)):
            chosen = True
        else:
            order = levels.factor(list(values), "stratum")[0].tolist()
            guessed |= any(isinstance(level, str) for level in order)
        orders.append(order)
    whole: list[Any] = list(itertools.product(*orders)) if several and chosen else orders[0]
    return whole if chosen else None, guessed and _is_bare(rates)


def _refuse_negative(values: Floats, areas: Any, name: str) -> None:
    matching.refuse_rows(
        ~((values >= 0) & (values < np.inf)), values, areas, name, "it must be 0 or more"
    )
