"""The posterior of the risk on the pixels of any raster, from the surfaces that were kept."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from .._support import checks
from .._support.types import Floats, Ints
from ..lattice import layers as layering
from ..lattice import pixels as cutting
from ..lattice.frame import Frame, moved
from ..lattice.layers import Layer
from ..lattice.mesh import Mesh, Raster
from ..lattice.overlaps import strata_shares
from ..lattice.overlay import cells_of
from ..lattice.pixels import Pixels
from ..lattice.regrid import regrid
from ..lattice.weights import heaviest
from .excursions import Excursions
from .kept import Kept, Parts


@dataclass(frozen=True)
class Scene:
    """The kept surfaces on their map. A scenario has new covariates: by region, or as layers."""

    mesh: Mesh
    kept: Kept
    expected: Floats  # by region; of measurements, their weights in a mean
    has_cases: bool
    new_columns: dict[str, Floats] = field(default_factory=dict)
    new_layers: dict[str, Layer] = field(default_factory=dict)

    @property
    def layers(self) -> dict[str, Layer]:
        layers = (self.kept.design.layers if self.kept.design else {}) | self.new_layers
        return {name: layer for name, layer in layers.items() if name not in self.new_columns}

    @property
    def rasters(self) -> list[Raster]:
        """The population's comes first."""
        return [*filter(None, [self.mesh.population]), *layering.rasters_of(self.layers)]

    def pixels(self) -> Pixels:
        """The pieces of the regions: those that were fitted, unless a scenario's are finer."""
        fitted = layering.rasters_of(self.kept.design.layers) if self.kept.design else []
        if not (fitted or self.rasters):
            return cells_of(self.mesh)
        return cutting.cut(self.mesh, cutting.finest(self.mesh, [*fitted, *self.rasters]))

    def parts(self, pixels: Pixels) -> tuple[Parts, Ints]:
        """Those of the pieces that have a field and covariates, and which they are."""
        design, columns = self.kept.design, np.full(self.mesh.grid.size, -1)
        nodes = np.r_[np.flatnonzero(self.mesh.inside), design.outer_nodes if design else []]
        columns[nodes.astype(np.intp)] = np.arange(len(nodes))
        column, shifts = columns[pixels.node], dict[int, Floats]()
        usable = column >= 0
        for name, values in self._covariates(pixels):
            assert design is not None
            k = design.names.index(name)
            shifts[k] = values - design.column(k, pixels.region, column)
            usable &= np.isfinite(shifts[k])
        rows = np.flatnonzero(usable)
        return Parts(column, pixels.region, shifts).take(rows), rows

    def shared(self, pixels: Pixels, pieces: Ints) -> tuple[Parts, Ints]:
        """The same for a list of pieces, which may repeat, and which of its entries those are."""
        parts, rows = self.parts(pixels)
        places = np.full(len(pixels.node), -1)
        places[rows] = np.arange(len(rows))
        usable = np.flatnonzero(places[pieces] >= 0)
        return parts.take(places[pieces[usable]]), usable

    def _covariates(self, pixels: Pixels) -> Iterator[tuple[str, Floats]]:
        for name, layer in self.layers.items():
            yield name, layering.at_pieces(layer, pixels, self.mesh)
        for name, values in self.new_columns.items():
            yield name, values[pixels.region]

    def field_at(self, nodes: Ints) -> Floats:
        """The field alone, with no regression. It is NaN where it was not kept."""
        kept, design = self.kept, self.kept.design
        assert design and kept.betas is not None and kept.outer_fields is not None
        layers = [design.names.index(name) for name in design.layers]
        centred = design.on_nodes - design.regional[0, layers, None]
        inner = kept.on_link(kept.fields) - (kept.betas[..., layers] @ centred).astype(np.float32)
        unknown = np.full((*kept.shape, 1), np.nan, np.float32)
        values = np.concatenate([inner, kept.on_link(kept.outer_fields), unknown], axis=2)
        places = np.full(self.mesh.grid.size, -1)
        places[np.r_[np.flatnonzero(self.mesh.inside), design.outer_nodes]] = np.arange(
            values.shape[2] - 1
        )
        values = values.take(places[nodes], axis=2)
        values -= kept.scalars["level"][..., None]
        return values

    def people(self, pixels: Pixels) -> Floats:
        """Those of each piece. Strata share their outline's."""
        if self.mesh.people is None:
            raise ValueError("This lattice has no population; give it with population=.")
        return (self.mesh.people * strata_shares(self.mesh, self.expected))[
            pixels.region
        ] * pixels.weight

    def land(self, pixels: Pixels) -> Floats:
        """The same for their areas, in cells."""
        areas = self.mesh.cover.sum(axis=1) * strata_shares(self.mesh, self.expected)
        return pixels.area * (areas / np.bincount(pixels.region, pixels.area))[pixels.region]

    def cases(self, pixels: Pixels) -> Floats:
        """Those of each piece at a risk of 1."""
        return self.expected[pixels.region] * pixels.weight

    def mass(self, pixels: Pixels) -> Floats:
        """For averages: the cases expected, or where there are none the area."""
        cases = np.nan_to_num(self.cases(pixels)) / (np.nanmax(self.expected, initial=0) or 1)
        return cases + 1e-9 * pixels.weight + 1e-15 * pixels.area


