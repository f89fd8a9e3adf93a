"""The default sampler of `ArealModel`. _joint.pyx has the moves; this starts and tunes them."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._support.archive import record
from .._support.types import Array, Floats, Identity
from ..mcmc.adaptation import Reference, bend, blend_normal, fit_bends, fit_student
from ..mcmc.chain import Chain, CompiledChain, Sampler, State, Trace
from ..model.coefficients import centred
from ..model.problem import Problem
from . import version1
from ._joint import Batch, Engine, FieldMove, MixtureMove, Position, RivalMove, SliceMove, ThetaMove
from ._terms import Terms
from .drift import N_DRAWS, fit_drift
from .latent import Arrangement, Latent, identity, recipe_of
from .modal import Modal, modal_system
from .rivals import rivals
from .separable import MOST_CELLS, separable
from .survey import FEW, Mixture, bent_normal, explore, laplace
from .system import System, system_of
from .turned import Turned, cells_of, turned_system

STATS = ("acceptance", "hyper_acceptance", "n_steps", "log_weight")
# The angles of the moves of theta and of z, and how often each has been tuned.
STEPS = np.dtype([(name, float) for name in ("theta", "field", "theta_count", "field_count")])
# A short step of theta, and a long one of z. Warm-up soon tunes both.
_FIRST_STEPS = 1, 0.7, 0, 0
_TARGET = 0.86  # acceptance of z. The largest of many R-hats passes only if most draws are fresh
_MANY_ROWS = 2000
_MOST_SEARCHES = 2
# Errors in the log density of theta. A drift costs little, and a search a whole factorisation.
_ERROR_FOR_A_DRIFT, _ERROR_FOR_A_SEARCH = 0.2, 1.5
_DEAR_ROWS, _DEAR_NODES = 5000, 1000  # of several diseases, and of an interaction
_EACH_MOVE = 8  # hyperparameters for each proposal in a sweep, where those are dear
_SURVEY_DRAWS = 500  # what its covariance is worth
_NARROW = 0.1  # a posterior sd of theta, over which the predictor hardly changes


@record("LatentState")
@dataclass
class LatentState:
    """What the kernels read, and update in place."""

    theta: Floats
    z: Floats
    b: Floats  # the one-sided coefficients
    origin: Floats
    bends: Floats
    centre: Floats  # of the Student-t for bend(theta - origin, bends)
    root: Floats
    steps: Array  # one of STEPS
    mixture: Mixture | None = None  # of independent proposals for theta
    mixture_rate: float = 0
    n_searches: int = 0  # see _transport.Factorizer
    n_sweeps: int = 1
    drift: Floats | None = None  # see drift.py
    is_surveyed: bool = False  # whether the Student-t was fitted to the survey's densities


class LatentSampler(Sampler):
    """`separate` keeps one-sided coefficients out of the factor."""

    latent: Arrangement
    system: System
    default_draws = (1000, 2000, 4000, 8000, 16000)
    least_warmup = 0.5

    def __init__(self, problem: Problem, separate: bool = True) -> None:
        self.problem, plan = problem, separable(problem)
        coordinates = centred(problem.regression, problem.observations, separate)
        if plan:
            self.latent = modal = Modal(problem, coordinates, plan)
            self.system = modal_system(modal)
        elif cells := cells_of(problem, coordinates):
            self.latent = turned = Turned(problem, coordinates, cells)
            self.system = turned_system(turned)
        else:
            self.latent = latent = Latent(
                problem, coordinates, separate_noise=True, constrain=True, carry=True
            )
            self.system = system_of(latent)
        self.rivals = rivals(self.problem)
        self.stats = dict.fromkeys(STATS, ())
        self.shapes = (
            self.latent.shapes() | {"risk": self.problem.observations.values.shape} | self.stats
        )
        self.recipe, self.hyperparameters = recipe_of(problem), tuple(problem.hyper.shapes)
        self._plan_moves()

    def _plan_moves(self) -> None:
        """Where a proposal of theta is dear, the survey is a careful one, and few are made."""
        hyper, n_rows = self.problem.hyper, len(self.problem.observations.values)
        n_free, is_modal = len(hyper.free), isinstance(self.latent, Modal)
        self.default_warmup, self._n_moves = 200 if n_free < 3 else 400, (n_free + 1) // 2
        is_dear = (
            (n_free > FEW or n_rows > _DEAR_ROWS)
            if hyper.groups
            else is_modal and n_rows > MOST_CELLS
        )
        self.trusts_survey = is_dear or n_free > FEW
        if is_dear:
            self.former_warmup, self.default_warmup = self.default_warmup, 200
            self._n_moves = math.ceil(n_free / _EACH_MOVE)

    def n_moves(self, state: LatentState) -> int:
        """Of theta, in a sweep. Modes tie it to z a little, so small ones take more proposals.

        In large ones a proposal is dear, and few that fit well are enough.
        """
        if not (isinstance(self.latent, Modal) and state.is_surveyed):
            return self._n_moves
        n = len(state.theta)
        return min(self._n_moves, math.ceil(n / 3)) if self.latent.n > _DEAR_NODES else n

    def prepare(self, states: Sequence[State | None], warmup: int) -> None:
        """Survey the posterior. The seed is fixed, so the result follows from the data alone."""
        if not all(state and self._is_current(state) for state in states):
            scout = LatentChain(self, np.random.Generator(np.random.SFC64(0)), 0)
            scout.survey()
            self.first = scout.state, scout.reference

    def _is_current(self, snapshot: State) -> bool:
        """Whether its z means what it does here. The factor's order may have changed."""
        return np.array_equal(snapshot.get("position", ()), self.system.position)

    def resume(self, snapshot: State) -> Chain:
        return super().resume(snapshot) if self._is_current(snapshot) else self.warm_again(snapshot)

    def new_chain(self, rng: np.random.Generator, warmup: int) -> Chain:
        return LatentChain(self, rng, warmup)

    def identity(self) -> Identity:
        return identity(self.problem), "joint"

    def former_identities(self) -> Iterator[Identity]:
        return version1.of_joint(self.problem)

    def chain_bytes(self, draws: int) -> float:
        return self.system.n_bytes


