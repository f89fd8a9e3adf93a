"""The iterations of the default area-level sampler, in the coordinates of _transport.pyx.

An iteration proposes theta with z held, moves z by split Hamiltonian Monte Carlo, and then slices
any one-sided coefficients. Each step leaves the posterior exact.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, asin, cos, exp, expm1, log, log1p, sin, sqrt
from libc.string cimport memcpy
from numpy.random cimport bitgen_t
from scipy.linalg.cython_blas cimport drot

from gmrfcore._support.normals cimport fill_normals, simd_bytes
from gmrfcore._support.random cimport (
    bits_of, random_standard_gamma, random_standard_normal, random_standard_normal_fill,
    random_standard_uniform,
)
from gmrfcore._support.vectors cimport add, dot
from gmrfcore.areal._transport cimport Factorizer, Map, Placer, Point
from gmrfcore.mcmc._hyper cimport acceptance, student_step, tuned

cdef enum:
    MOST_FITTED = 6  # kicks. Where more are needed, it is their spacing that limits a step
# Gauss and Legendre's nodes and weights, for each number of kicks.
cdef double[MOST_FITTED + 1][MOST_FITTED] gauss_nodes, gauss_weights
for _n in range(2, MOST_FITTED + 1):
    for _k, _pair in enumerate(zip(*np.polynomial.legendre.leggauss(_n))):
        gauss_nodes[_n][_k], gauss_weights[_n][_k] = _pair
cdef double FREQUENCY = 2.2  # of the wave that evenly spaced kicks are fitted to
cdef double LONGEST_STEP = 10  # most moves then have no kick
simd_bytes()


cdef struct Steps:  # see joint.STEPS
    double theta, field, theta_count, field_count


cdef class Position:
    """Where a chain stands, and room for a trial. The caller owns the joint.LatentState."""

    cdef Factorizer factorizer
    cdef Placer placer
    cdef Map current, trial
    cdef Point point, trial_point
    cdef double[::1] theta, z, b
    cdef const int[::1] offset_starts, offset_rows
    cdef const double[::1] offset_values

    def __init__(self, Factorizer factorizer, Placer placer, state, offsets):
        self.b, self.offset_values = state.b, offsets.data
        self.offset_starts, self.offset_rows = offsets.indptr, offsets.indices
        self.factorizer, self.placer, self.theta, self.z = factorizer, placer, state.theta, state.z
        self.current, self.trial = factorizer.new_map(), factorizer.new_map()
        self.point, self.trial_point = placer.new_point(), placer.new_point()

    def refresh(self):
        """Recompute all that follows from the state. Return the log weight and the predictor."""
        cdef (const double*) mean = &self.factorizer.mean[0], sd = &self.factorizer.sd[0]
        cdef Py_ssize_t k
        for k in range(self.theta.shape[0]):
            self.current.theta[k] = self.theta[k]
        with nogil:
            if not self.factorizer.has_parameter:  # else each theta is linearised anew
                self.factorizer.linearize(&self.current, mean, sd)
                self.factorizer.linearize(&self.trial, mean, sd)
            self.set_offsets()
            if self.factorizer.factorize(&self.current):
                self.placer.place(&self.current, &self.z[0], &self.point)
        return self.log_weight(), np.array(<double[:self.placer.n_rows]>self.point.predictor)

    def weigh(self, const double[:, ::1] thetas, rng, double[::1] log_weights):
        """The log weight of each theta, with a fresh standard normal z or, without `rng`, at 0."""
        cdef bitgen_t* bits = NULL if rng is None else bits_of(rng)
        cdef double[::1] z = np.zeros_like(self.z)
        cdef Py_ssize_t draw, k
        with nogil:
            for draw in range(thetas.shape[0]):
                for k in range(thetas.shape[1]):
                    self.trial.theta[k] = thetas[draw, k]
                log_weights[draw] = -INFINITY
                if self.factorizer.factorize(&self.trial):
                    if bits != NULL:
                        random_standard_normal_fill(bits, z.shape[0], &z[0])
                    self.placer.place(&self.trial, &z[0], &self.trial_point)
                    log_weights[draw] = self.trial.constant + self.trial_point.remainder

    cdef void set_offsets(self) noexcept nogil:
        cdef Py_ssize_t j, k
        if self.placer.offset is None:
            return
        self.placer.offset[:] = 0
        for j in range(self.b.shape[0]):
            for k in range(self.offset_starts[j], self.offset_starts[j + 1]):
                self.placer.offset[self.offset_rows[k]] += self.b[j] * self.offset_values[k]

    cdef double log_weight(self) noexcept nogil:
        """The log density, less the standard normal one of z."""
        return self.current.constant + self.point.remainder

    cdef double try_theta(self, double log_hastings, bitgen_t* bits) noexcept nogil:
        """Accept or reject trial.theta, with z held. Return the probability."""
        cdef double log_ratio, probability = 0
        cdef Py_ssize_t k
        if self.factorizer.factorize(&self.trial):
            self.placer.place(&self.trial, &self.z[0], &self.trial_point)
            log_ratio = log_hastings + (self.trial.constant - self.current.constant)
            probability = acceptance(log_ratio + self.trial_point.remainder - self.point.remainder)
        if random_standard_uniform(bits) < probability:
            self.current, self.trial = self.trial, self.current
            self.point, self.trial_point = self.trial_point, self.point
            for k in range(self.theta.shape[0]):
                self.theta[k] = self.current.theta[k]
        return probability


cdef class ThetaMove:
    """A Student-t step in the coordinates of `adaptation.bend`."""

    cdef Position at
    cdef Steps[::1] steps
    cdef const double[::1] origin, bends, centre
    cdef const double[:, ::1] root
    cdef double[::1] bent

    def __init__(self, Position at, state):
        self.at, self.steps, self.bent = at, state.steps, np.zeros(len(state.theta))
        self.origin, self.bends = state.origin, state.bends
        self.centre, self.root = state.centre, state.root

    cdef double step(self, bint tuning, bitgen_t* bits) noexcept nogil:
        # A right angle gives an independent draw, and more an antithetic one. A few short steps
        # serve the corners that the Student-t fits badly.
        cdef Steps* steps = &self.steps[0]
        cdef bint short = random_standard_uniform(bits) < 0.08
        cdef double log_hastings = self._propose(cos(steps.theta * (0.25 if short else 1)), bits)
        cdef double probability = self.at.try_theta(log_hastings, bits)
        if tuning and not short:
            steps.theta_count += 1
            steps.theta = tuned(steps.theta, probability - 0.35, steps.theta_count)
            steps.theta = min(max(steps.theta, 1e-4), 1.9)
        return probability

    cdef double _propose(self, double persistence, bitgen_t* bits) noexcept nogil:
        """Return the Hastings term. Past the coordinates' end theta is NaN, which is rejected."""
        cdef int k, n = <int>self.bent.shape[0]
        cdef double* theta = self.at.trial.theta
        cdef double bend, log_ratio
        for k in range(n):
            bend, self.bent[k] = self.bends[k], self.at.theta[k] - self.origin[k]
            self.bent[k] = expm1(bend * self.bent[k]) / bend if bend else self.bent[k]
        log_ratio = student_step(
            n, &self.bent[0], &self.centre[0], &self.root[0, 0], persistence, bits, theta
        )
        for k in range(n):
            bend = self.bends[k]
            theta[k] = self.origin[k] + (log1p(bend * theta[k]) / bend if bend else theta[k])
            log_ratio -= bend * (theta[k] - self.at.theta[k])
        return log_ratio


