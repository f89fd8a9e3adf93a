"""The posterior of the risk surface."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import CRS, Covariates, Dataset, Floats, GeoSeries, RasterLike
from ..lattice import Lattice, rasters
from ..lattice.frame import Frame
from ..lattice.lattice import mesh_of
from ..lattice.layers import rasters_of
from ..lattice.overlaps import strata_shares, warn_of_overlaps
from ..lattice.points import read_points
from . import georeference, prediction
from .at_points import risks_at
from .kept import Kept, Parts
from .quantity import Quantity
from .scenarios import scenario

if TYPE_CHECKING:
    from .posterior import Posterior


class Surface:
    """The posterior of the risk at each node, as `Posterior.surface` gives it.

    Arrays have the lattice's shape, and are NaN outside the regions.

    The mean, the standard deviation and the probability of exceeding 1 come from every draw.
    Other thresholds, quantiles and predictions come from the whole surfaces that were kept. So
    does everything if a covariate is a raster: a node's risk is then the mean of its pixels.

    Attributes
    ----------
    lattice : Lattice
        The lattice that the arrays lie on.
    """

    def __init__(
        self, lattice: Lattice, moments: Floats, kept: Kept, expected: Floats, quantity: Quantity
    ) -> None:
        self.lattice, self._quantity = lattice, quantity
        self._of_every_draw = moments  # mean, sd and P(risk > 1), by the nodes inside
        has_cases = quantity.has_cases and kept.has_rows
        self._scene = prediction.Scene(mesh_of(lattice), kept, expected, has_cases)

    @property
    def mean(self) -> Floats:
        """The posterior mean, of the lattice's shape."""
        return self._on_lattice(self._moments[0])

    @property
    def sd(self) -> Floats:
        """The posterior standard deviation, of the lattice's shape."""
        return self._on_lattice(self._moments[1])

    @property
    def x(self) -> Floats:
        """The coordinate of each column."""
        return self.lattice.x

    @property
    def y(self) -> Floats:
        """The coordinate of each row, from north to south."""
        return self.lattice.y

    @property
    def crs(self) -> CRS | None:
        """The pyproj.CRS of the coordinates, or None."""
        return self.lattice.crs

    def exceedance(self, threshold: float | None = None) -> Floats:
        """The probability that the risk exceeds a threshold.

        By default that is 1 for a relative risk, and else the level of the whole map.
        """
        threshold = self._quantity.reference if threshold is None else threshold
        if checks.number(threshold, "threshold") == 1:
            return self._on_lattice(self._moments[2])
        return self._on_lattice((self._kept() > threshold).mean(axis=(0, 1)))

    def quantile(self, probability: ArrayLike) -> Floats:
        """Posterior quantiles; several probabilities add a first axis."""
        return self._on_lattice(
            np.quantile(self._kept(), np.asarray(probability), (0, 1), method="hazen")
        )

    def draws(self) -> Floats:
        """The surfaces that were kept: an array (chain, draw, row, column)."""
        return self._on_lattice(self._kept())

    def predict(
        self,
        covariates: Covariates | None = None,
        *,
        like: RasterLike | None = None,
        threshold: float | None = None,
    ) -> Dataset:
        """The risk on the pixels of a raster, as an xarray Dataset for ``.rio.to_raster(path)``.

        Pixels outside the regions are covered as far as the lattice reaches, where they have
        covariates. They take the regional covariates of the nearest region, but not its own
        (unstructured) effect: theirs is the risk of a typical region in that place.

        Parameters
        ----------
        covariates : dict, optional
            For a scenario, new values of some covariates: rasters, arrays, values by region, or
            one value for the whole map.
        like : raster, optional
            The grid: by default that of the population, else of the first covariate that is a
            raster, else the lattice. One of over ten million pixels is cropped to the lattice.
            The model's own pixels are shared among its pixels by area, so no case is lost.
        threshold : float, optional
            A risk whose exceedance is to be mapped too.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, and the 95% interval ``lower`` to ``upper``; ``residual``, the mean
            relative risk that the intercept and the covariates leave; with a population raster,
            the ``cases`` expected in a pixel's part of the regions, and for a rate or a probability
            the ``burden`` among its people; and with a threshold, ``exceedance`` and ``excursion``,
            which is as in `Posterior.excursion`.
        """
        mesh, scene = self._scene.mesh, scenario(self._scene, covariates)
        whole = window = Frame.of_grid(mesh.grid, self.crs)
        if like is not None:
            whole = rasters.read_frame(like, "like")
            window = rasters.window_over(whole, mesh, "like")
        elif first := (self._scene.rasters or scene.rasters)[:1]:
            whole, window = first[0].whole, first[0].window
        name = self._quantity.name
        residual = {"log": "relative risk", "logit": "odds ratio", "identity": "difference"}
        meanings = {
            "mean": f"posterior mean {name}",
            "sd": f"posterior standard deviation of the {name}",
            "lower": f"2.5% quantile of the {name}",
            "upper": f"97.5% quantile of the {name}",
            "residual": f"mean {residual[scene.kept.link]} that the covariates leave",
            "cases": "cases expected",
            "burden": f"mean {name} times the people",
            "exceedance": f"probability that the {name} exceeds {threshold}",
            "excursion": f"joint probability that the {name} exceeds {threshold}",
        }
        maps = prediction.predict(scene, window, threshold, burden=name in ("rate", "probability"))
        if "cases" in maps:
            warn_of_overlaps(mesh)
        return georeference.raster_dataset(whole, window, maps, meanings)

    def at(self, points: ArrayLike | GeoSeries) -> Posterior:
        """A posterior of the ``risk`` at each point, from the surfaces that were kept.

        The field is interpolated between the nodes, on the link's scale. A point has the covariates
        of its own pixel and of its region, or else the nearest, but no unstructured effect.

        Parameters
        ----------
        points : GeoSeries, GeoDataFrame, shapely points or rows of (x, y)
            Without a CRS, they are in the coordinates that the polygons were given in.
        """
        from .posterior import Context, Posterior  # which hold surfaces

        found = read_points(points, self._scene.mesh, "points")
        context = Context({"risk": ("point",)}, {"point": found.ids}, meaning=self._quantity)
        draws = {"risk": risks_at(self._scene, found)}
        return Posterior(draws, context, info={"model": "LatticeModel"})

    def to_xarray(self) -> Dataset:
        """A Dataset of `mean`, `sd` and `exceedance`, georeferenced by the CF conventions.

        Its ``to_netcdf`` writes a file that GDAL, and so a GIS, places on the map.
        """
        # Without whole surfaces, only the probability of exceeding 1 is known.
        name = self._quantity.name
        limit = self._quantity.reference if self._scene.kept.fields.size else 1
        layers = {
            "mean": (self.mean, f"posterior mean of the {name}"),
            "sd": (self.sd, f"posterior standard deviation of the {name}"),
            "exceedance": (
                self.exceedance(limit),
                f"probability that the {name} exceeds {limit:g}",
            ),
        }
        return georeference.dataset(
            Frame.of_grid(self._scene.mesh.grid, self.crs),
            {key: (values, {"long_name": meaning}) for key, (values, meaning) in layers.items()},
        )

    def __repr__(self) -> str:
        low, high = self._moments[0].min(), self._moments[0].max()
        return f"Surface(mean risk {low:.3g} to {high:.3g} on {self.lattice})"

    @functools.cached_property
    def _moments(self) -> Floats:
        if not (has_pixel_covariates(self) and self._scene.kept.fields.size):
            return self._of_every_draw
        draws = self._kept()
        ddof = int(self._scene.kept.n_draws > 1)
        moments = draws.mean((0, 1), float), draws.std((0, 1), ddof=ddof), (draws > 1).mean((0, 1))
        return np.array(moments)

    def _kept(self) -> Floats:
        """An array (chain, kept draw, node inside)."""
        scene = self._scene
        shares = scene.mesh.shares(strata_shares(scene.mesh, scene.expected)).tocoo()
        n_nodes = shares.shape[0]
        draws = scene.kept.draws(Parts(shares.row, shares.col), shares.row, shares.data, n_nodes)
        if has_pixel_covariates(self):
            pixels = scene.pixels()
            parts, rows = scene.parts(pixels)
            mass = scene.mass(pixels)[rows]
            weights = mass / np.bincount(parts.column, mass)[parts.column]
            for nodes, sums in scene.kept.sums(parts, parts.column, weights):
                draws[..., nodes] = sums.T.reshape(*scene.kept.shape, -1)
        return draws

    def _on_lattice(self, values: Floats) -> Floats:
        full = np.full((*values.shape[:-1], *self.lattice.shape), np.nan, values.dtype)
        full[..., self.lattice.inside] = values
        return full


def scene_of(surface: Surface) -> prediction.Scene:
    """The kept surfaces on their map."""
    return surface._scene


def has_pixel_covariates(surface: Surface) -> bool:
    """Whether the risk has detail that is finer than the lattice."""
    design = surface._scene.kept.design
    return bool(design and rasters_of(design.layers))
