"""Set up the samplers of Haran, Hodges and Carlin (2003) and Gerber and Furrer (2015)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._support import checks
from .._support.archive import record
from .._support.types import Floats, Identity, Ints
from ..linalg._sparse import Structure
from ..linalg.factor import cholesky, triangle_of
from ..linalg.ordering import Orderer
from ..linalg.pattern import Pattern, kernel_matrix
from ..linalg.supernodal import SparseAnalysis
from ..mcmc.chain import Chain, CompiledChain, Sampler, Trace
from ..model.coefficients import plain
from ..model.components import is_identity
from ..model.hyperparameters import Coding, Hyperparameter
from ..model.problem import Problem
from ..priors import Gamma, InverseGamma
from . import version1
from ._classic import Classic
from ._terms import Terms
from .design import DesignTable, design_table
from .latent import Latent, identity
from .terms import TermTable

METHODS = ("single-site", "single-site-centred", "structured", "structured-centred", "taylor")


@dataclass(frozen=True)
class BlockLayout:
    """One block, in the order of its own factor."""

    structure: Structure
    nodes: Ints
    rows: Ints  # that it affects
    design: DesignTable
    # The lower triangle of its own part of Q: where each entry is, in Q and in the factor.
    inner_rows: Ints
    inner_columns: Ints
    inner_entries: Ints
    inner_targets: Ints


def _lay_out(
    nodes: Ints, slots: sparse.csr_array, design: sparse.csc_array, orderer: Orderer | None = None
) -> BlockLayout:
    """`slots` holds 1 + each entry's place in Q."""
    affected = np.unique(design[:, nodes].indices).astype(np.intc)
    local, inner = sparse.csr_array(design[:, nodes])[affected], slots[nodes][:, nodes]
    analysis = SparseAnalysis(Pattern(sparse.csr_array(inner + abs(local).T @ abs(local))), orderer)
    lower = sparse.tril(inner[analysis.order][:, analysis.order]).tocoo()
    rows, columns = lower.row.astype(np.intc), lower.col.astype(np.intc)
    return BlockLayout(
        structure=analysis.structure,
        nodes=nodes[analysis.order].astype(np.intc),
        rows=affected,
        design=design_table(local, analysis),
        inner_rows=rows,
        inner_columns=columns,
        inner_entries=(lower.data - 1).astype(np.intc),
        inner_targets=analysis.locate(rows, columns),
    )


@dataclass(frozen=True)
class ClassicSystem:
    """What _classic.pyx reads."""

    observed: Floats
    expected: Floats
    by_column: sparse.csr_array  # the design, transposed
    pattern: Pattern  # of the prior precision Q
    term_values: Floats  # terms by entries of Q
    pull: Floats  # the prior's canonical mean
    terms: TermTable
    conjugate: Ints  # by coordinate
    blocks: list[BlockLayout]  # none for the single-site methods
    taylor: bool
    pilot: bool
    oversample: int


@dataclass(frozen=True)
class Batch:
    """What a batch of iterations reports, with a row for each."""

    acceptance: Floats
    theta: Floats
    x: Floats
    predictor: Floats


class ClassicSampler(Sampler):
    default_warmup = 2000
    default_draws = (5000,)

    def __init__(
        self,
        problem: Problem,
        method: str,
        oversample: int | None,
        block_size: int | None,
        pilot: bool,
    ) -> None:
        _check_applies(problem, method, block_size, pilot)
        self.method, self.observations, self.block_size = method, problem.observations, block_size
        default = 10 if method.startswith("structured") else 1
        oversample = default if oversample is None else checks.integer(oversample, "oversample")
        self.latent = latent = Latent(
            problem, plain(problem.regression), separate_noise=False, constrain=False
        )
        self.stats = {"acceptance": ()}
        self.shapes = latent.shapes() | self.stats

        # Centring samples the predictor in place of the independent effects: latent x = change x.
        self.change = sparse.eye_array(latent.n, format="csr")
        noise = next((part.columns for part in latent.parts if part.block.independent), None)
        if noise and method.endswith(("centred", "taylor")):
            embed = self.change[:, noise]
            self.change = self.change - embed @ (latent.design - embed.T)
        self.design = kernel_matrix(latent.design @ self.change)
        terms = [(self.change.T @ m @ self.change).tocoo() for m in latent.term_matrices()]
        pattern = Pattern(sparse.csr_array(sum(abs(term) for term in terms)))
        slots = pattern.matrix(1.0 + np.arange(len(pattern.indices)))
        groups = [] if method.startswith("single") else self._groups(block_size)
        design = sparse.csc_array(self.design)
        self.system = ClassicSystem(
            observed=self.observations.values,
            expected=self.observations.exposure,
            by_column=kernel_matrix(self.design.T),
            pattern=pattern,
            term_values=np.array([pattern.values(term, "term") for term in terms]),
            pull=self.change.T @ latent.prior_pull,
            terms=latent.table,
            conjugate=np.array([_is_conjugate(member) for member in latent.hyper.free], np.intc),
            blocks=[_lay_out(nodes, slots, design) for nodes in groups],
            taylor=method == "taylor",
            pilot=pilot,
            oversample=oversample,
        )

    def _groups(self, block_size: int | None) -> list[Ints]:
        """The latent nodes of each group of nearby areas, and then the coefficients."""
        latent = self.latent
        if block_size is None:
            return [np.arange(latent.n)]
        block_size = checks.integer(block_size, "block_size")
        spatial = next(part.block for part in latent.parts if not part.block.independent)
        links = sparse.csr_array(sum(abs(term.matrix) for term in spatial.terms))
        group_of = _compact_groups(links, block_size)
        groups = np.full(latent.n, group_of.max() + 1)
        for part in latent.parts:
            groups[part.columns] = group_of[np.ravel(sparse.csr_array(part.basis).argmax(axis=0))]
        order = np.argsort(groups, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)

    def identity(self) -> Identity:
        return identity(self.latent.problem), self._options(), self.block_size

    def former_identities(self) -> Iterator[Identity]:
        pattern, design = self.system.pattern, sparse.csc_array(self.design)
        slots = pattern.matrix(np.arange(1.0, len(pattern.indices) + 1))

        def ordered(nodes: Ints, orderer: Orderer) -> Ints:
            return _lay_out(np.sort(nodes), slots, design, orderer).nodes

        blocks = [block.nodes for block in self.system.blocks]
        return version1.of_classic(self.latent, self._options(), blocks, ordered)

    def _options(self) -> Identity:
        return self.method, self.system.oversample, self.system.pilot

    def new_chain(self, rng: np.random.Generator, warmup: int) -> Chain:
        return ClassicChain(self, rng, warmup)


