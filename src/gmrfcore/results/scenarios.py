"""A fitted scene with some of its covariates replaced."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support.types import Covariates, Floats
from ..inputs import matching
from ..inputs.covariates import Number, design_of, read_like, read_numbers
from ..inputs.marks import warn_if_far
from ..lattice import layers as layering
from ..lattice.arrays import OnLattice
from ..lattice.bands import Band
from ..lattice.extrapolation import warn_of_units, warn_of_values
from ..lattice.factors import LayerCovariate, codes_in
from ..lattice.kinds import ByRow, Kind, read_kinds
from ..lattice.layers import Design, Layer
from ..lattice.mesh import Mesh
from ..lattice.series import Series
from ..model.splines import SmoothLayer
from .prediction import Scene


def scenario(scene: Scene, covariates: Covariates | None) -> Scene:
    """Each may be a layer, a value for each region, or one value for the whole map."""
    if covariates is None:
        return scene
    mesh, design, ids = scene.mesh, scene.kept.design, scene.mesh.regions.ids
    if design is None:
        raise ValueError("This posterior is of format version 1, and has no covariates to replace.")
    readers = {key: own for own in design.covariates for key in own.inputs}
    spatial = {own.name: own for own in design.covariates if isinstance(own, LayerCovariate)}
    columns, layers, changed = dict[str, Floats](), dict[str, Layer](), {}
    for name, kind in _by_name(covariates, mesh, design).items():
        # A column of the design stands alone, unless a factor or a formula makes it.
        label, is_plain = f"covariates[{name!r}]", isinstance(readers.get(name), Number | None)
        fitted = spatial.get(name, LayerCovariate(name))
        if isinstance(kind, Series):
            raise ValueError(f"{kind.refusal(label)}.")
        if not isinstance(kind, ByRow):
            if not is_plain:
                raise ValueError(f"{label} was fitted by region, so give a value for each region.")
            layers |= _layers(kind, fitted, scene, label)
            continue
        values = [kind.values] * len(ids) if np.isscalar(kind.values) else kind.values
        matching.check_order(mesh.regions.rows, {label: values})
        if isinstance(fitted, SmoothLayer):
            columns |= fitted.of_values(read_numbers(values, ids, label).values)
        elif fitted.levels:
            columns |= _classes_by_region(values, fitted, mesh, label)
        elif is_plain:
            columns[name] = read_numbers(values, ids, label).values
        else:
            changed[name] = read_like(old := design.columns.get(name), values, ids, label)
            if old and old.is_number:
                warn_if_far(changed[name].values, old.values, label)
    affected = [own for own in design.covariates if changed.keys() & set(own.inputs)]
    for key in (k for own in affected for k in own.inputs if k not in changed):
        if not scene.kept.has_rows or scene.kept.n_rows:
            where = "where there are rows" if scene.kept.has_rows else "at the points"
            raise ValueError(f"{key!r} is known only {where}, so give it a value too.")
    made = design_of(affected, design.columns | changed)
    result = replace(scene, new_columns=made | columns, new_layers=layers)
    classes = {key for own in spatial.values() for key in own.outputs if key != own.name}
    _compare(result, design, [name for name in [*columns, *layers] if name not in classes])
    return result


def _by_name(covariates: Covariates, mesh: Mesh, design: Design) -> dict[str, Kind]:
    """A model's only covariate needs no name."""
    sources = {key: name for own in design.covariates for key, name in own.outputs.items()}
    known = [key for own in design.covariates for key in own.inputs]
    known = list(dict.fromkeys(known + [sources.get(name, name) for name in design.layers]))
    given = read_kinds(covariates, mesh, has_time=False, has_levels=True)
    if len(known) == len(given) == 1 and not matching.column_names(covariates):
        return dict(zip(known, given.values(), strict=True))
    for name in (name for name in given if name not in [*known, *filter(None, design.names)]):
        raise ValueError(f"covariates has {name!r}, but the model's are {known}.")
    return given


def _layers(
    kind: OnLattice | Band, fitted: LayerCovariate, scene: Scene, label: str
) -> dict[str, Layer]:
    """By column of the design. A class that was not fitted may lie only where nobody lives."""
    layer, description = layering.read_layer(kind, scene.mesh, label, bool(fitted.levels))
    if not fitted.levels:
        if description.is_text:
            raise TypeError(f"{label} must hold real numbers, as it did in the fit.")
        layering.check_on_lattice(layer, scene.mesh, label)
        warn_of_units(description.units, fitted.units, label)
        return fitted.of_layer(layer) if isinstance(fitted, SmoothLayer) else {fitted.name: layer}
    codes = codes_in(layering.values_of(layer))
    own = description.classes
    names = {k: own[k] if description.is_text else fitted.level_of(k, own) for k in codes}
    levels = list(dict.fromkeys([*fitted.levels, *names.values()]))
    layer = layering.with_places(layer, names, levels)
    layering.check_on_lattice(layer, scene.mesh, label)
    pixels = replace(scene, new_layers={fitted.name: layer}).pixels()
    places = layering.at_pieces(layer, pixels, scene.mesh, fitted.name)[pixels.lived_in]
    fitted.refuse_unseen(levels[int(place)] for place in np.unique(places))
    found = layering.indicators(layer, range(len(fitted.levels)), label)
    return dict(zip(fitted.outputs, found, strict=True))


def _classes_by_region(
    values: Any, fitted: LayerCovariate, mesh: Mesh, label: str
) -> dict[str, Floats]:
    given = matching.column(values, mesh.regions.ids, label)
    levels = np.array([fitted.level_of(value, {}) for value in given])
    fitted.refuse_unseen(levels.tolist())
    pairs = zip(fitted.outputs, fitted.levels[1:], strict=True)
    return {name: 1.0 * (levels == level) for name, level in pairs}


def _compare(scene: Scene, design: Design, names: list[str]) -> None:
    """Report the gaps of new amounts, and whether they are like the fitted ones."""
    if not names:
        return
    mesh, pixels = scene.mesh, scene.pixels()
    for name in names:
        if name in scene.new_layers:
            new = layering.at_pieces(scene.new_layers[name], pixels, mesh, name)
        else:
            new = scene.new_columns[name][pixels.region]
        if name in design.layers:
            old = layering.at_pieces(design.layers[name], pixels, mesh)
        else:
            old = design.regional[pixels.region, design.names.index(name)]
        warn_of_values(new[pixels.lived_in], old[pixels.lived_in], f"covariates[{name!r}]")