cdef class MixtureMove:
    """An independent draw of theta from a survey.Mixture, for posteriors with arms or two humps."""

    cdef Position at
    cdef const double[::1] weights, log_heights
    cdef const double[:, ::1] centres
    cdef const double[:, :, ::1] roots
    cdef double[::1] white
    cdef double degrees, rate

    def __init__(self, Position at, mixture, double rate):
        self.rate = rate
        self.at, self.white, self.degrees = at, np.zeros(len(at.theta)), mixture.degrees
        self.weights, self.log_heights = mixture.weights, mixture.log_heights()
        self.centres, self.roots = mixture.centres, mixture.roots

    cdef bint is_due(self, bitgen_t* bits) noexcept nogil:
        return random_standard_uniform(bits) < self.rate

    cdef double step(self, bitgen_t* bits) noexcept nogil:
        cdef Py_ssize_t i, j, k = 0
        cdef double* theta = self.at.trial.theta
        cdef double left = random_standard_uniform(bits) - self.weights[0]
        cdef double scale = sqrt(self.degrees / (2 * random_standard_gamma(bits, self.degrees / 2)))
        while left > 0 and k < self.weights.shape[0] - 1:
            k += 1
            left -= self.weights[k]
        for i in range(self.white.shape[0]):
            theta[i], self.white[i] = self.centres[k, i], scale * random_standard_normal(bits)
            for j in range(i + 1):
                theta[i] += self.roots[k, i, j] * self.white[j]
        return self.at.try_theta(log(self._density(&self.at.theta[0]) / self._density(theta)), bits)

    cdef double _density(self, const double* theta) noexcept nogil:
        cdef Py_ssize_t i, j, k, n = self.white.shape[0]
        cdef double squares, total = 0
        for k in range(self.weights.shape[0]):
            squares = 0
            for i in range(n):
                self.white[i] = theta[i] - self.centres[k, i]
                for j in range(i):
                    self.white[i] -= self.roots[k, i, j] * self.white[j]
                self.white[i] /= self.roots[k, i, i]
                squares += self.white[i] ** 2
            squares = log1p(squares / self.degrees)
            total += exp(self.log_heights[k] - (self.degrees + n) / 2 * squares)
        return total


