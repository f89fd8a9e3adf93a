"""Read what posteriors of format versions 1 and 2 have in place of columns."""

import math

import numpy as np

from .._support.types import Tree
from ..inputs.columns import ROW, Column
from ..inputs.covariates import Covariate, Factor, Number
from .context import Context
from .surface import scene_of


def columns_of(tree: Tree) -> dict[str, Column]:
    """From their `row_areas`, `table_cells` and `panel`."""
    columns = {}
    if "row_areas" in tree:
        columns["area"] = Column(tree["row_areas"][0], tree["row_areas"][1], role="area")
    if "table_cells" in tree:
        ids, cells = tree["table_cells"]
        codes = np.full(math.prod(len(tree["coords"][dim]) for dim in tree["dims"]["risk"]), -1)
        codes[cells] = np.arange(len(cells))
        columns[ROW] = Column(ids, codes)
    if panel := tree.get("panel"):
        columns["area"] = Column(panel["areas"], panel["area"], role="area")
        periods = Column(panel["periods"], panel["period"], role="time", dims=tuple(panel["dims"]))
        columns |= dict.fromkeys(panel["keywords"], periods)
    return columns


def weigh(context: Context) -> None:
    """Give a lattice's rows the weights that its surfaces have."""
    if context.surface:
        context.weights = scene_of(context.surface).expected
    elif context.surfaces:
        periods = context.columns["time"].codes
        context.weights = np.empty(len(periods))
        for k, surface in enumerate(context.surfaces):
            context.weights[periods == k] = scene_of(surface).expected


def design_of(tree: Tree) -> Tree:
    """A surface's design. Version 2 knew a factor by its first level and its columns' names."""
    if "first_levels" not in tree:
        return tree
    others = [name for name in tree["names"] if name and name not in tree["layers"]]
    covariates: list[Covariate] = []
    for factor, first in tree["first_levels"].items():
        own = [name for name in others if name.startswith(f"{factor}[")]
        levels = np.array([first, *(name[len(factor) + 1 : -1] for name in own)], object)
        covariates.append(Factor(factor, factor, levels))
        others = [name for name in others if name not in own]
    covariates += [Number(name, name) for name in others]
    kept = {key: part for key, part in tree.items() if key not in ("first_levels", "outskirts")}
    return kept | {"covariates": covariates, "columns": {}, "outer_nodes": tree["outskirts"]}
