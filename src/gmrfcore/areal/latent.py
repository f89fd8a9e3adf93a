"""The posterior of an area-level model, as one sparse latent Gaussian vector."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .._support.types import Draws, Floats, Identity, Ints, Sparse
from ..model.coefficients import Coordinates
from ..model.components import Block, Component, is_identity
from ..model.kronecker import zero_sum_basis
from ..model.problem import Problem
from ..results.derived import Recipe
from .terms import Coefficient, TermTable, coefficient_of, term_table

# A constraint costs a solve, and a basis that satisfies it costs fill. The first suits a few
# large components, the second any number of small ones. Large is so many nodes, and this share.
_MOST_CONSTRAINTS, _LEAST_CONSTRAINED, _LEAST_SHARE = 8, 30, 0.03
_MOST_OF_AN_INTERACTION = 64  # whose basis costs far more fill


def identity(problem: Problem) -> Identity:
    """For checkpoints. Nothing in it depends on how a sampler arranges the model."""
    effects = [
        (
            c.name,
            problem.loading(c),
            [b.normals for b in c.blocks],
            [[(t.matrix, t.powers + t.second_powers) for t in b.terms] for b in c.blocks],
            *([c.loadings.of_row] if c.loadings else []),
        )
        for c in problem.components
    ]
    parts = problem.observations, problem.regression, problem.hyper
    return [part.identity() for part in parts], effects


def recipe_of(problem: Problem) -> Recipe | None:
    """The risks, from the draws that `Arrangement.unpack` names; unless there are loadings."""
    if problem.loadings:
        return None
    design = problem.regression.design
    parts = problem.regression.split(design)
    matrices = {k: sparse.csr_array(own.reshape(len(design), -1)) for k, own in parts.items()}
    return Recipe(problem.observations.link, matrices | problem.data.loadings)


@dataclass(frozen=True)
class Part:
    """A block within the latent vector x. Its nodes' values are basis @ x[columns]."""

    component: Component
    block: Block
    columns: slice
    basis: sparse.csr_array


@dataclass(frozen=True)
class PlacedTerm:
    matrix: Sparse
    first: int  # of its rows and columns in x
    coefficient: Coefficient


@dataclass(frozen=True)
class Constraint:
    """weights @ x[columns] is zero."""

    columns: Ints
    term: int
    pin: int | None  # unless the data hold every direction without it
    weights: Floats | float = 1.0


