"""The risk at points, from the surfaces that were kept."""

from collections.abc import Mapping

import numpy as np

from .._support.extras import require
from .._support.memory import require_memory
from .._support.types import Floats
from ..lattice.layers import at_points
from ..lattice.points import Points
from ..model.links import LINKS
from .pooling import Pool
from .prediction import Scene


def risks_at(
    scene: Scene,
    points: Points,
    columns: Mapping[str, Floats] | None = None,
    effects: Floats | None = None,
) -> Floats:
    """An array (chain, kept draw, point). Where regions share a point, their risks are pooled.

    The points may have their own `columns` of the design, and `effects` in an array of that shape.
    """
    kept, mesh, n = scene.kept, scene.mesh, len(points.ids)
    if not (kept.n_draws and kept.scalars and kept.design and kept.betas is not None):
        raise ValueError("This run began in format version 1 or 2, and lacks that. Fit it again.")
    shapely = require("shapely")
    tree = shapely.STRtree(mesh.outlines().shapes)
    (point, region), gaps = tree.query_nearest(shapely.points(points.xy), return_distance=True)
    require_memory(
        40.0 * kept.n_draws * len(point), f"The risk at {n:,} points", "Use predict for a map."
    )
    weights = points.weights(mesh.grid)
    nodes = np.unique(weights.indices)
    field = (weights[:, nodes] @ scene.field_at(nodes).reshape(kept.n_draws, -1).T).T
    for label in points.ids[np.isnan(field[0])].tolist():
        raise ValueError(f"Row {label!r} of points is too far from the regions to have been kept.")
    design = kept.design.regional[region]
    for name, layer in kept.design.layers.items():
        values = at_points(layer, mesh, points.xy[point], gaps == 0)[0]
        for label in points.ids[point[~np.isfinite(values)]].tolist():
            raise ValueError(f"Row {label!r} of points lies where {name!r} has no data.")
        design[:, kept.design.names.index(name)] = values
    for name, values in (columns or {}).items():
        design[:, kept.design.names.index(name)] = values[point]
    predictor = field[:, point].reshape(*kept.shape, -1) + kept.betas @ design.T
    predictor += 0 if effects is None else effects[..., point]
    pool = Pool.of(point, n, scene.expected[region], np.ones(len(point), bool))
    return pool.means(LINKS[kept.link].risk(predictor))
