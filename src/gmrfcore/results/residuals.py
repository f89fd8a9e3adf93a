"""Leave-one-out residuals, laid out by place and period."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, spatial

from .._support.types import Floats, Ints
from ..graph import Graph
from ..inputs import matching, times
from ..inputs.columns import ROW, Column
from ..lattice.periods import same_cover
from ..model.mappers import one_each
from . import layout
from .context import Context
from .forecast import scenes_of

_N_NEAREST = 6  # the neighbours of a place on a lattice
_NAMES_OF_TIME = ("year", "quarter", "month", "week", "day", "date", "period", "time")


@dataclass(frozen=True)
class Arrangement:
    """Each has an entry for every element of `risk`. It is None if it is not known."""

    area: Ints | None
    adjacency: sparse.csr_array | None  # between the areas
    time: Column | None
    outcome: Ints


def arrange(context: Context, graph: object, area: object, time: object) -> Arrangement:
    """From the arguments of `Posterior.check`, or else from what the model used."""
    columns, ids = context.table(), context.coords[context.dims["risk"][0]]
    n = int(np.prod(context.shape))

    def column(given: object, role: str, spare: list[str]) -> Column | None:
        if given is not None:
            return layout.column_of(given, ids, columns, n, role)
        keys = layout.candidates(columns, role) or spare
        return columns[keys[0]].grouped() if keys else None

    dated = [
        key
        for key, own in columns.items()
        if key != ROW and (key.lower() in _NAMES_OF_TIME or times.is_dated(own.levels[0]))
    ]
    periods, outcome = column(time, "time", dated), column(None, "outcome", [])
    groups = [key for key, own in columns.items() if not own.is_number and key not in dated]
    groups = [key for key in groups if key not in (ROW, *context.dims["risk"])]
    groups.sort(key=lambda key: -len(columns[key].levels))
    areas, description = column(area, "area", groups), context.description
    assert description
    codes, adjacency = areas.codes if areas else None, None
    if graph is not None:
        if not isinstance(graph, Graph):
            raise TypeError(
                f"graph must be a Graph; got {type(graph).__name__}. Use Graph.from_polygons."
            )
        options, adjacency = (
            [*filter(None, [areas]), *map(columns.__getitem__, groups)],
            graph.adjacency,
        )
        codes = _nodes(graph, options, ids) if area is None else options[0].among(graph.ids, "area")
    elif description.support:
        codes, adjacency = _on_lattice(context)
    elif description.neighbours:
        key, adjacency = description.neighbours
        own = areas if areas and area is not None else columns[key]
        codes = own.among(columns[key].levels, "area")
    if periods and len(periods.levels) < 2:
        periods = None
    return Arrangement(codes, adjacency, periods, outcome.codes if outcome else np.zeros(n, int))


def _nodes(graph: Graph, options: list[Column], ids: np.ndarray) -> Ints:
    """Each row's node: by the first column that has the graph's labels, or by the row's own."""
    for own in options:
        if min(matching.lookup(own.levels.tolist(), graph.ids)) >= 0:
            return own.among(graph.ids, "area")
    if len(ids) != len(graph.ids):
        raise ValueError(
            f"graph has {len(graph.ids):,} nodes, for {len(ids):,} rows, and no column of the "
            "model has its labels. Give each row's with area=."
        )
    is_labelled = ids.tolist() != list(range(len(ids)))
    return (
        matching.positions(ids.tolist(), graph.ids, "The rows") if is_labelled else ids.astype(int)
    )


def _on_lattice(context: Context) -> tuple[Ints, sparse.csr_array]:
    """Each place is next to those nearest to it."""
    assert context.description and context.description.support
    support, width = context.description.support, scenes_of(context)[0].mesh.grid.shape[1]
    codes = same_cover(support.weights) if support.kind == "points" else support.area
    _, firsts, codes = np.unique(codes, return_index=True, return_inverse=True)
    own, n = support.weights[firsts], len(firsts)
    centres = np.add.reduceat(own.data * np.divmod(own.indices, width), own.indptr[:-1], axis=1).T
    near = spatial.KDTree(centres).query(centres, _N_NEAREST + 1)[1]
    rows = np.indices(near.shape)[0]
    is_other = (near < n) & (near != rows)
    links = sparse.csr_array((np.ones(is_other.sum()), (rows[is_other], near[is_other])), (n, n))
    return codes, sparse.csr_array((links + links.T > 0).astype(float))


@dataclass(frozen=True)
class Cells:
    """Residuals that are pooled over strata, and scaled to a mean of 0 and a variance of 1."""

    values: sparse.csr_array  # areas by (outcome, period)
    seen: sparse.csr_array  # 1 where there is one
    n_periods: int
    spread: float  # their sd before that scaling, over the rows'

    @classmethod
    def of(cls, residuals: Floats, rows: Ints, where: Arrangement) -> "Cells":
        area = np.zeros(len(rows), int) if where.area is None else where.area[rows]
        n_periods = len(where.time.levels) if where.time else 1
        column = where.outcome[rows] * n_periods + (where.time.codes[rows] if where.time else 0)
        n_areas = area.max() + 1 if where.adjacency is None else where.adjacency.shape[0]
        shape = n_areas, (where.outcome.max() + 1) * n_periods
        keys, cell = np.unique(np.ravel_multi_index((area, column), shape), return_inverse=True)
        values = np.bincount(cell, residuals - residuals.mean()) / np.sqrt(np.bincount(cell))
        size, places = np.sqrt(np.mean(values**2)) or 1, np.unravel_index(keys, shape)
        scaled, seen = (
            sparse.csr_array((k, places), shape) for k in (values / size, keys * 0 + 1.0)
        )
        return cls(scaled, seen, n_periods, size / (residuals.std() or 1))

    def across(self, adjacency: sparse.csr_array) -> tuple[float, float]:
        """The mean product of neighbours in one period, and the number of pairs."""
        total, n = ((own * (adjacency @ own)).sum() / 2 for own in (self.values, self.seen))
        return total / max(n, 1), n

    def through_time(self) -> tuple[float, float]:
        """The same for successive periods of one area.

        A fitted level makes all of an area's residuals oppose each other, which is allowed for.
        """
        columns = np.arange(self.values.shape[1])
        later = columns[columns % self.n_periods > 0]
        series = one_each(columns // self.n_periods, len(columns) // self.n_periods)
        total, n = ((own[:, later] * own[:, later - 1]).sum() for own in (self.values, self.seen))
        of_all, n_all = (
            ((own @ series) ** 2).sum() - (own**2).sum() for own in (self.values, self.seen)
        )
        return (total / n - min(of_all / n_all, 0) if n else 0.0), n