class LatentChain(CompiledChain):
    # Two short windows find the posterior, a long one fits it, and the last 8% tune the steps.
    WINDOWS = (0.12, 0.35, 0.92)
    STATE = ("state", "reference", "history", "position")
    sampler: LatentSampler

    def survey(self) -> None:
        """Find the mode of theta, and any mass far from it."""
        latent, system = self.sampler.latent, self.sampler.system
        theta = latent.hyper.start(self.rng)
        self.reference = Reference(latent.problem.observations)
        self.state = state = LatentState(
            theta=theta,
            z=np.zeros(system.size),
            b=np.zeros(len(latent.offset_means)),
            origin=theta.copy(),
            bends=np.zeros(len(theta)),
            centre=np.zeros(len(theta)),
            root=np.eye(len(theta)),
            steps=np.array([_FIRST_STEPS], STEPS),
        )
        self.restore()
        self._lean_offsets()
        for is_last in False, True:
            self._find_mode()
            if len(theta):
                state.origin[:], state.root[:] = laplace(
                    self.log_densities, theta, not self.sampler.trusts_survey, is_last
                )
                theta[:] = state.origin
        self._find_mode()
        if len(theta):
            self._explore()

    def _explore(self) -> None:
        state, seen = self.state, list[tuple[Floats, Floats]]()

        def log_densities(thetas: Floats) -> Floats:
            seen.append((thetas - state.origin, self.log_densities(thetas)))
            return seen[-1][1]

        state.mixture, is_simple = explore(log_densities, state.origin, state.root, self.rng)
        is_narrow = is_simple and np.abs(state.root).max() < _NARROW
        is_fixed = self.sampler.problem.observations.is_quadratic or not isinstance(
            self.sampler.latent, Latent
        )
        if not (is_narrow or is_fixed) and self._follow():
            state.mixture = explore(self.log_densities, state.origin, state.root, self.rng)[0]
            is_simple = False  # the Laplace approximation then misses a tail of large variances
        # A simple posterior needs the mixture only to free a chain from a far tail.
        rarely = 0.02 if len(self.reference.mean) >= _MANY_ROWS else 0.1
        state.mixture_rate = rarely if is_simple else 1
        if self.sampler.trusts_survey and not is_simple:
            state.origin[:], state.root[:] = state.mixture.moments()
        elif is_simple and len(state.theta) <= FEW and (fit := bent_normal(*seen[0])):
            (state.bends[:], state.centre[:], state.root[:]), state.is_surveyed = fit, True

    def _follow(self) -> bool:
        """If one stand-in will not do for all thetas, choose the cheapest that follows them."""
        state = self.state
        assert state.mixture
        thetas = state.mixture.draw(40, self.rng)

        def is_enough(n_searches: int, error: float) -> bool:
            self.factorizer.n_searches = _MOST_SEARCHES
            best, self.factorizer.n_searches = self.log_densities(thetas), n_searches
            rough = self.log_densities(thetas)
            likely = (best > best.max() - 6) & np.isfinite(rough)
            return not (likely.any() and np.std(best[likely] - rough[likely]) > error)

        if is_enough(0, _ERROR_FOR_A_DRIFT):
            return False
        state.drift = self._fit_drift()
        self.restore()
        enough = (n for n in range(_MOST_SEARCHES) if is_enough(n, _ERROR_FOR_A_SEARCH))
        state.n_searches = next(enough, _MOST_SEARCHES)
        self.factorizer.n_searches = state.n_searches
        return True

    def _fit_drift(self) -> Floats:
        state = self.state

        def predictor(theta: Floats, z: Floats) -> Floats:
            self.poll()
            state.theta[:], state.z[:] = theta, z
            log_weight, values = self.at.refresh()
            return values if np.isfinite(log_weight) else self.reference.mean.copy()

        steps = np.diag(np.linalg.norm(state.root, axis=1).clip(0, 1.5))
        thetas, terms = state.origin + np.r_[steps, -steps], Terms(self.sampler.system.terms)
        noise = self.rng.standard_normal((N_DRAWS, len(state.z)))
        drift = fit_drift(predictor, terms.naturals, self.reference, thetas, noise)
        state.theta[:], state.z[:] = state.origin, 0
        return drift

    def _lean_offsets(self) -> None:
        """Start each one-sided coefficient on its open side."""
        b = self.state.b
        for k, mean in enumerate(self.sampler.latent.offset_means):
            options, weights = np.array([0, mean - 1, mean + 1]), []
            for value in options:
                b[k] = value
                weights.append(self.at.refresh()[0] - (value - mean) ** 2 / 2)
            b[k] = options[np.argmax(np.nan_to_num(weights, nan=-np.inf))]

    def log_densities(self, thetas: Floats) -> Floats:
        """The Laplace approximation of the log posterior, for thetas in rows."""
        values = np.empty(len(thetas))
        size = max(1, 100_000 // len(self.state.z))  # so that Ctrl-C answers
        for first in range(0, len(thetas), size):
            self.poll()
            self.at.weigh(thetas[first : first + size], None, values[first:])
        return np.where(values < np.inf, values, -np.inf)

    def begin(self) -> None:
        self.state, self.reference = copy.deepcopy(self.sampler.first)
        self.history = np.zeros((self.warmup, len(self.state.theta)))
        self.restore()
        start = self._scatter()
        # With a drift the reference is the origin's, and the stand-in follows theta from there.
        self.state.theta[:] = start if self.state.drift is None else self.state.origin
        self._find_mode()
        self.state.theta[:] = start
        self.state.z[:] = self.rng.standard_normal(len(self.state.z))
        for _ in range(20):  # a level that censored counts leave loose may start out of all range
            if np.isfinite(self.at.refresh()[0]):
                break
            self.state.z /= 2
        self._refresh()

    def _find_mode(self) -> None:
        """Newton's method for the predictor, at z = 0."""
        reference = self.reference
        for _ in range(30):
            self.poll()
            step = (self._refresh() - reference.mean) / reference.scale
            reference.mean += reference.scale * step.clip(-2, 2)
            if np.abs(step).max() < 0.05:
                break

    def _scatter(self) -> Floats:
        """A start about the mode, and wider than the posterior so that R-hat means something."""
        state = self.state
        for spread in (2, 2, 1, 1, 0.3):
            theta = state.origin + state.root @ self.rng.normal(0, spread, len(state.theta))
            if self.log_densities(theta[None])[0] > -np.inf:
                return theta
        return state.origin

    def restore(self) -> None:
        likelihood = self.sampler.latent.problem.observations.kernel()
        system, state = self.sampler.system, self.state
        self.position = system.position
        self.factorizer, placer = system.kernels(likelihood, self.reference)
        self.at = at = Position(self.factorizer, placer, state, system.offsets)
        self.engine = Engine(
            at,
            theta_move=ThetaMove(at, state),
            mixture_move=MixtureMove(at, state.mixture, state.mixture_rate)
            if state.mixture
            else None,
            field_move=FieldMove(at, state, _TARGET, not isinstance(self.sampler.latent, Latent)),
            rival_move=RivalMove(at, *self.sampler.rivals),
            slice_move=SliceMove(at, system.offset_means),
            n_moves=self.sampler.n_moves(state),
        )
        self.factorizer.n_searches, self.engine.n_sweeps = state.n_searches, state.n_sweeps
        if state.drift is not None:
            self.factorizer.drift = state.drift
        self._refresh()

    def _refresh(self) -> Floats:
        self.factorizer.anchor(self.state.origin)
        log_weight, predictor = self.at.refresh()
        if not np.isfinite(log_weight):
            values = self.sampler.latent.hyper.values(self.state.theta)
            raise ValueError(
                f"The posterior is improper or degenerate at {values}. Some combination of flat "
                "priors and intrinsic effects is not fixed by the data: use proper priors."
            )
        return predictor

    def tune(self, n: int) -> None:
        self.engine.tune(self.rng, self.history[self.iteration :][:n], self.reference)
        self.iteration += n

    def draw(self, n: int, trace: Trace) -> None:
        count = min(n, max(1, 150_000 // len(self.state.z)))
        rows = Batch(count, self.at)
        self.engine.draw(self.rng, rows)
        draws = self.sampler.latent.unpack(
            thetas=np.asarray(rows.theta),
            x=np.take(rows.x, self.sampler.system.position, axis=1),
            noise=np.asarray(rows.noise),
            predictors=np.asarray(rows.predictor)[:, : None if "risk" in trace.arrays else 0],
            b=np.asarray(rows.b),
        )
        self.store(trace, count, draws | {name: np.asarray(getattr(rows, name)) for name in STATS})

    def learn(self, start: int, end: int) -> None:
        state = self.state
        self.reference.update(end - start)
        history = self.history[min(start, end // 6) : end]
        weight = len(state.theta) ** 2 + _SURVEY_DRAWS
        if state.is_surveyed:
            bent = bend(history - state.origin, state.bends)
            state.centre[:], state.root[:] = blend_normal(bent, state.centre, state.root, weight)
        elif self.sampler.trusts_survey:
            state.origin[:], state.root[:] = blend_normal(history, state.origin, state.root, weight)
        else:
            reach = min(state.steps["theta"][0], 1) * state.root
            state.origin[:] = history.mean(axis=0)
            state.bends[:] = fit_bends(history - state.origin)
            bent = bend(history - state.origin, state.bends)
            state.centre[:], state.root[:] = fit_student(bent, reach)
        state.steps["theta"] = max(state.steps["theta"][0], 0.8)
        state.steps["theta_count"], state.steps["field_count"] = 0, 10
        if state.mixture_rate == 1 and end > 0.9 * self.warmup and end - start > 50:
            # Slow hyperparameters get more sweeps for each draw that is stored.
            window = self.history[start:end]
            jumps = np.mean(np.diff(window, axis=0) ** 2, axis=0) / (window.var(axis=0) + 1e-300)
            state.n_sweeps = self.engine.n_sweeps = round(2.5 / max(jumps.min(), 0.6) + 0.01) or 1
        self._refresh()