def _compact_groups(links: sparse.csr_array, size: int) -> Ints:
    """Grow groups of up to this size breadth first, sweeping across the map."""
    group_of, n_groups = np.full(links.shape[0], -1), 0
    for seed in csgraph.reverse_cuthill_mckee(links, symmetric_mode=True):
        if group_of[seed] >= 0:
            continue
        members, group_of[seed] = [seed], n_groups
        for node in members:
            for other in links.indices[links.indptr[node] : links.indptr[node + 1]]:
                if group_of[other] < 0 and len(members) < size:
                    group_of[other] = n_groups
                    members.append(other)
        n_groups += 1
    return group_of


def _is_conjugate(member: Hyperparameter) -> bool:
    kind = {1: Gamma, -1: InverseGamma}.get(int(member.power))
    return member.coding == Coding.LOG and type(member.prior) is kind


def _check_applies(problem: Problem, method: str, block_size: int | None, pilot: bool) -> None:
    blocks = [block for component in problem.components for block in component.blocks]
    n_independent = sum(block.independent for block in blocks)
    faults = {
        **problem.observations.beyond_poisson(),
        "Multivariate or Shared": bool(problem.hyper.groups),
        "effects with index= or weights=": not all(
            map(is_identity, problem.data.loadings.values())
        ),
        "an Interaction": any(component.factors for component in problem.components),
        "a null space that is not a sum": any(block.normals is not None for block in blocks),
        "other than one spatial effect": len(blocks) - n_independent != 1,
        "several IID effects": n_independent > 1,
        "a model with no IID effect to centre": method.endswith("centred") and not n_independent,
        "block_size": block_size is not None and method.startswith("single"),
        "pilot": checks.flag(pilot, "pilot") and not method.startswith("structured"),
    }
    for fault, found in faults.items():
        if found:
            raise ValueError(f'method={method!r} does not support {fault}; method="joint" does.')


@record("ClassicState")
@dataclass
class ClassicState:
    """The arrays that the kernel updates in place."""

    theta: Floats  # with one spare entry, so that it is never empty
    x: Floats
    predictor: Floats
    steps: Floats  # of the single-site walks
    pilot_sums: Floats  # of the terms' coefficients in warm-up, and then their count


class ClassicChain(CompiledChain):
    STATE = ("state",)
    sampler: ClassicSampler

    def begin(self) -> None:
        sampler, rng = self.sampler, self.rng
        latent, design, system = sampler.latent, sampler.design, sampler.system
        theta = latent.hyper.start(rng)
        _, coefficients = Terms(latent.table).log_density(theta)
        # Start from a draw of the Gaussian approximation, in which the proposals can move.
        prior = system.pattern.matrix(coefficients[:-2] @ system.term_values)
        predictor, likelihood = sampler.observations.guess()[0], sampler.observations.kernel()
        for _ in range(5):
            pseudo, curvature = likelihood.expand(
                predictor, np.full(len(predictor), 0.1), np.zeros(0)
            )
            precision = prior + design.T @ sparse.diags_array(curvature) @ design
            factor = cholesky(precision, n_jobs=1)
            x = factor.solve(system.pull + design.T @ (curvature * (pseudo - latent.level)))
            predictor = predictor + (latent.level + design @ x - predictor).clip(-2, 2)
        x += triangle_of(factor).backward(rng.standard_normal(len(x)))
        self.state = ClassicState(
            theta=np.append(theta, 0),
            x=x,
            predictor=latent.level + design @ x,
            steps=2 / np.sqrt(precision.diagonal()),
            pilot_sums=np.zeros(len(coefficients) + 1),
        )
        self.restore()

    def restore(self) -> None:
        self.kernel = Classic(self.sampler.system, self.state)

    def tune(self, n: int) -> None:
        self.iteration += len(self._run(n).acceptance)

    def draw(self, n: int, trace: Trace) -> None:
        rows = self._run(n)
        x = (self.sampler.change @ rows.x.T).T
        draws = self.sampler.latent.unpack(rows.theta, x, x, rows.predictor)
        self.store(trace, len(x), draws | {"acceptance": rows.acceptance})

    def _run(self, n: int) -> Batch:
        state = self.state
        count = min(n, max(1, 50_000 // (len(state.x) + len(state.predictor))))
        rows = Batch(
            acceptance=np.empty(count),
            theta=np.empty((count, len(state.theta) - 1)),
            x=np.empty((count, len(state.x))),
            predictor=np.empty((count, len(state.predictor))),
        )
        self.kernel.run(self.iteration, self.warmup, self.rng, rows)
        return rows