class Arrangement:
    """A problem's effects and coefficients as one vector x, of length `n`.

    b has the one-sided coefficients, each normal with unit variance about `offset_means`.
    """

    n: int
    table: TermTable

    def __init__(self, problem: Problem, coordinates: Coordinates) -> None:
        self.problem, self.hyper, self.coordinates = problem, problem.hyper, coordinates
        regression = problem.regression
        self.level = problem.observations.level() if regression.has_intercept else 0.0
        mean = regression.mean - self.level * (np.arange(len(regression.mean)) == 0)
        self.beta_pull, offsets = (
            regression.precision * mean,
            regression.design @ coordinates.one_sided,
        )
        self.offsets = offsets * (np.abs(offsets) > 1e-9 * np.abs(offsets).max(axis=0))
        self.offset_means = self.beta_pull @ coordinates.one_sided

    @functools.cached_property
    def _totals(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the shared effects that are sums."""
        shapes: dict[str | None, tuple[int, ...]] = {
            own.name: own.shape for own in self.problem.components
        }
        rows = self.problem.observations.values.shape
        return {own.name: shapes.get(own.like, rows) for own in self.problem.loadings if own.parts}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of what `unpack` gives."""
        return {
            **self.hyper.shapes,
            **self.problem.regression.shapes,
            **{component.name: component.shape for component in self.problem.components},
            **self._totals,
            "risk": self.problem.observations.values.shape,
        }

    def unpack(
        self, thetas: Floats, x: Floats, noise: Floats, predictors: Floats, b: Floats | None = None
    ) -> Draws:
        """Named draws, from draws in rows."""
        raise NotImplementedError

    def _named(
        self, thetas: Floats, effects: Draws, betas: Floats, predictors: Floats, b: Floats | None
    ) -> Draws:
        draws = self.hyper.values(thetas) | {"risk": self.problem.observations.risk(predictors)}
        for component in self.problem.components:
            draws[component.name] = np.reshape(effects[component.name], (-1, *component.shape))
        for shared in (own for own in self.problem.loadings if own.parts):
            total = sum(own @ draws[k].reshape(len(betas), -1).T for k, own in shared.parts.items())
            draws[shared.name] = np.reshape(np.transpose(total), (-1, *self._totals[shared.name]))
        betas = np.vecdot(betas[:, None], self.coordinates.basis)
        if b is not None:
            betas += np.vecdot(b[:, None], self.coordinates.one_sided)
        betas[:, :1] += self.level
        return draws | self.problem.regression.split(betas)


class Latent(Arrangement):
    """predictor = level + design @ x + noise + offsets @ b. The precision of x is a sum of terms.

    One block of independent effects by row may be kept apart as `noise`. A flat intercept is
    absorbed by an intrinsic effect where it can be, which frees that effect of its constraint.
    Otherwise a mainland may `carry` the intercept: x then has its nodes plus the intercept, which
    only the islands' rows meet. That spares the factor a dense row.
    """

    def __init__(
        self,
        problem: Problem,
        coordinates: Coordinates,
        separate_noise: bool,
        constrain: bool,
        least_share: float = _LEAST_SHARE,
        carry: bool = False,
    ) -> None:
        super().__init__(problem, coordinates)
        regression = problem.regression
        pairs = [(c, block) for c in problem.components for block in c.blocks]
        plain = [pair for pair in pairs if not pair[0].loadings]
        by_row = (pair for pair in plain if is_identity(problem.loading(pair[0])))
        noise = next((pair for pair in by_row if pair[1].independent), None)
        noise = noise if separate_noise and (len(pairs) > 1 or regression.mean.size) else None
        pairs = [pair for pair in pairs if pair is not noise]
        flat = regression.has_intercept and regression.precision[0] == 0
        able = (
            pair
            for pair in plain
            if pair is not noise and _can_absorb(problem.loading(pair[0]), pair[1])
        )
        self.absorber = next(able, None) if flat else None
        self.noise_owner = noise[0].name if noise else None

        self.terms: list[PlacedTerm] = []
        self.parts: list[Part] = []
        self.constraints: list[Constraint] = []
        self.n = 0
        for pair in pairs:
            self._place(*pair, least_share if constrain else np.inf)

        basis = coordinates.basis[:, int(self.absorber is not None) :]
        self.betas = slice(self.n, self.n + basis.shape[1])
        precision = basis.T @ (regression.precision[:, None] * basis)
        self.terms.append(PlacedTerm((precision + precision.T) / 2, self.n, Coefficient()))
        self.prior_pull = np.r_[np.zeros(self.n), self.beta_pull @ basis]
        self.n = self.betas.stop
        self.beta_design = sparse.csr_array(regression.design @ basis)
        self.carriers: Ints = np.zeros(0, np.intp)
        if carry and regression.has_intercept and not self.absorber:
            self._carry_intercept()
        if not self.n:  # every coefficient is one-sided, but a factor needs a node
            self.terms[-1], self.prior_pull = PlacedTerm(np.eye(1), 0, Coefficient()), np.zeros(1)
            self.n, self.beta_design = 1, sparse.csr_array((len(regression.design), 1))

        of_noise = Coefficient()
        if noise:
            (term,) = noise[1].terms
            of_noise = coefficient_of(noise[0], term)
        self.table = term_table([term.coefficient for term in self.terms], of_noise, problem)

    def _place(self, component: Component, block: Block, least_share: float) -> None:
        absorbs = self.absorber is not None and block is self.absorber[1]
        sums = [] if absorbs else sorted(block.sums, key=len, reverse=True)
        most = _MOST_OF_AN_INTERACTION if len(component.shape) > 1 else _MOST_CONSTRAINTS
        least = max(_LEAST_CONSTRAINED, least_share * max(map(len, sums), default=1))
        n_large = sum(len(nodes) >= least for nodes in sums[:most])
        links = (
            sum(abs(own.matrix) for own in block.terms)
            if component.covariance
            else block.terms[0].matrix
        )
        basis, column_of = zero_sum_basis(links, sums[n_large:])
        for columns in (self.n + column_of[nodes] for nodes in sums[:n_large]):
            self.constraints.append(Constraint(columns, len(self.terms), columns[0]))
        if block.normals is not None:
            self.constraints += _normal_constraints(
                block.normals, self.n + column_of, len(self.terms)
            )
        for term in block.terms:
            matrix = basis.T @ term.matrix @ basis
            coefficient = coefficient_of(component, term)
            self.terms.append(PlacedTerm(matrix, self.n, coefficient))
        span, self.n = slice(self.n, self.n + basis.shape[1]), self.n + basis.shape[1]
        if block.basis is not None:
            basis = block.basis @ basis
        self.parts.append(Part(component, block, span, basis))

    def _carry_intercept(self) -> None:
        """If both it and the piece's level are then held, by the data or by a prior."""
        regression, design = self.problem.regression, self.beta_design
        seen = self.problem.observations.informative & ~self.offsets.any(axis=1)
        if not (regression.precision[1:].all() and (design[:, :1].sum(axis=1) == 1).all()):
            return
        for k, own in sorted(enumerate(self.constraints), key=lambda pair: -len(pair[1].columns)):
            part = next(part for part in self.parts if own.columns[0] < part.columns.stop)
            if np.ndim(own.weights) or part.component.loadings:
                continue
            level = np.isin(np.arange(part.columns.start, part.columns.stop), own.columns)
            rows = self.problem.loading(part.component) @ (part.basis @ level.astype(float))
            is_held = regression.precision[0] > 0 or (rows[seen] == 0).any()
            if np.isin(rows, (0, 1)).all() and rows[seen].any() and rows.mean() > 0.5 and is_held:
                others = sparse.csr_array(1 - rows[:, None])
                self.beta_design = sparse.hstack([others, design[:, 1:]], "csr")
                self.carriers = own.columns
                weights = np.r_[np.ones(len(own.columns)), -len(own.columns)]
                columns = np.r_[own.columns, self.betas.start]
                self.constraints[k] = Constraint(columns, own.term, None, weights)
                return

    @functools.cached_property
    def design(self) -> sparse.csr_array:
        designs = [self.problem.loading(part.component) @ part.basis for part in self.parts]
        return sparse.hstack([*designs, self.beta_design], "csr")

    def scale_terms(self, rows: Ints, columns: Ints) -> Ints:
        """For entries of the design: the term of the loading that multiplies each, or -1."""
        terms = np.full(len(rows), -1)
        for part in self.parts:
            if shared := part.component.loadings:
                is_own = (part.columns.start <= columns) & (columns < part.columns.stop)
                terms[is_own] = self.table.first_loadings[shared.name] + shared.of_row[rows[is_own]]
        return terms

    def term_matrices(self) -> Iterator[sparse.coo_array]:
        """Each term as an n by n matrix."""
        for term in self.terms:
            entries = sparse.coo_array(term.matrix)
            positions = (entries.row + term.first, entries.col + term.first)
            yield sparse.coo_array((entries.data, positions), (self.n, self.n))

    def unpack(
        self, thetas: Floats, x: Floats, noise: Floats, predictors: Floats, b: Floats | None = None
    ) -> Draws:
        return self._named(thetas, *self.effects(x, noise), predictors, b)

    def effects(self, x: Floats, noise: Floats) -> tuple[Draws, Floats]:
        """Their nodes by name, and the coordinates of the betas."""
        draws = Draws()
        if self.noise_owner:
            draws[self.noise_owner] = noise
        betas = x[:, self.betas].copy()
        if len(self.carriers):
            x = x.copy()
            x[:, self.carriers] -= betas[:, :1]
        for part in self.parts:
            name, basis, values = part.component.name, part.basis, x[:, part.columns]
            if part.block.basis is not None or basis.shape[0] != basis.shape[1]:
                values = (basis @ values.T).T
            if self.absorber and part.block is self.absorber[1]:
                betas = np.c_[values.mean(axis=1), betas]
                values = values - betas[:, :1]
            draws[name] = draws[name] + values if name in draws else values
        return draws, betas


def _can_absorb(loading: sparse.csr_array, block: Block) -> bool:
    whole = len(block.sums) == 1 and len(block.sums[0]) == loading.shape[1]
    return whole and block.basis is None and bool((abs(loading.sum(axis=1) - 1) < 1e-14).all())


def _normal_constraints(normals: Floats, columns: Ints, term: int) -> list[Constraint]:
    """Pivoting finds nodes whose pins hold every direction that the normals span."""
    pins = linalg.qr(normals, mode="r", pivoting=True)[1]
    return [
        Constraint(columns, term, columns[pin], row)
        for row, pin in zip(normals, pins, strict=False)
    ]
