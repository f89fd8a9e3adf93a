"""The posterior of the risk on the pixels of any raster, from the surfaces that were kept."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from .._support import checks
from .._support.types import Covariates, Floats, Ints
from ..inputs import matching
from ..inputs.covariates import Number, design_of, read_like, read_numbers
from ..lattice import layers as layering
from ..lattice import pixels as cutting
from ..lattice.frame import Frame, moved
from ..lattice.layers import Layer
from ..lattice.mesh import Mesh, Raster
from ..lattice.overlay import cells_of
from ..lattice.pixels import Pixels
from ..lattice.weights import heaviest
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

    def pixels(self, window: Frame | None = None) -> Pixels:
        """The pieces of the regions, which nest in the window's pixels."""
        if not self.rasters and window in (
            None,
            Frame.of_grid(self.mesh.grid, self.mesh.regions.crs),
        ):
            return cells_of(self.mesh)
        fitted = layering.rasters_of(self.kept.design.layers) if self.kept.design else []
        return cutting.cut(self.mesh, cutting.finest(self.mesh, [*fitted, *self.rasters], window))

    def parts(self, pixels: Pixels, report: bool = False) -> tuple[Parts, Ints]:
        """Those of the pieces that have a field and covariates, and which they are."""
        design, columns = self.kept.design, np.full(self.mesh.grid.size, -1)
        nodes = np.r_[np.flatnonzero(self.mesh.inside), design.outer_nodes if design else []]
        columns[nodes.astype(np.intp)] = np.arange(len(nodes))
        column, shifts = columns[pixels.node], dict[int, Floats]()
        usable = column >= 0
        for name, values in self._covariates(pixels, report):
            assert design is not None
            k = design.names.index(name)
            shifts[k] = values - design.column(k, pixels.region, column)
            usable &= np.isfinite(shifts[k])
        rows = np.flatnonzero(usable)
        return Parts(column, pixels.region, shifts).take(rows), rows

    def _covariates(self, pixels: Pixels, report: bool) -> Iterator[tuple[str, Floats]]:
        for name, layer in self.layers.items():
            is_new = report and name in self.new_layers
            yield name, layering.at_pieces(layer, pixels, self.mesh, name if is_new else None)
        for name, values in self.new_columns.items():
            yield name, values[pixels.region]

    def cases(self, pixels: Pixels) -> Floats:
        """Those of each piece at a risk of 1."""
        return self.expected[pixels.region] * pixels.weight

    def mass(self, pixels: Pixels) -> Floats:
        """For averages: the cases expected, or where there are none the area."""
        cases = np.nan_to_num(self.cases(pixels)) / (np.nanmax(self.expected, initial=0) or 1)
        return cases + 1e-9 * pixels.weight + 1e-15 * pixels.area


def scenario(scene: Scene, covariates: Covariates | None) -> Scene:
    """With some covariates replaced."""
    if covariates is None:
        return scene
    mesh, design, ids = scene.mesh, scene.kept.design, scene.mesh.regions.ids
    if design is None:
        raise ValueError("This posterior is of format version 1, and has no covariates to replace.")
    readers = {key: own for own in design.covariates for key in own.inputs}
    known = [*readers, *design.layers]
    given, spatial = layering.split_covariates(covariates, mesh)
    if len(known) == len(given) == 1 and not matching.column_names(covariates):
        given, spatial = dict(zip(known, given.values(), strict=True)), known * len(spatial)
    columns, layers, changed = dict[str, Floats](), {}, {}
    for name, values in given.items():
        if name not in known and name not in filter(None, design.names):
            raise ValueError(f"covariates has {name!r}, but the model's are {known}.")
        # A column of the design stands alone, unless a factor or a formula makes it.
        label, is_plain = f"covariates[{name!r}]", isinstance(readers.get(name), Number | None)
        if name in spatial and is_plain:
            layers[name] = layering.read_layer(values, mesh, name)
            continue
        values = [values] * len(ids) if np.isscalar(values) else values
        matching.check_order(mesh.regions.rows, {label: values})
        if is_plain:
            columns[name] = read_numbers(values, ids, label).values
        else:
            changed[name] = read_like(design.columns.get(name), values, ids, label)
    affected = [own for own in design.covariates if changed.keys() & set(own.inputs)]
    columns = design_of(affected, design.columns | changed) | columns
    return replace(scene, new_columns=columns, new_layers=layers)


def predict(
    scene: Scene, window: Frame, threshold: float | None, beyond: bool = True
) -> dict[str, Floats]:
    """Arrays of the window's shape, by name. `beyond` asks for pixels outside the regions too."""
    kept, pixels = scene.kept, scene.pixels(window)
    names = ["mean", "sd", "lower", "upper"] + ["residual"] * bool(kept.design)
    names += ["cases"] * bool(scene.mesh.population and scene.has_cases)
    if threshold is not None:
        threshold, names = checks.number(threshold, "threshold"), [*names, "exceedance"]
    maps = {name: np.full(window.size, np.nan, np.float32) for name in names}
    targets = pixels.where_in(window)
    means, rows = _summarise(scene, pixels, targets, scene.mass(pixels), maps, threshold)
    if "cases" in maps:
        cases = np.bincount(targets[rows], scene.cases(pixels)[rows] * means, window.size)
        maps["cases"][targets] = cases[targets]
    left = np.setdiff1d(np.arange(window.size), targets) if beyond else targets[:0]
    for start in range(0, len(left), 2**20):
        others = _beyond(scene, window, left[start : start + 2**20])
        _summarise(scene, others, others.pixel, others.area, maps, threshold)
    return {name: values.reshape(window.shape) for name, values in maps.items()}


def _summarise(
    scene: Scene,
    pixels: Pixels,
    targets: Ints,
    mass: Floats,
    maps: dict[str, Floats],
    threshold: float | None,
) -> tuple[Floats, Ints]:
    """Fill in the maps at these pieces' targets. Return the mean risks of those used, and which."""
    kept = scene.kept
    parts, rows = scene.parts(pixels, report=bool(pixels.weight.any()))
    targets, means = targets[rows], np.empty(len(rows))
    weights = mass[rows] / np.bincount(targets, mass[rows])[targets]
    places = np.clip(np.array([0.025, 0.975]) * kept.n_draws - 0.5, 0, kept.n_draws - 1)
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    for found, risks in kept.sums(parts, targets, weights, means):
        risks.sort(axis=1)
        ends = risks[:, below] + (places - below) * (risks[:, above] - risks[:, below])
        maps["lower"][found], maps["upper"][found] = ends.T
        if threshold is not None:
            maps["exceedance"][found] = np.count_nonzero(risks > threshold, axis=1) / kept.n_draws
        maps["mean"][found] = mean = risks.mean(axis=1)
        risks -= mean[:, None]
        maps["sd"][found] = np.sqrt(np.vecdot(risks, risks) / max(kept.n_draws - 1, 1))
    if "residual" in maps:
        maps["residual"][targets] = np.bincount(targets, weights * kept.residuals(parts))[targets]
    return means, rows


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
