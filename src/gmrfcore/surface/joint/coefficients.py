"""One vector of coefficients for all the sources of a study, and each source's betas from it.

    | intercepts, by period | covariates | the effects' free lines | their other coordinates |

The last are independent normals with their effect's precision. A source's betas are those of
`DataSet.beta_names`, and then the nodes of its rows' effects. Its nugget is not among them:
_regions.pyx draws that.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..._support.types import Bools, Floats, Ints
from ...model.components import Component, is_identity
from ...model.hyperparameters import Hyperparameter
from ...model.problem import Problem
from ...model.regression import Regression
from ...model.study import Study

MOST_NODES = 600  # of all the effects but the nuggets; a gradient costs the cube of their number
_MANY_GROUPS = 100


def nugget_of(problem: Problem) -> Component | None:
    """The largest independent effect, if it has many groups or each is at one place."""
    periods = problem.field.periods
    places = periods.area * periods.n + periods.of_row
    for own in sorted(problem.row_effects, key=lambda own: -own.shape[0]):
        if not own.blocks[0].independent or own.weights:
            continue
        loading, n = problem.loading(own), own.shape[0]
        is_nested = np.unique([loading.indices, places], axis=1).shape[1] == n
        if is_identity(loading) or n > _MANY_GROUPS or is_nested:
            return own
    return None


def coordinates_of(component: Component) -> tuple[Floats, Floats]:
    """Nodes by the directions that its prior leaves free, and by those of unit precision."""
    (block,) = component.blocks
    normals = [np.isin(np.arange(block.size), nodes) for nodes in block.sums]
    normals += [] if block.normals is None else list(block.normals)
    room = linalg.null_space(np.array(normals, float)) if normals else np.eye(block.size)
    values, vectors = np.linalg.eigh(room.T @ (block.terms[0].matrix @ room))
    n_free, vectors = len(values) - block.rank, room @ vectors
    return vectors[:, :n_free], vectors[:, n_free:] / np.sqrt(values[n_free:])


@dataclass(frozen=True)
class Betas:
    """Of one source: betas = (own + loading * shared) @ coefficients."""

    own: sparse.csr_array
    shared: sparse.csr_array
    design: sparse.csr_array  # rows by betas
    effects: dict[str, slice]  # where each one's nodes are


@dataclass(frozen=True)
class Beliefs:
    """What is known of each row of a study before any fit."""

    informative: Bools
    two_sided: Bools
    empty: Bools  # whether nothing rules out a very low predictor
    scale: Floats
    level: Floats
    source: Ints


class Coefficients:
    """`fixed` is the regression on all but the last part, whose precisions are `scaled`."""

    def __init__(self, study: Study, nuggets: dict[str, Component | None]) -> None:
        self.study, problems = study, study.sources
        self.with_intercept = [k for k, own in problems.items() if own.regression.has_intercept]
        n_levels = len(self.with_intercept) * study.periods.n
        # A source's intercept in a period that it lacks is standard normal, and moves nothing.
        self.priors, self.names = [(0.0, 1.0)] * n_levels, list[str]()
        self.effects = {
            source: [
                *(own for k in problem.data.smooths for own in problem.components if own.name == k),
                *(own for own in problem.row_effects if own is not nuggets[source]),
            ]
            for source, problem in problems.items()
        }
        columns = self._place_regressions()
        distinct = {id(own): own for effects in self.effects.values() for own in effects}
        bases, self.scaled = self._place_effects(list(distinct.values()))
        self.size = len(self.priors) + len(self.scaled)
        self.sources = {key: self._betas(key, columns[key], bases) for key in problems}
        designs = [
            own.design @ (own.own + _typical_loading(problems[key]) * own.shared)
            for key, own in self.sources.items()
        ]
        design = sparse.vstack(designs, "csr")[:, : len(self.priors)].toarray()
        mean, precision = np.reshape(self.priors, (-1, 2)).T.copy()
        self.fixed = Regression(design, mean, precision, n_levels > 0, self.names, n_levels)
        self.beliefs = _beliefs(study)

    def _place_regressions(self) -> dict[str, Ints]:
        """Which coefficient each column of each source's regression has."""
        places, columns = dict[tuple[str | None, str], int](), dict[str, Ints]()
        for source, problem in self.study.sources.items():
            fixed, own = problem.regression, list[int]()
            if fixed.has_intercept:
                first = self.study.periods_of(source) * len(self.with_intercept)
                own += (first + self.with_intercept.index(source)).tolist()
            for name in fixed.names:
                key = None if name in problem.data.shared else source, name
                own.append(places.setdefault(key, len(self.priors)))
                if own[-1] == len(self.priors):
                    self.priors.append((0, 0))
                    self.names.append(name)
            for k, mean, precision in zip(own, fixed.mean, fixed.precision, strict=True):
                self.priors[k] = mean, precision
            columns[source] = np.array(own, np.intp)
        return columns

    def _place_effects(
        self, effects: list[Component]
    ) -> tuple[dict[int, sparse.csr_array], list[Hyperparameter]]:
        """Each one's nodes by the coefficients, by its id; and the last part's precisions."""
        if not effects:
            return {}, []
        lines, others = zip(*map(coordinates_of, effects), strict=True)
        scaled, n_columns = list[Hyperparameter](), len(self.priors)
        for effect, line, other in zip(effects, lines, others, strict=True):
            self.priors += [(0.0, 0.0)] * line.shape[1]
            self.names += [effect.name] * line.shape[1]
            scaled += [effect.precision] * other.shape[1]
        whole = np.hstack([linalg.block_diag(*lines), linalg.block_diag(*others)])
        ends = np.cumsum([len(line) for line in lines])[:-1]
        parts = np.split(np.pad(whole, [(0, 0), (n_columns, 0)]), ends)
        return dict(zip(map(id, effects), map(sparse.csr_array, parts), strict=True)), scaled

    def _betas(self, source: str, columns: Ints, bases: dict[int, sparse.csr_array]) -> Betas:
        problem, effects = self.study.sources[source], self.effects[source]
        fixed, shared = problem.regression, problem.data.shared
        whole = sparse.vstack(
            [sparse.eye_array(self.size, format="csr")[columns], *(bases[id(e)] for e in effects)],
            "csr",
        )
        names = [""] * fixed.n_intercepts + fixed.names
        names += [own.name for own in effects for _ in own.nodes]
        parts = [sparse.csr_array(whole, copy=True) for _ in range(2)]
        is_shared = np.repeat(np.isin(names, list(shared)), np.diff(whole.indptr))
        for part, is_other in zip(parts, (is_shared, ~is_shared), strict=True):
            part.data[is_other] = 0
            part.eliminate_zeros()
        loadings = [sparse.csr_array(fixed.design), *map(problem.loading, effects)]
        ends = np.cumsum([own.shape[1] for own in loadings]).tolist()
        places = {own.name: slice(*ends[k : k + 2]) for k, own in enumerate(effects)}
        return Betas(parts[0], parts[1], sparse.hstack(loadings, "csr"), places)


def _typical_loading(problem: Problem) -> float:
    loading = problem.data.field_loading
    return 1.0 if loading is None else loading.floor if loading.prior else loading.fixed


def _beliefs(study: Study) -> Beliefs:
    parts = [problem.observations for problem in study.sources.values()]
    source = np.repeat(np.arange(len(parts)), [len(own.values) for own in parts])
    return Beliefs(
        informative=np.concatenate([own.informative for own in parts]),
        two_sided=np.concatenate([own.two_sided for own in parts]),
        empty=~np.concatenate([own.bounded[0] for own in parts]),
        scale=np.array([own.scale for own in parts])[source],
        level=np.array([own.level() for own in parts])[source],
        source=source,
    )
