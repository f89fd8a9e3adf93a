"""What gives a posterior's draws their meaning."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import geometry
from .._support import checks
from .._support.checks import warn
from .._support.extras import require
from .._support.types import Array, Bools, Floats, GeoSeries, Ints, Label, Polygons
from ..inputs import matching
from ..inputs.columns import ROW, Column, Role
from ..lattice.lattice import mesh_of
from ..model.description import Description
from ..model.observations import Observations
from . import layout
from .quantity import Quantity, quantity_of
from .surface import Surface


@dataclasses.dataclass
class Context:
    dims: dict[str, tuple[str, ...]]  # of each array with more axes than (chain, draw)
    coords: dict[str, Array]  # the labels along each dimension
    observations: Observations | None = None  # in the row-major order of `risk`
    fixed: tuple[str, ...] = ()  # quantities that were not sampled
    regions: geometry.Regions | None = None
    surface: Surface | None = None
    surfaces: list[Surface] | None = None  # in the row-major order of `stack`
    meaning: Quantity | None = None  # of `risk`, where there are no observations to tell it
    # These two have an entry for each element of `risk`, in row-major order.
    columns: dict[str, Column] = dataclasses.field(default_factory=dict)  # that the model used
    weights: Floats | None = None  # in a mean, if they are not the expected counts
    is_selection: bool = False
    description: Description | None = None  # of the model, if these are all of its draws
    source: str | None = None  # the name of the one that these rows are
    # Or if there are several: for each, the names that its draws have here, and its own context.
    sources: "dict[str, tuple[dict[str, str], Context]]" = dataclasses.field(default_factory=dict)

    def require_one_source(self) -> None:
        if self.sources:
            raise ValueError(self.choice)

    @property
    def choice(self) -> str:
        return (
            f"Each source has its own; choose among {list(self.sources)} with select(source=...)."
        )

    def of_source(
        self, arrays: Mapping[str, Array], source: Label
    ) -> tuple[dict[str, Array], "Context"]:
        """Those of the draws or the statistics that one source has, under its names for them."""
        checks.choice(source, "source", list(self.sources) or [str(self.source)])
        if not self.sources:
            return dict(arrays), self
        names, context = self.sources[str(source)]
        others = {key for own, _ in self.sources.values() for key in own.values()} | {"coef"}
        own = {name: arrays[key] for name, key in names.items() if key in arrays}
        parts = [arrays[key] for key in ("coef", f"{source}_coef") if key in arrays]
        own.pop("coef", None)
        if parts and sum(part.shape[2] for part in parts) == len(context.coords["covariate"]):
            own["coef"] = np.concatenate(parts, axis=2)
        return own | {key: part for key, part in arrays.items() if key not in others}, context

    @property
    def stack(self) -> dict[str, int]:
        """The dimensions of `surfaces`, and their lengths."""
        return {dim: len(self.coords[dim]) for dim in ("time", "outcome") if dim in self.coords}

    @property
    def surface_choice(self) -> str:
        return f"select({', '.join(f'{dim}=...' for dim in self.stack)})"

    @property
    def quantity(self) -> Quantity:
        return self.meaning or (quantity_of(self.observations) if self.observations else Quantity())

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one draw of `risk`."""
        return tuple(len(self.coords[dim]) for dim in self.dims["risk"])

    @property
    def sizes(self) -> Floats:
        """Each row's weight in a mean; NaN if it is unknown. A cell with no row has none."""
        if self.weights is not None:
            return self.weights
        if self.observations is None:
            raise ValueError("These risks have no population or other weights to be pooled by.")
        is_absent = self.columns[ROW].codes < 0 if ROW in self.columns else False
        return np.where(is_absent, 0, self.observations.expected)

    @property
    def lengths(self) -> set[int]:
        """Those that a list of labels for `aggregate` may have."""
        columns = [self.columns.get(ROW), self._one_row_an_area()]
        return {*self.shape[:1], *(len(column.levels) for column in columns if column)}

    def grid(self) -> dict[str, Column]:
        """The dimensions of `risk`, as columns."""
        self.require_one_source()
        if "risk" not in self.dims:
            raise ValueError("A curve has no rows to select or pool. Choose its values with at=.")
        dims, shape = self.dims["risk"], self.shape
        roles: dict[str, Role] = {"area": "area", "time": "time", "outcome": "outcome"}
        if not any(column.role == "area" for column in self.columns.values()):
            roles["region"] = "area"
        places = np.indices(shape).reshape(len(shape), math.prod(shape))
        return {
            dim: Column(self.coords[dim], codes, role=roles.get(dim, ""), dims=(dim,))
            for dim, codes in zip(dims, places, strict=True)
        }

    def table(self) -> dict[str, Column]:
        """Those, and the columns that the model used."""
        return self.grid() | self.columns

    def labels(self, name: str, bare: bool = False) -> list[Label]:
        """One for each element: as text with the name, or bare."""
        axes = [self.coords[dim].tolist() for dim in self.dims.get(name, ())]
        if not axes:
            return [name]
        if bare:
            return axes[0] if len(axes) == 1 else list(itertools.product(*axes))
        return [f"{name}[{', '.join(map(str, key))}]" for key in itertools.product(*axes)]

    def match(self, table: Any, name: str, argument: str) -> Ints:
        """For each region of a quantity, the row of a user's table or list that belongs to it."""
        dims = self.dims.get(name, ())
        if len(dims) != 1:
            mend = f" First fix the others, as in select({dims[-1]}=...)." if dims else ""
            raise ValueError(f"{name} does not have one value a region.{mend}")
        return self._match(table, dims, argument)

    def match_first(self, table: Any, argument: str) -> Ints:
        """The same, for the first dimension of `risk`."""
        return self._match(table, self.dims["risk"][:1], argument)

    def _match(self, table: Any, dims: tuple[str, ...], argument: str) -> Ints:
        ids, labelled = self.coords[dims[0]], matching.has_labels(table)
        order: Ints = np.arange(len(ids))
        areas = self._one_row_an_area() if dims == ("row",) else None
        if not labelled and len(table) not in (len(ids), areas and len(areas.levels)):
            has_periods, has_outcomes = (
                bool(layout.candidates(self.table(), k)) for k in ("time", "outcome")
            )
            mend = " Choose a period with select(time=...)." * has_periods
            mend += " Choose a disease with select(outcome=...)." * has_outcomes
            raise ValueError(f"{argument} has {len(table)} rows, for {len(ids)} regions.{mend}")
        if areas and not (
            self._labels_rows(table, areas, argument)
            if labelled
            else len(table) != len(areas.levels)
        ):
            ids, order = areas.levels, areas.codes
            if not labelled and (np.diff(order) < 0).any():
                warn(
                    f"{argument} has no labels, so it is taken to be in the graph's order, which "
                    "is not that of the model's rows. Index it by area to be sure."
                )
        rows = matching.row_order(table, ids, argument)[order]
        if self.surface and not self.regions and hasattr(table, "geometry"):
            _check_places(
                table.geometry.iloc[rows], mesh_of(self.surface.lattice).regions, argument
            )
        return rows

    def _one_row_an_area(self) -> Column | None:
        """The column of areas, if none of them has several rows."""
        columns = (self.columns[key] for key in layout.candidates(self.columns, "area"))
        return next((own for own in columns if len(np.unique(own.codes)) == len(own.codes)), None)

    def _labels_rows(self, table: Any, areas: Column, argument: str) -> bool:
        """Whether a table's index is that of the model's rows, and not of their areas."""
        own = self.coords["row"].tolist()
        if own == list(range(len(own))) or set(own) != set(table.index):
            return False
        ids = areas.values.tolist()
        if own == ids or set(own) != set(areas.levels.tolist()):
            return True
        for key, column in self.columns.items():  # the table may say itself
            if column is areas and key in getattr(table, "columns", ()):
                return table.loc[own, key].tolist() == ids
        if not self.is_selection:
            warn(
                f"The index of {argument} could be the labels of the model's rows or of their "
                "areas, and is read as the rows'. To match by area, use aggregate(by='area')."
            )
        return not self.is_selection

    def outlines(self, polygons: Polygons, name: str) -> geometry.Regions:
        """Planar polygons for a map of a quantity: the user's, or else the model's own."""
        self.require_one_source()
        if polygons is not None:
            regions = geometry.read_polygons(polygons)
            rows = self.match(polygons, name, "polygons")
            regions = _taken(regions, rows)
            return geometry.planar(regions) if regions.crs else regions
        regions_of_model = self.regions or (
            self.surface and mesh_of(self.surface.lattice).outlines()
        )
        if self.surfaces:
            one, plot = (
                ("a period", "periods") if "time" in self.stack else ("a disease", "outcomes")
            )
            raise ValueError(f"Choose {one} with {self.surface_choice}, or use plot_{plot}.")
        if not regions_of_model:
            raise ValueError("This posterior has no outlines; pass polygons=.")
        if self.dims.get(name) != self.dims["risk"] or len(self.dims["risk"]) != 1:
            raise ValueError(f"{name} does not have one value a region.")
        is_long = self.dims["risk"] == ("row",) or self.regions
        if is_long and layout.candidates(self.columns, "area") and not self._one_row_an_area():
            raise ValueError("Some regions have several rows. Use select, or aggregate(by='area').")
        return regions_of_model

    def select(
        self, draws: Mapping[str, Any], chosen: Mapping[str, Label]
    ) -> tuple[dict[str, Array], "Context"]:
        """The draws and their context where some columns have one label."""
        table, context, draws = self.table(), self, dict(draws)
        keys = [layout.resolve(table, name, "select") for name in chosen]
        # The period and the outcome come first, because they choose the surface.
        pairs = sorted(
            zip(keys, chosen.items(), strict=True),
            key=lambda p: table[p[0]].role not in ("time", "outcome"),
        )
        for key, (name, label) in pairs:
            draws, context = context._only(draws, key, name, label)
        return draws, context

    def _only(
        self, draws: Mapping[str, Array], key: str, name: str, label: Label
    ) -> tuple[dict[str, Array], "Context"]:
        """Dimensions that run over the column are dropped. Rows keep their order."""
        column = self.table()[layout.resolve(self.table(), key, "select")].grouped()
        level = column.position(label, name)
        chosen = (column.codes == level).reshape(self.shape)
        if not chosen.any():
            raise ValueError(f"No row has {name}={label!r}. Posterior.predict gives new rows.")
        twins = [k for k, own in self.columns.items() if k == key or own.is_twin(column)]
        places: dict[str, Any] = {
            dim: matching.positions([column.levels.tolist()[level]], self.coords[dim], name)[0]
            for own in [column, *(self.columns[k] for k in twins)]
            for dim in own.dims
            if dim in self.coords and (own is column or dim not in self.dims["risk"])
        }
        if not places.keys() & set(self.dims["risk"]):
            places |= self._along_one_dimension(chosen, name)
        selected, context = self._at(draws, places)
        context.columns = {k: own for k, own in context.columns.items() if k not in twins}
        if column.role == "outcome" and context.observations:
            context.meaning = self.quantity.of_outcome(context.observations)
        if self.surfaces and places.keys() & self.stack.keys():
            grid = np.arange(len(self.surfaces)).reshape(*self.stack.values())
            left = grid[tuple(places.get(dim, np.s_[:]) for dim in self.stack)]
            if left.ndim:
                context.surfaces = [self.surfaces[k] for k in left]
            else:
                context.surface = self.surfaces[left]
        has_surface = context.surface or context.surfaces
        if (first := self.dims["risk"][0]) in places and (self.regions or not has_surface):
            context.regions = self.regions_of(np.atleast_1d(places[first]))
        return selected, context

    def regions_of(self, rows: Ints) -> geometry.Regions | None:
        """The polygons of these places in the first dimension of `risk`, if they are known."""
        if self.regions:
            return _taken(self.regions, rows)
        parts = [mesh_of(s.lattice).regions for s in [self.surface, *(self.surfaces or [])] if s]
        if not parts or not len(parts[0].shapes):
            return None
        if self.surfaces:  # each has the rows of its period
            codes = [self.stacked_by(dim)[1].codes for dim in self.stack]
            periods = np.ravel_multi_index(codes, [*self.stack.values()])
            rows = np.argsort(np.argsort(periods, kind="stable"))[rows]
        shapes, ids = (
            np.concatenate([getattr(own, k) for own in parts]) for k in ("shapes", "ids")
        )
        return _taken(geometry.Regions(shapes, ids, parts[0].crs), rows)

    def stacked_by(self, dim: str) -> tuple[str, Column]:
        """The column that a dimension of `stack` runs over, and its key."""
        return next((key, own) for key, own in self.columns.items() if dim in own.dims)

    def _along_one_dimension(self, chosen: Bools, name: str) -> dict[str, Ints]:
        exists = (self.columns[ROW].codes >= 0).reshape(self.shape) if ROW in self.columns else True
        for axis, dim in enumerate(self.dims["risk"]):
            others = tuple(k for k in range(chosen.ndim) if k != axis)
            kept = chosen.any(axis=others, keepdims=True)
            if (kept == chosen).all(where=exists):
                return {dim: np.flatnonzero(kept)}
        raise ValueError(
            f"{name} varies along several of {self.dims['risk']}, so it cannot be selected. "
            f"Select those first, or use aggregate(by={name!r})."
        )

    def _at(
        self, draws: Mapping[str, Array], places: Mapping[str, Any]
    ) -> tuple[dict[str, Array], "Context"]:
        """A place is one position, or an array of them, which keeps its dimension."""

        def picked(values: Array, name: str) -> Array:
            dims = self.dims.get(name, ())
            for back, dim in zip(range(-len(dims), 0), dims, strict=True):
                if dim in places:
                    values = values[..., places[dim], *[np.s_[:]] * (-1 - back)]
            return values

        rows = picked(np.arange(math.prod(self.shape)).reshape(self.shape), "risk").ravel()
        dropped = {dim for dim, place in places.items() if not np.ndim(place)}
        context = dataclasses.replace(
            self,
            dims={k: tuple(d for d in dims if d not in dropped) for k, dims in self.dims.items()},
            coords={
                dim: labels[places.get(dim, np.s_[:])]
                for dim, labels in self.coords.items()
                if dim not in dropped
            },
            observations=self.observations and self.observations.take(rows),
            surface=None,  # it is of all the rows
            surfaces=None,
            meaning=self.quantity,
            columns={key: column.take(rows) for key, column in self.columns.items()},
            weights=None if self.weights is None else self.weights[rows],
            is_selection=True,
            description=None,
        )
        return {name: picked(values, name) for name, values in draws.items()}, context


def _taken(regions: geometry.Regions, rows: Ints) -> geometry.Regions:
    return geometry.Regions(regions.shapes[rows], regions.ids[rows], regions.crs)


def _check_places(shapes: GeoSeries, regions: geometry.Regions, argument: str) -> None:
    """Warn if many of a user's polygons lie in another region than they were matched to."""
    if not len(regions.shapes) or (shapes.crs is None) != (regions.crs is None):
        return
    shapely = require("shapely")
    points = shapes.representative_point()
    points = (points.to_crs(regions.crs) if regions.crs else points).to_numpy()
    on_map = np.unique(shapely.STRtree(regions.shapes).query(points, "within")[0])
    n_astray = np.count_nonzero(~shapely.within(points[on_map], regions.shapes[on_map]))
    if n_astray > 0.2 * len(points):
        warn(
            f"{n_astray} polygons of {argument} lie in another region than the one that they are "
            "matched to. Use the rows that the model was given, with their index, or aggregate."
        )