cdef struct Side:  # see rivals.py
    int precision, rho
    double power, offset


cdef class RivalMove:
    """Two random walks for each pair of variances: of their ratio, and of their sum.

    The logs of that ratio and that sum are a map of theta with a constant Jacobian.
    """

    cdef Position at
    cdef const Side[:, ::1] pairs
    cdef const int[::1] n_groups

    def __init__(self, Position at, const Side[:, ::1] pairs, const int[::1] n_groups):
        self.at, self.pairs, self.n_groups = at, pairs, n_groups

    cdef void step(self, bitgen_t* bits) noexcept nogil:
        cdef Py_ssize_t k
        cdef double spread
        for k in range(self.pairs.shape[0]):
            # The ratio may be anything, or held by the priors. The sum's sd is sqrt(2 / n).
            spread = 4 * random_standard_uniform(bits)
            self._attempt(k, spread * random_standard_normal(bits), 0, bits)
            spread = 2.4 * sqrt(2.0 / self.n_groups[k])
            self._attempt(k, 0, spread * random_standard_normal(bits), bits)

    cdef void _attempt(
        self, Py_ssize_t k, double in_ratio, double in_sum, bitgen_t* bits
    ) noexcept nogil:
        cdef double* theta = self.at.trial.theta
        memcpy(theta, &self.at.theta[0], self.at.theta.shape[0] * sizeof(double))
        cdef double first = _log_variance(self.pairs[k, 0], theta)
        cdef double ratio = _log_variance(self.pairs[k, 1], theta) - first
        cdef double change = in_sum + log1p(exp(ratio)) - log1p(exp(ratio + in_ratio))
        _scale_variance(self.pairs[k, 0], theta, change)
        _scale_variance(self.pairs[k, 1], theta, change + in_ratio)
        self.at.try_theta(0, bits)


cdef inline double _log_variance(Side side, const double* theta) noexcept nogil:
    cdef double total = side.offset - side.power * theta[side.precision]
    return total - log1p(exp(theta[side.rho])) if side.rho >= 0 else total


cdef inline void _scale_variance(Side side, double* theta, double change) noexcept nogil:
    """The part that rho gives stays as it is."""
    if side.rho >= 0:
        theta[side.rho] -= change
        change += log1p(exp(theta[side.rho])) - log1p(exp(theta[side.rho] + change))
    theta[side.precision] -= change / side.power


cdef class SliceMove:
    """Neal's (2003) shrinkage for each one-sided coefficient, whose prior has unit variance."""

    cdef Position at
    cdef const double[::1] means

    def __init__(self, Position at, const double[::1] means):
        self.at, self.means = at, means

    cdef void step(self, bitgen_t* bits) noexcept nogil:
        cdef Py_ssize_t j
        cdef double start, trial, level, low, high
        for j in range(self.means.shape[0]):
            start = self.at.b[j]
            level = self._conditional(j, start) + log(random_standard_uniform(bits))
            low = start - 6 * random_standard_uniform(bits)
            high = low + 6
            while True:
                trial = low + (high - low) * random_standard_uniform(bits)
                if high - low < 1e-12:
                    trial = start
                if self._conditional(j, trial) > level or trial == start:
                    break
                if trial < start:
                    low = trial
                else:
                    high = trial
        if self.means.shape[0]:
            self.at.placer.place(&self.at.current, &self.at.z[0], &self.at.point)

    cdef double _conditional(self, Py_ssize_t j, double value) noexcept nogil:
        self.at.b[j] = value
        self.at.set_offsets()
        cdef double likelihood = self.at.placer.log_likelihood(&self.at.current, &self.at.point)
        return likelihood - (value - self.means[j]) ** 2 / 2


