"""Tables, surfaces, other polygons and plots."""

import runpy
import sys

import datasets
import geopandas
import numpy as np
import pytest
import rioxarray
import shapely
from montecarlo import short_run

import gmrfcore as gm
from gmrfcore.lattice import mesh_of

COUNTIES = datasets.north_carolina().set_index("NAME")
EXPECTED = COUNTIES.BIR74 * COUNTIES.SID74.sum() / COUNTIES.BIR74.sum()
HOSTILE = "<b>$\\frac$</b>"


@pytest.fixture(scope="module")
def posterior():
    lattice = gm.Lattice.from_polygons(COUNTIES, n_nodes=600)
    covariates = {HOSTILE: COUNTIES.NWBIR74 / COUNTIES.BIR74}
    observed = COUNTIES.SID74.where(COUNTIES.index != "Wake")
    model = gm.LatticeModel(observed, EXPECTED, lattice, covariates=covariates, unstructured=True)
    with short_run():
        return model.sample(100, warmup=150, chains=2, rng=1)


def test_summary(posterior):
    table = posterior.summary()
    draws = posterior["risk"][:, :, COUNTIES.index.get_loc("Anson")]
    row = table.row("risk[Anson]")
    assert [row[key] for key in ("mean", "sd", "97.5%")] == pytest.approx(
        [draws.mean(), draws.std(ddof=1), np.quantile(draws, 0.975)]
    )
    joined = COUNTIES.sort_index().join(posterior.summary("risk").to_pandas())
    assert joined.loc["Anson", "mean"] == row["mean"]
    assert posterior.exceedance(1.5)[COUNTIES.index.get_loc("Anson")] == (draws > 1.5).mean()
    assert len(str(posterior).splitlines()) < 12
    assert "<b>" not in posterior._repr_html_() and "&lt;b&gt;" in posterior._repr_html_()
    with pytest.raises(KeyError, match="there are precision"):
        posterior["tau"]


def test_accumulated_moments_equal_those_of_the_draws(posterior):
    surface, inside = posterior.surface, posterior.surface.lattice.inside
    draws = surface.draws()[..., inside].reshape(200, -1).astype(float)
    np.testing.assert_allclose(surface.mean[inside], draws.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(surface.sd[inside], draws.std(axis=0, ddof=1), rtol=1e-6)
    # Kept draws are in single precision, so one that was counted as above 1 may be kept as 1.
    unexplained = np.round(200 * surface.exceedance(1)[inside], 6) - (draws > 1).sum(0)
    assert ((unexplained >= 0) & (unexplained <= (draws == 1).sum(0))).all()
    assert np.isnan(surface.mean[~inside]).all()


def test_exceedance_from_the_kept_surfaces_is_that_of_regions_of_one_cell():
    lattice = gm.Lattice.from_labels([[0, 1, 2]])
    with short_run():
        posterior = gm.LatticeModel([9, 14, 17], [10] * 3, lattice).sample(50, warmup=50, rng=1)
    chances = posterior.exceedance(1.3)
    assert 0 < chances.min() < chances.max() < 1
    np.testing.assert_allclose(posterior.surface.exceedance(1.3)[0], chances)


def test_the_surface_lines_up_in_a_gis(posterior, tmp_path):
    surface = posterior.surface
    surface.to_xarray().to_netcdf(tmp_path / "surface.nc", engine="h5netcdf")
    with rioxarray.open_rasterio(f"netcdf:{tmp_path / 'surface.nc'}:mean") as raster:
        assert raster.rio.bounds() == pytest.approx(mesh_of(surface.lattice).grid.bounds)
        point = COUNTIES.representative_point().to_crs(raster.rio.crs)["Anson"]
        value = raster.sel(x=point.x, y=point.y, method="nearest").item()
    row, column = np.abs(surface.y - point.y).argmin(), np.abs(surface.x - point.x).argmin()
    assert value == surface.mean[row, column]
    assert COUNTIES.index[surface.lattice.labels[row, column]] == "Anson"


def test_aggregating_to_the_same_regions_gives_their_risks(posterior):
    same = posterior.aggregate(COUNTIES.iloc[::-1])
    assert same.coords["region"].tolist() == COUNTIES.index[::-1].tolist()
    np.testing.assert_allclose(same["risk"][:, :, ::-1], posterior["risk"], rtol=1e-5)


def test_aggregating_to_polygons_that_do_not_nest(posterior):
    boxes = [
        shapely.box(-90, 30, -70, 40),
        shapely.box(-90, 30, -80, 40),
        shapely.box(-80, 30, -70, 40),
    ]
    risk = posterior.aggregate(geopandas.GeoSeries(boxes, crs="NAD27"))["risk"]
    state, west, east = np.moveaxis(risk, 2, 0)
    np.testing.assert_allclose(state, np.average(posterior["risk"], 2, EXPECTED), rtol=1e-5)
    share = np.sum((state - east) * (west - east)) / np.sum((west - east) ** 2)
    np.testing.assert_allclose(state, share * west + (1 - share) * east, rtol=1e-5)
    with pytest.raises(ValueError, match="overlaps no region"):
        posterior.aggregate([shapely.box(-70, 30, -69, 31)])


def test_lognormal_check_and_aggregation_on_labels():
    lattice = gm.Lattice.from_labels([[0, 0, 0, 1]])
    with short_run():
        posterior = gm.LatticeModel([9, 2], [4, 4], lattice).sample(50, warmup=50, rng=1)
    surfaces = posterior.surface.draws()[:, :, 0]
    check = posterior.lognormal_check()
    assert check["n_nodes"] == pytest.approx([3, 1])
    assert check["approximation"][0] == pytest.approx(
        np.cbrt(surfaces[..., :3].prod(2)).mean(), 1e-5
    )
    assert check["ratio"][0] < check["ratio"][1] == pytest.approx(1)
    risk = posterior.aggregate([shapely.box(0.5, 0, 2, 1)])["risk"][..., 0]
    np.testing.assert_allclose(risk, surfaces[..., :2] @ [1 / 3, 2 / 3], rtol=1e-5)


@pytest.mark.parametrize("statistic", ["mean", "sd", "exceedance"])
def test_maps_show_their_statistic_on_the_axes_given(posterior, pyplot, statistic):
    figure, (left, right) = pyplot.subplots(1, 2)
    assert posterior.plot_surface(statistic, ax=left) is left
    assert posterior.plot_regions(statistic, ax=right) is right
    figure.canvas.draw()
    values = getattr(posterior.surface, statistic)
    shown = left.images[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(shown, values() if callable(values) else values)
    assert len(left.collections[0].get_paths()) == len(right.collections[0].get_array()) == 100
    if statistic == "mean":
        assert [left.images[0].norm(1), right.collections[0].norm(1)] == pytest.approx([0.5, 0.5])


def test_smoothing_maps_and_traces(posterior, pyplot):
    raw, fitted = (ax.collections[0] for ax in posterior.plot_smoothing())
    assert raw.get_clim() == fitted.get_clim()
    assert raw.get_array().mask.sum() == 1
    axes = posterior.plot_trace(["coef", "range"])
    axes[0].figure.canvas.draw()
    np.testing.assert_array_equal(axes[1].lines[1].get_ydata(), posterior["range"][1])


@pytest.mark.filterwarnings("error::gmrfcore.ConvergenceWarning")
@pytest.mark.slow
def test_the_example_converges_and_writes_a_map(pyplot, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path / "map.png")])
    runpy.run_path(str(datasets.ROOT / "examples/north_carolina.py"), run_name="__main__")
    assert pyplot.imread(tmp_path / "map.png").std() > 0.1
