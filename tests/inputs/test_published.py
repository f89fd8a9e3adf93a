"""Tables as agencies publish them: totals, repeats, codes and marks. Clean ones stay quiet."""

import unicodedata

import datasets
import numpy as np
import pandas as pd
import pytest
import shapely

import gmrfcore as gm
from gmrfcore import effects

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SQUARES = [shapely.box(k, 0, k + 1, 1) for k in range(5)]
GRAPH = gm.Graph.from_polygons(SQUARES)


def clean(seed=0):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(5), ["young", "old"], range(3)])
    table = index.to_frame(index=False, name=["area", "group", "time"])
    table["population"] = rng.integers(500, 5000, 30) * np.where(table.group == "old", 1, 3)
    return table.assign(cases=rng.poisson(0.01 * table.population))


def by_area(table, **options):
    terms = {"u": effects.ICAR(GRAPH, index="area"), "g": effects.RandomWalk(index="time")}
    options = {"covariates": ["group"]} | options
    return gm.ArealModel("cases", "population", terms, data=table, **options)


def on_lattice(table, **options):
    lattice = gm.Lattice.from_polygons([SQUARES[k] for k in table.area], cell_size=1)
    options = {"covariates": ["group"]} | options
    return gm.LatticeModel("cases", "population", lattice, time="time", data=table, **options)


def standardised(table):
    return gm.expected_counts(table.population, table.cases, area=table.area, stratum=table.group)


def straight(table):
    return gm.SpaceTimeModel(table, GRAPH)


ENTRIES = [by_area, on_lattice, straight, standardised]


def with_total(table, name):
    totals = table.groupby(["area", "time"], as_index=False).sum().assign(group=name)
    return pd.concat([table, totals], ignore_index=True)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("name", ["Total", "all ages", "_T", "99"])
def test_a_total_among_the_strata_is_named(entry, name):
    with pytest.warns(UserWarning, match=f"'{name}', which looks like the total"):
        entry(with_total(clean(), name))


def test_expected_counts_leave_out_a_sure_total():
    table, right = with_total(clean(), "TOTAL").assign(sex="F"), standardised(clean())
    rates = {"young": 0.01, "old": 0.02}
    with pytest.warns(UserWarning, match="left out"):
        np.testing.assert_allclose(standardised(table), right)
        several = {"area": table.area, "stratum": table[["sex", "group"]]}
        np.testing.assert_allclose(
            gm.expected_counts(table.population, table.cases, **several), right
        )
        found = gm.expected_counts(
            table.population, rates=rates, area=table.area, stratum=table.group
        )
    by_hand = (table.population * table.group.map(rates)).groupby(table.area).sum()
    np.testing.assert_allclose(found, by_hand)


def test_a_row_for_the_whole_country_is_named():
    table = pd.DataFrame({"cases": [3, 9, 20, 32], "people": [40, 70, 190, 300]}, list("abcX"))
    with pytest.warns(UserWarning, match="'X', which looks like the total"):
        gm.ArealModel("cases", "people", {"v": effects.IID()}, data=table)


@pytest.mark.parametrize("entry", [by_area, on_lattice])
@pytest.mark.parametrize("areas", [[1], range(5)], ids=["one area", "all"])
def test_rows_repeated_by_a_merge_are_named(entry, areas):
    with pytest.warns(UserWarning, match="repeats another.*merge"):
        entry(clean().merge(pd.DataFrame({"area": [*range(5), *areas]})))


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_dot_for_thousands_is_named(entry):
    table = clean()
    table["population"] = np.where(
        table.population >= 1000, table.population / 1000, table.population
    )
    with pytest.warns(UserWarning, match="separator of thousands"):
        entry(table)


@pytest.mark.parametrize("mark", [-666666666, 99999, -999.9, 888888, 9998, -32768])
def test_marks_are_named_in_any_column(mark):
    values = np.r_[mark, np.linspace(30, 70, 29)]
    with pytest.warns(UserWarning, match=rf"holds {mark}, far from"):
        by_area(clean().assign(x=values), covariates=["x"])
    with pytest.warns(UserWarning, match=rf"observed holds {mark}, far from"):
        by_area(clean().assign(cases=values), family="gaussian")
    with pytest.warns(UserWarning, match=rf"weight of 'v' holds {mark}, far from"):
        gm.ArealModel(clean().cases, clean().population, {"v": effects.IID(weights=values)})


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("column", ["cases", "population"])
def test_a_mark_among_counts_is_named(entry, column):
    table = clean()
    table.loc[3, column] = 9_999_999
    with pytest.warns(UserWarning, match="holds 9999999, far from"):
        entry(table)


@pytest.mark.parametrize(
    "codes", [[202251, 202252, 202301], [201911, 201912, 202001], [20193, 20194, 20201]]
)
@pytest.mark.parametrize("entry", ENTRIES[:3])
def test_times_coded_with_their_year_are_named(entry, codes):
    with pytest.warns(UserWarning, match=f"{codes[1]} to {codes[2]} is"):
        entry(clean().assign(time=np.tile(codes, 10)))


@pytest.mark.parametrize("other", ["âgé ", "\xa0âgé", unicodedata.normalize("NFD", "âgé")])
@pytest.mark.parametrize("kind", ["object", "category"])
def test_texts_that_look_the_same_are_one_level(other, kind):
    right = clean().replace("old", "âgé")
    table = right.assign(group=right.group.mask((right.group == "âgé") & (right.area == 2), other))
    table = table.astype({"group": kind})
    assert by_area(table)._problem.regression.design.shape == (30, 2)
    assert sorted(straight(table)._rows["group"]) == ["young", "âgé"]
    np.testing.assert_allclose(standardised(table), standardised(right))


def test_levels_that_differ_by_case_are_named():
    table = clean()
    table.loc[3, "group"] = "Old"
    with pytest.warns(UserWarning, match="both 'Old' and 'old'"):
        by_area(table)


@pytest.mark.parametrize("seed", range(20))
def test_clean_tables_stay_quiet(seed):
    """Also by person, where rows are bound to repeat."""
    table, rng = clean(seed), np.random.default_rng(seed)
    assert all(entry(table) is not None for entry in ENTRIES)
    people = table.sample(300, replace=True, random_state=seed).reset_index(drop=True)
    assert by_area(people.assign(population=1, cases=rng.integers(2, size=300)), family="binomial")


@pytest.mark.parametrize(
    "folder", ["michigan_heart", "new_mexico_lung", "ohio_lung", "pennsylvania"]
)
def test_real_tables_by_strata_stay_quiet(folder):
    table = pd.read_csv(datasets.path(f"{folder}/{'strata' if folder[0] == 'p' else 'counts'}.csv"))
    cases = next(name for name in ("cases", "deaths") if name in table)
    keys = [name for name in table if name not in (cases, "population", "name", "fips")]
    for n in range(1, len(keys) + 1):
        terms = {f"e{k}": effects.IID(index=name) for k, name in enumerate(keys[:n])}
        assert gm.ArealModel(cases, "population", terms, data=table)