cdef class FieldMove:
    """Hamiltonian Monte Carlo on z. The standard normal part is integrated exactly, by rotation.

    Along a rotation the remainder is a sum of waves, and the kicks are a quadrature of its force.
    A skewed likelihood makes waves of frequency 1 and 3, for which Gauss's rule in the sine of the
    time is exact. A wrong precision makes waves of 2, and only against those is a lone kick worth
    its cost. Evenly spaced kicks are shortened to such a wave's mean over a step (Garcia-Archilla
    and others 1998). With no kick at all, the move is Crank-Nicolson's.
    """

    cdef Position at
    cdef Steps[::1] steps
    cdef double[::1] moved, momentum, force
    cdef double target
    cdef int size, n_steps
    cdef bint kicks_once

    def __init__(self, Position at, state, double target, bint kicks_once):
        self.kicks_once = kicks_once
        self.at, self.steps, self.target, self.size = at, state.steps, target, len(state.z)
        self.moved, self.momentum, self.force = np.zeros((3, self.size))

    cdef double step(self, bint tuning, bitgen_t* bits) noexcept nogil:
        cdef Steps* steps = &self.steps[0]
        cdef Map* map = &self.at.current
        cdef Point* end = &self.at.trial_point
        cdef double* moved = &self.moved[0]
        cdef int k
        # The turn is a little past a quarter, which offsets the correlation that rejections leave.
        cdef double angle = M_PI / 2 * (1.05 + 0.2 * random_standard_uniform(bits))
        # Where theta lets the predictor range wider, the likelihood is further from normal.
        cdef double step = steps.field / self.at.factorizer.widening(map.theta) ** 1.5
        self.n_steps = <int>(angle / step + random_standard_uniform(bits))
        if self.n_steps == 1 and not self.kicks_once:
            self.n_steps = 2 * (random_standard_uniform(bits) < 0.5)
        fill_normals(bits, self.size, &self.momentum[0])
        memcpy(moved, &self.at.z[0], self.size * sizeof(double))
        cdef double energy = self._energy() - self.at.point.remainder
        cdef double time, kick, now = -angle / 2
        for k in range(self.n_steps):
            if 1 < self.n_steps <= MOST_FITTED:
                time = asin(sin(angle / 2) * gauss_nodes[self.n_steps][k])
                kick = sin(angle / 2) * gauss_weights[self.n_steps][k] / cos(time)
            else:
                time = ((k + 0.5) / self.n_steps - 0.5) * angle
                kick = 2 * sin(FREQUENCY * angle / self.n_steps / 2) / FREQUENCY
            _rotate(self.size, moved, &self.momentum[0], time - now)
            now = time
            self.at.placer.place(map, moved, end)
            self.at.placer.pull_back(map, end, &self.force[0])
            add(self.size, kick, &self.force[0], &self.momentum[0])
        _rotate(self.size, moved, &self.momentum[0], angle / 2 - now)
        self.at.placer.place(map, moved, end)
        cdef double probability = acceptance(energy - self._energy() + end.remainder)
        if random_standard_uniform(bits) < probability:
            memcpy(&self.at.z[0], moved, self.size * sizeof(double))
            self.at.point, self.at.trial_point = self.at.trial_point, self.at.point
        if tuning:
            steps.field_count += 1
            steps.field = tuned(steps.field, probability - self.target, steps.field_count)
            steps.field = min(max(steps.field, 0.01), LONGEST_STEP)
        return probability

    cdef double _energy(self) noexcept nogil:
        cdef double* z = &self.moved[0]
        cdef double* momentum = &self.momentum[0]
        return (dot(self.size, z, z) + dot(self.size, momentum, momentum)) / 2