def predict(
    scene: Scene, window: Frame, threshold: float | None, beyond: bool = True, burden: bool = False
) -> dict[str, Floats]:
    """Arrays of the window's shape, by name. `beyond` asks for pixels outside the regions too."""
    kept, pixels = scene.kept, scene.pixels()
    names = ["mean", "sd", "lower", "upper"] + ["residual"] * bool(kept.design)
    names += ["cases"] * bool(scene.mesh.population and scene.has_cases)
    names += ["burden"] * bool(scene.mesh.population and burden)
    above = None
    if threshold is not None:
        above = Excursions(checks.number(threshold, "threshold"), kept.n_draws)
        names += ["exceedance", "excursion"]
    maps = {name: np.full(window.size, np.nan, np.float32) for name in names}
    sharing = regrid(scene.mesh, pixels, window)
    parts, usable = scene.shared(pixels, sharing.piece)
    piece, targets, share = sharing.piece[usable], sharing.pixel[usable], sharing.share[usable]
    means = _summarise(kept, parts, targets, scene.mass(pixels)[piece] * share, maps, above)
    for name, sizes in {"cases": scene.cases, "burden": scene.people}.items():
        if name in maps:
            totals = np.bincount(targets, sizes(pixels)[piece] * share * means, window.size)
            maps[name][sharing.pixel] = totals[sharing.pixel]
    if beyond and kept.has_effects:  # land that is in no region has none
        regions = np.arange(len(scene.expected))
        kept = replace(kept, factors=kept.off_link(kept.without_effects(regions)))
    left = np.flatnonzero(np.bincount(sharing.pixel, minlength=window.size) == 0)
    for start in range(0, len(left) * beyond, 2**20):
        others = _beyond(scene, window, left[start : start + 2**20])
        parts, rows = scene.parts(others)
        _summarise(kept, parts, others.pixel[rows], others.area[rows], maps, above)
    if above:
        maps["excursion"][:] = above.at(maps["excursion"])
    return {name: values.reshape(window.shape) for name, values in maps.items()}


def _summarise(
    kept: Kept,
    parts: Parts,
    targets: Ints,
    mass: Floats,
    maps: dict[str, Floats],
    above: Excursions | None,
) -> Floats:
    """Fill in the maps at these parts' targets. Return each part's cases for one expected.

    The map of excursions gets ranks.
    """
    means, weights = np.empty(len(targets)), mass / np.bincount(targets, mass)[targets]
    places = np.clip(np.array([0.025, 0.975]) * kept.n_draws - 0.5, 0, kept.n_draws - 1)
    low, high = np.floor(places).astype(int), np.ceil(places).astype(int)
    for found, risks in kept.sums(parts, targets, weights, means):
        if above:
            maps["exceedance"][found] = np.mean(risks > above.threshold, axis=1)
            maps["excursion"][found] = above.add(risks)
        risks.sort(axis=1)
        ends = risks[:, low] + (places - low) * (risks[:, high] - risks[:, low])
        maps["lower"][found], maps["upper"][found] = ends.T
        maps["mean"][found] = mean = risks.mean(axis=1)
        risks -= mean[:, None]
        maps["sd"][found] = np.sqrt(np.vecdot(risks, risks) / max(kept.n_draws - 1, 1))
    if "residual" in maps:
        maps["residual"][targets] = np.bincount(targets, weights * kept.residuals(parts))[targets]
    return means


def _beyond(scene: Scene, window: Frame, pixels: Ints) -> Pixels:
    """Those of these pixels that are over the lattice. Each borrows the nearest region."""
    mesh, population = scene.mesh, scene.mesh.population
    xy = window.centres(pixels)
    nodes = Frame.of_grid(mesh.grid, mesh.regions.crs).pixels_at(
        moved(xy, window.crs, mesh.regions.crs), mesh.regions.crs
    )
    held = nodes >= 0
    if population and not layering.rasters_of(scene.layers):  # nothing else tells land from sea
        places = population.window.pixels_at(xy, window.crs)
        held &= (places >= 0) & ~np.isnan(population.values.take(places))
    nearest = ndimage.distance_transform_edt(
        ~mesh.inside, return_distances=False, return_indices=True
    )
    regions = heaviest(mesh.cover.T.tocsr()).reshape(mesh.grid.shape)[*nearest].take(nodes[held])
    area = np.ones(len(regions))
    return Pixels(window, regions, pixels[held], nodes[held], area, weight=0 * area)
