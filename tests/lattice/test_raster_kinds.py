"""Stacks, lists, time axes, land cover and scenarios; and a population for each period."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray
from montecarlo import short_run
from small_rasters import boxes, raster, smooth, sums

import gmrfcore as gm
from gmrfcore.lattice.times import match

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
WAVES = np.array([smooth((20, 20), 2, RNG) for _ in range(3)])
MEANS = np.transpose([sums(wave, 4) / 25 for wave in WAVES])
PEOPLE = raster(np.full((20, 20), 1000))
LATTICE = gm.Lattice.from_polygons(boxes(4, 5), cell_size=1000, buffer=0, population=PEOPLE)
STACKED = pd.concat([boxes(4, 5)] * 3, ignore_index=True)
YEARS = np.repeat([2001, 2002, 2003], 16)
CUBE = xarray.concat([raster(wave) for wave in WAVES], "band").assign_coords(band=[1, 2, 3])


def regression(covariates, time=None):
    lattice = LATTICE if time is None else gm.Lattice.from_polygons(STACKED, cell_size=1000)
    counts = [5] * lattice.n_regions
    model = gm.LatticeModel(counts, counts, lattice, covariates=covariates, time=time)
    found = model._problem.regression
    return found.names, found.design[:, found.n_intercepts :]


def fit(log_risk, covariates, lattice=LATTICE, **options):
    counts = np.round(np.ravel([sums(50 * np.exp(part), 4) for part in log_risk]))
    options |= {"covariates": covariates, "precision": 1e4, "range": 5000}
    with short_run():
        model = gm.LatticeModel(counts, lattice.population, lattice, **options)
        return model.sample(60, warmup=100, chains=1, rng=1)


def written(array, path, **attributes):
    array.assign_attrs(attributes).rio.to_raster(path)
    return path


def test_several_covariates_in_one_argument(tmp_path):
    names = ["heat", "pm2.5", "rain"]
    files = [written(layer, tmp_path / f"{k}.tif") for k, layer in zip(names, CUBE, strict=True)]
    named = written(CUBE, tmp_path / "named.tif", long_name=tuple(names))
    dataset = CUBE.assign_coords(band=names).to_dataset("band")
    dataset["x_edges"] = ("x", "ends"), dataset.x.values[:, None] + [-500, 500]
    dataset.x.attrs["bounds"] = "x_edges"
    dataset.to_netcdf(tmp_path / "all.nc")
    with rioxarray.open_rasterio(named) as array:
        for given, right in [
            (files, names),
            ([str(file) for file in files], names),
            ([dataset[name] for name in names], names),
            (named, names),
            (array, names),
            ({"a": named}, [f"a_{name}" for name in names]),
            (written(CUBE, tmp_path / "bands.tif"), ["bands_1", "bands_2", "bands_3"]),
            (dataset, names),
            (tmp_path / "all.nc", names),
            ([f"netcdf:{tmp_path / 'all.nc'}:{name}" for name in names], names),
        ]:
            found = regression(given)
            assert found[0] == right
            np.testing.assert_allclose(found[1], MEANS, atol=1e-9)
        assert regression(array.sel(band=[3, 1]))[0] == ["rain", "heat"]
    assert regression(dataset["pm2.5"])[0] == regression(files[1])[0] == ["pm2.5"]
    with pytest.raises(ValueError, match="two named 'heat'"):
        regression([files[0]] * 2)


@pytest.mark.parametrize("form", ["netCDF", "bands", "variables", "list", "bare list", "text keys"])
def test_a_series_in_files(form, tmp_path):
    years, cube = [2003, 2001, 2002], CUBE[[2, 0, 1]]
    names, path = tuple(f"rain_{year}" for year in years), tmp_path / "rain.nc"
    files = [written(layer, tmp_path / f"{k}.tif") for k, layer in zip(names, cube, strict=True)]
    if form == "netCDF":
        dates = pd.to_datetime([f"{year}-07-01" for year in years])
        cube.rename(band="time").assign_coords(time=dates).rename("v").to_netcdf(given := path)
    elif form == "bands":
        given = written(cube, tmp_path / "rain.tif", long_name=names)
    elif form == "variables":
        cube.assign_coords(band=list(names)).to_dataset("band").to_netcdf(path)
        given = {"rain": {year: f"netcdf:{path}:rain_{year}" for year in years}}
    else:
        by_text = dict(zip(map(str, years), files, strict=True))
        given = {"list": {"rain": files}, "bare list": files}.get(form, {"rain": by_text})
    names, design = regression(given, YEARS)
    assert names == ["rain"]
    np.testing.assert_allclose(design[:, 0], MEANS.T.ravel(), atol=1e-9)


def test_layers_without_times_are_refused(tmp_path):
    files = [written(layer, tmp_path / f"{k}.tif") for k, layer in zip("abc", CUBE, strict=True)]
    with pytest.raises(ValueError, match="labelled by time; it has 'a'"):
        regression({"rain": files}, YEARS)
    with pytest.raises(ValueError, match="no layer for time 2001"):
        regression(written(CUBE, tmp_path / "bands.tif"), YEARS)
    with pytest.raises(ValueError, match=r"3 bands along 'time'.*time="):
        regression(CUBE.rename(band="time"))
    with pytest.raises(ValueError, match="3 bands along 'pathway'"):
        regression(CUBE.rename(band="pathway").assign_coords(pathway=["low", "middle", "high"]))


MONTHS = pd.period_range("2020-11", periods=4, freq="M")


@pytest.mark.parametrize(
    ("times", "labels", "right"),
    [
        (MONTHS, MONTHS[::-1], [3, 2, 1, 0]),
        (MONTHS, MONTHS.to_timestamp() + pd.Timedelta(days=14), [0, 1, 2, 3]),
        (MONTHS.to_timestamp(how="end"), MONTHS.to_timestamp(), [0, 1, 2, 3]),
        (MONTHS.to_timestamp().date, [f"ndvi_{month}" for month in MONTHS], [0, 1, 2, 3]),
        (MONTHS, [2021, 2020], [1, 1, 0, 0]),
        (pd.period_range("2020-11-23", periods=3, freq="W"), MONTHS, [0, 1, 1]),
        ([2020, 2021], pd.period_range("2019", periods=3, freq="Y"), [1, 2]),
        (MONTHS, MONTHS[:3].to_timestamp(), "no layer for time 2021-02"),
        ([2020, 2021], MONTHS, "several"),
        (pd.to_datetime(["2020-11-01", "2021-11-01"]), MONTHS, "several"),
        ([1, 2], MONTHS, "no layer for time 1"),
    ],
)
def test_layers_are_matched_to_periods_of_any_kind(times, labels, right):
    if isinstance(right, str):
        with pytest.raises(ValueError, match=right):
            match(np.asarray(times), list(labels), "rain")
    else:
        assert match(np.asarray(times), list(labels), "rain").tolist() == right


KIND = np.digitize(WAVES[0], [-0.5, 0.5])
CODES = raster(np.array([10, 40, 50])[KIND]).astype("uint8")
COVER = CODES.assign_attrs(flag_values=[10, 40, 50, 80], flag_meanings="trees crops town water")
COVER_NAMES = [(10, "trees"), (40, "crops"), (50, "town")]
WORDS = np.array(["trees", "crops", "town"])[KIND]
EFFECTS = np.log([1, 3, 0.5])


def coloured(array, path, colours):
    with rasterio.open(written(array, path), "r+") as file:
        file.write_colormap(1, colours)
    return path


def test_classes_are_declared_in_many_ways(tmp_path):
    shares = {k: sums(k == CODES, 4) / 25 for k in (10, 40, 50)}
    table = coloured(
        CODES, tmp_path / "a.tif", {10: (0, 90, 0), 40: (230, 200, 0), 50: (200, 0, 0)}
    )
    names = "".join(f"<Category>{dict(COVER_NAMES).get(k, '')}</Category>" for k in range(51))
    rows = "".join(f"<Row><F>{k}</F><F>{name}</F></Row>" for k, name in COVER_NAMES)
    columns = "".join(
        f"<FieldDefn><Name>{name}</Name><Type>{kind}</Type><Usage>0</Usage></FieldDefn>"
        for name, kind in (("Value", 0), ("cover", 2))
    )
    for key, text in {
        "b": f"<CategoryNames>{names}</CategoryNames>",
        "c": f"<GDALRasterAttributeTable>{columns}{rows}</GDALRasterAttributeTable>",
    }.items():
        written(CODES, tmp_path / f"{key}.tif")
        text = f'<PAMDataset><PAMRasterBand band="1">{text}</PAMRasterBand></PAMDataset>'
        (tmp_path / f"{key}.tif.aux.xml").write_text(text)
    COVER.rename("v").to_netcdf(tmp_path / "d.nc")
    by_code, by_name, by_word = (
        {"40": 40, "50": 50},
        {"crops": 40, "town": 50},
        {"town": 50, "trees": 10},
    )
    for given, levels in [
        (table, by_code),
        (rioxarray.open_rasterio(table, masked=True).load(), by_code),
        (CODES.assign_attrs(flag_values=[10, 40, 50]), by_code),
        *((tmp_path / name, by_name) for name in ("b.tif", "c.tif", "d.nc")),
        (written(COVER, tmp_path / "e.tif"), by_name),
        (COVER.drop_vars("spatial_ref").copy(), by_name),
        (CODES.copy(data=WORDS), by_word),
        (WORDS, by_word),
    ]:
        names, design = regression({"cover": given})
        assert names == [f"cover[{level}]" for level in levels]
        np.testing.assert_allclose(design.T, [shares[k] for k in levels.values()], atol=1e-9)


def test_amounts_stay_amounts(tmp_path):
    percent = raster(np.round(50 + 5 * WAVES[0])).astype("uint8")
    ramp = coloured(percent, tmp_path / "v.tif", {k: (0, 2 * k, 0) for k in range(101)})
    with xarray.set_options(keep_attrs=True):
        for given in (ramp, CODES, COVER == 40, (COVER == 40) * 1, COVER / 7):
            assert regression({"v": given})[0] == ["v"]
    with pytest.raises(ValueError, match="only the class 'crops'"):
        regression({"v": COVER.copy(data=np.full((20, 20), 40))})


@pytest.fixture(scope="module")
def land():
    """Nobody lives on the lake."""
    is_land = np.arange(400).reshape(20, 20) != 210
    lattice = LATTICE.with_population(PEOPLE * is_land)
    log_risk = np.where(is_land, EFFECTS[KIND], -np.inf)
    return fit([log_risk], {"cover": COVER.where(is_land, 80).assign_attrs(COVER.attrs)}, lattice)


def test_land_cover_is_fitted_and_predicted(land):
    assert list(land.coords["covariate"]) == ["cover[crops]", "cover[town]"]
    np.testing.assert_allclose(land.mean("coef"), EFFECTS[1:], atol=0.08)
    right = 0.05 * np.exp(EFFECTS[KIND])
    right[10, 10] = np.nan
    np.testing.assert_allclose(land.surface.predict()["mean"], right, rtol=0.08)


def test_scenarios_of_land_cover(land, tmp_path):
    land.save(tmp_path / "fit")
    surface = gm.Posterior.load(tmp_path / "fit").surface
    renumbered = raster(KIND + 1).assign_attrs(
        flag_values=[1, 2, 3], flag_meanings="trees crops town"
    )
    for given in (COVER, CODES, WORDS, renumbered):
        found = surface.predict(
            {"cover": given[::-1] if given is WORDS else given.copy(data=given[::-1])}
        )
        np.testing.assert_allclose(found["mean"], 0.05 * np.exp(EFFECTS[KIND[::-1]]), rtol=0.08)
    for given in ({"cover": "crops"}, {"cover": 40}, "crops", {"cover": ["crops"] * 16}):
        np.testing.assert_allclose(surface.predict(given)["mean"], 0.15, rtol=0.08)
    for given in ("water", COVER.copy(data=np.where(KIND, CODES, 80))):
        with pytest.raises(ValueError, match=r"cover\[water\].*not seen"):
            surface.predict({"cover": given})


def test_classes_may_differ_between_periods():
    kinds = [KIND, np.minimum(KIND, 1), KIND[::-1]]
    words = {2001 + k: np.array(["a", "b", "c"])[kind] for k, kind in enumerate(kinds)}
    lattice = gm.Lattice.from_polygons(STACKED, cell_size=1000, buffer=0, population=PEOPLE)
    posterior = fit([EFFECTS[kind] for kind in kinds], {"cover": words}, lattice, time=YEARS)
    np.testing.assert_allclose(posterior.mean("coef"), EFFECTS[1:], atol=0.05)
    mean = posterior.select(time=2002).surface.predict({"cover": "c"})["mean"]
    np.testing.assert_allclose(mean, 0.025, rtol=0.08)


def test_a_scenario_in_other_units_is_named(tmp_path):
    heat = raster(300 + 2 * WAVES[0]).assign_attrs(units="K")
    fit([0.5 * WAVES[0]], {"heat": heat, "share": 50 + 100 * MEANS[:, 1]}).save(tmp_path / "fit")
    predict = gm.Posterior.load(tmp_path / "fit").surface.predict
    for scenario in (
        {"heat": (heat + 2).assign_attrs(units="kelvin")},
        {"heat": 295},
        {"share": 0},
    ):
        predict(scenario)
    for scenario, words in [
        ({"heat": heat.assign_attrs(units="degC")}, "units 'degC'.*'K'"),
        ({"heat": raster(heat - 273)}, "far from"),
        ({"heat": 27}, "far from"),
        ({"share": 0.5 + MEANS[:, 1]}, "0.01 times"),
    ]:
        with pytest.warns(UserWarning, match=words):
            predict(scenario)


@pytest.mark.parametrize("form", ["dict", "cube", "arrays"])
def test_a_population_for_each_period(form):
    people = 1000 * np.exp(WAVES)
    given = {
        "dict": {2003 - k: raster(layer) for k, layer in enumerate(people[::-1])},
        "cube": CUBE.copy(data=people).rename(band="year").assign_coords(year=[2001, 2002, 2003]),
        "arrays": people,
    }[form]
    order = RNG.permutation(48)
    polygons = STACKED[order].reset_index(drop=True)
    lattice = gm.Lattice.from_polygons(polygons, cell_size=1000, buffer=0)
    with pytest.raises(ValueError, match=r"with_population\(population, time="):
        lattice.with_population(given)
    lattice = lattice.with_population(given, time=YEARS[order])
    totals = np.ravel([sums(layer, 4) for layer in people])
    np.testing.assert_allclose(lattice.population, totals[order])

    options = {"covariates": {"v": raster(WAVES[0])}, "time": YEARS[order]}
    model = gm.LatticeModel(np.round(totals[order] / 100), lattice.population, lattice, **options)
    means = np.ravel([sums(layer * WAVES[0], 4) for layer in people]) / totals
    np.testing.assert_allclose(model._problem.regression.design[:, -1], means[order])
    if form == "dict":
        with short_run():
            maps = model.sample(20, warmup=40, chains=1, rng=1).select(time=2002).surface.predict()
        np.testing.assert_allclose(maps.cases / maps["mean"], people[1], rtol=1e-4)
        with pytest.raises(ValueError, match="same time="):
            gm.LatticeModel([5] * 48, [5] * 48, lattice)


def test_a_prior_and_a_forecast_know_a_factor_by_its_name():
    lattice = gm.Lattice.from_polygons(STACKED, cell_size=2500, population=PEOPLE)
    options = {"time": np.repeat(MONTHS[:3], 16), "coef": {"cover": gm.priors.Normal(0, 1e-4)}}
    posterior = fit([EFFECTS[KIND]] * 3, {"cover": COVER}, lattice, **options)
    assert np.abs(posterior["coef"]).max() < 0.01
    later = posterior.predict(pd.DataFrame({"area": [0], "time": MONTHS[3:]}), rng=1)
    assert np.isfinite(later["risk"]).all()


def test_a_files_dates_serve_periods(tmp_path):
    dates = MONTHS[:3].to_timestamp() + pd.Timedelta(days=15)
    cube = CUBE.rename(band="time").assign_coords(time=dates)[::-1]
    cube.rename("v").to_netcdf(tmp_path / "v.nc")
    for times in (MONTHS[:3], MONTHS[:3].to_timestamp()):
        design = regression(tmp_path / "v.nc", times.repeat(16))[1]
        np.testing.assert_allclose(design[:, 0], MEANS.T.ravel(), atol=1e-9)