cdef inline void _rotate(int size, double* z, double* momentum, double angle) noexcept nogil:
    cdef double cosine = cos(angle), sine = sin(angle)
    cdef int step = 1
    drot(&size, z, &step, momentum, &step, &cosine, &sine)


cdef class Batch:
    """Room for what a batch of iterations reports, with a row for each."""

    cdef readonly double[:, ::1] theta, x, noise, predictor, b
    cdef readonly double[::1] acceptance, hyper_acceptance, n_steps, log_weight

    def __init__(self, Py_ssize_t n, Position at):
        self.theta, self.x = np.empty((n, len(at.theta))), np.empty((n, at.placer.n))
        self.noise = np.empty((n, at.placer.size - at.placer.n))
        self.predictor, self.b = np.empty((n, at.placer.n_rows)), np.empty((n, len(at.b)))
        self.acceptance, self.hyper_acceptance, self.n_steps, self.log_weight = np.empty((4, n))

    cdef void put(self, Py_ssize_t row, Position at) noexcept nogil:
        cdef Py_ssize_t i
        self.log_weight[row] = at.log_weight()
        _put(self.theta, row, at.current.theta)
        _put(self.x, row, at.point.x)
        _put(self.noise, row, at.point.noise)
        _put(self.predictor, row, at.point.predictor)
        if self.b.shape[1]:
            _put(self.b, row, &at.b[0])
            for i in range(at.placer.n_rows):
                self.predictor[row, i] += at.placer.offset[i]


cdef inline void _put(double[:, ::1] rows, Py_ssize_t row, const double* values) noexcept nogil:
    if rows.shape[1]:
        memcpy(&rows[row, 0], values, rows.shape[1] * sizeof(double))


cdef class Engine:
    """One chain's iterations, each of `n_sweeps` of all moves. The mixture's may be None."""

    cdef Position at
    cdef ThetaMove theta_move
    cdef FieldMove field_move
    cdef MixtureMove mixture_move
    cdef RivalMove rival_move
    cdef SliceMove slice_move
    cdef int n_moves
    cdef public int n_sweeps
    cdef double acceptance, hyper_acceptance

    def __init__(
        self, Position at, *, ThetaMove theta_move, MixtureMove mixture_move, FieldMove field_move,
        RivalMove rival_move, SliceMove slice_move, int n_moves,
    ):
        self.at, self.theta_move, self.field_move = at, theta_move, field_move
        self.mixture_move, self.rival_move, self.slice_move = mixture_move, rival_move, slice_move
        self.n_moves, self.n_sweeps = n_moves, 1

    def tune(self, rng, double[:, ::1] thetas, reference):
        """Make an iteration for each row of `thetas`, and add to the reference's sums."""
        cdef bitgen_t* bits = bits_of(rng)
        cdef const double[::1] mean = reference.mean
        cdef double[::1] shifts, squares
        cdef Py_ssize_t row, i
        cdef double gap
        shifts, squares = reference.sums
        with nogil:
            for row in range(thetas.shape[0]):
                self._iterate(True, bits)
                _put(thetas, row, self.at.current.theta)
                for i in range(mean.shape[0]):
                    gap = self.at.point.predictor[i] - mean[i]
                    shifts[i] += gap
                    squares[i] += gap * gap

    def draw(self, rng, Batch rows):
        """Make an iteration for each row."""
        cdef bitgen_t* bits = bits_of(rng)
        cdef Py_ssize_t row
        with nogil:
            for row in range(rows.theta.shape[0]):
                self._iterate(False, bits)
                rows.put(row, self.at)
                rows.acceptance[row], rows.n_steps[row] = self.acceptance, self.field_move.n_steps
                rows.hyper_acceptance[row] = self.hyper_acceptance

    cdef void _iterate(self, bint tuning, bitgen_t* bits) noexcept nogil:
        cdef int _move, _sweep
        for _sweep in range(self.n_sweeps):
            self.hyper_acceptance = 0 if self.n_moves else 1
            for _move in range(self.n_moves):
                if self.mixture_move is not None and self.mixture_move.is_due(bits):
                    self.mixture_move.step(bits)
                self.hyper_acceptance += self.theta_move.step(tuning, bits) / self.n_moves
            self.rival_move.step(bits)
            self.acceptance = self.field_move.step(tuning, bits)
            self.slice_move.step(bits)
