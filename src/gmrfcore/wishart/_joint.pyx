"""The sampler of the G-Wishart disease models (Smith, Wakefield and Dobra 2015).

The log risks, diseases by areas, are normal about a regression, with precision outcomes (x)
spatial. For one disease, `outcomes` is the paper's tau^2. An iteration moves each disease's log
risks by split Hamiltonian Monte Carlo, then the coefficients and the two precision matrices from
their conditionals. Coefficients and scales also move with the standardised residuals held, which
keeps them mixing when the counts are small.
"""

import numpy as np

from cpython.ref cimport PyObject
from libc.math cimport INFINITY, M_PI, cos, exp, log, sin, sqrt
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t

from gmrfcore._band cimport Band, band_at, band_factor, band_size, band_solve, padded
from gmrfcore._support.vectors cimport dot
from gmrfcore.wishart._matrices cimport Precision
from gmrfcore.mcmc._hyper cimport acceptance, tuned
from gmrfcore.model._likelihood cimport Likelihood
from gmrfcore._support.random cimport (
    bits_of, random_standard_exponential, random_standard_normal, random_standard_uniform,
)

from gmrfcore._support.memory import aligned_zeros


cdef class Position:
    """A joint.WishartState, with its residuals. Arrays are diseases by areas."""

    cdef:
        Precision spatial, outcomes
        list likelihoods
        const Py_ssize_t[::1] likelihood_pointers
        const double[:, ::1] design
        double[:, ::1] predictor, betas
        # The residuals, and they and the design times the spatial precision.
        double[:, ::1] residual, product, design_product
        int n, n_outcomes

    def __init__(self, system, state):
        self.n_outcomes, self.n = state.predictor.shape
        self.spatial = Precision(
            system.spatial.pattern, state.spatial, np.zeros_like(state.spatial),
            np.ones(len(state.spatial), np.uint8), system.truncated, system.spatial.pinned,
        )
        self.outcomes = Precision(
            system.outcomes.pattern, state.outcomes, np.zeros_like(state.outcomes), state.links,
            False, system.outcomes.pinned,
        )
        self.likelihoods = [column.kernel() for column in system.columns]
        self.likelihood_pointers = np.array([id(item) for item in self.likelihoods], np.intp)
        self.design, self.design_product = system.design, np.zeros_like(system.design)
        self.predictor, self.betas = state.predictor, state.betas
        self.residual, self.product = np.zeros((2, self.n_outcomes, self.n))

    cdef void refresh(self) noexcept nogil:
        cdef int c
        for c in range(self.n_outcomes):
            self.set_residual(c)
        for c in range(self.design.shape[0]):
            self._multiply(&self.design[c, 0], &self.design_product[c, 0])

    cdef double log_likelihood(self, int c, const double* predictor, double* score) noexcept nogil:
        return (<Likelihood><void*>self.likelihood_pointers[c]).evaluate(predictor, NULL, score)

    cdef void set_residual(self, int c) noexcept nogil:
        cdef int k
        memcpy(&self.residual[c, 0], &self.predictor[c, 0], self.n * sizeof(double))
        for k in range(self.design.shape[0]):
            _add(self.n, -self.betas[c, k], &self.design[k, 0], &self.residual[c, 0])
        self._multiply(&self.residual[c, 0], &self.product[c, 0])

    cdef void _multiply(self, const double* x, double* result) noexcept nogil:
        """By the spatial precision."""
        cdef int i, entry
        cdef const int* starts = &self.spatial.indptr[0]
        cdef const int* columns = &self.spatial.indices[0]
        cdef const double* values = &self.spatial.values[0]
        cdef double total
        for i in range(self.n):
            total = 0
            for entry in range(starts[i], starts[i + 1]):
                total += values[entry] * x[columns[entry]]
            result[i] = total

    cdef void mix(self, int c, const double* by_disease, double* result) noexcept nogil:
        """Row c of the outcome precision, times an array of diseases by areas."""
        cdef int other
        cdef const double* weights = &self.outcomes.values[c * self.n_outcomes]
        memset(result, 0, self.n * sizeof(double))
        for other in range(self.n_outcomes):
            if weights[other]:
                _add(self.n, weights[other], by_disease + other * self.n, result)


cdef class FieldMove:
    """Split Hamiltonian Monte Carlo on one disease's log risks."""

    cdef:
        const double[:, ::1] mean, sd
        double[:, ::1] pseudo, curvature, shifts, squares
        double[:] steps
        double[::1] storage, centre, gap, velocity, force, solved, trial
        Band band

    def __init__(self, Position at, double[:] steps, reference):
        shape = at.n_outcomes, at.n
        self.mean, self.sd = reference.mean.reshape(shape), reference.sd.reshape(shape)
        self.shifts, self.squares = reference.sums.reshape(2, *shape)
        self.steps, (self.pseudo, self.curvature) = steps, np.zeros((2, *shape))
        self.band = band_at(NULL, at.n, at.spatial.band.bandwidth)
        self.storage = aligned_zeros(band_size(self.band))
        self.band.values = &self.storage[0]
        vectors = aligned_zeros((6, padded(at.n)))
        self.centre, self.gap, self.velocity, self.force, self.solved, self.trial = vectors

    cdef void linearize(self, Position at) noexcept nogil:
        """At the reference, which may have changed."""
        cdef int c
        for c in range(at.n_outcomes):
            (<Likelihood><PyObject*>at.likelihood_pointers[c]).linearize(
                &self.mean[c, 0], &self.sd[c, 0], NULL, &self.pseudo[c, 0], &self.curvature[c, 0]
            )

    cdef void add_to_reference(self, Position at) noexcept nogil:
        cdef int c, i
        for c in range(at.n_outcomes):
            for i in range(at.n):
                self.shifts[c, i] += at.predictor[c, i] - self.mean[c, i]
                self.squares[c, i] += (at.predictor[c, i] - self.mean[c, i]) ** 2

    cdef double _remainder(self, Position at, int c) noexcept nogil:
        """The log likelihood less its Gaussian stand-in, at centre + gap; its gradient in force."""
        cdef int i
        cdef double total, miss
        for i in range(at.n):
            self.trial[i] = self.centre[i] + self.gap[i]
        total = at.log_likelihood(c, &self.trial[0], &self.force[0])
        for i in range(at.n):
            miss = self.trial[i] - self.pseudo[c, i]
            self.force[i] += self.curvature[c, i] * miss
            total += self.curvature[c, i] * miss * miss / 2
        return total

    cdef double step(self, Position at, int c, double tuning, bitgen_t* bits) noexcept nogil:
        """A quarter turn about the Gaussian approximation, whose precision is the mass matrix."""
        cdef int i, k, n_steps = <int>(M_PI / 2 / self.steps[c] + random_standard_uniform(bits))
        cdef double angle = M_PI / 2 / n_steps, log_ratio, turn, cosine, sine, old
        at.spatial.to_band(self.band, at.outcomes.values[c * (at.n_outcomes + 1)])
        at.mix(c, &at.product[0, 0], &self.gap[0])  # minus the gradient of the log prior
        for i in range(at.n):
            self.band.values[i * (self.band.stride + 1)] += self.curvature[c, i]
            old = at.predictor[c, i] - self.pseudo[c, i]
            self.gap[i] = self.curvature[c, i] * old + self.gap[i]
            self.velocity[i] = random_standard_normal(bits)
        if band_factor(self.band):
            return 0
        band_solve(self.band, &self.gap[0], 1, False)
        band_solve(self.band, &self.gap[0], 1, True)
        band_solve(self.band, &self.velocity[0], 1, True)
        for i in range(at.n):
            self.centre[i] = at.predictor[c, i] - self.gap[i]
        log_ratio = -self._remainder(at, c)
        for k in range(n_steps + 1):
            turn = angle if 0 < k < n_steps else angle / 2
            cosine, sine = cos(turn), sin(turn)
            for i in range(at.n):
                old = self.gap[i]
                self.gap[i] = cosine * old + sine * self.velocity[i]
                self.velocity[i] = cosine * self.velocity[i] - sine * old
            if k == n_steps:
                break
            self._remainder(at, c)
            memcpy(&self.solved[0], &self.force[0], self.solved.shape[0] * sizeof(double))
            band_solve(self.band, &self.solved[0], 1, False)
            band_solve(self.band, &self.solved[0], 1, True)
            for i in range(at.n):  # only kicks change the Gaussian part of the energy
                log_ratio -= angle * self.force[i] * (self.velocity[i] + angle * self.solved[i] / 2)
                self.velocity[i] += angle * self.solved[i]
        cdef double probability = acceptance(log_ratio + self._remainder(at, c))
        if random_standard_uniform(bits) < probability:
            memcpy(&at.predictor[c, 0], &self.trial[0], at.n * sizeof(double))
            at.set_residual(c)
        if tuning >= 0:
            angle = tuned(self.steps[c], probability - 0.75, tuning)
            self.steps[c] = min(max(angle, 0.03), M_PI / 2)
        return probability


cdef class RegressionMoves:
    """Of one disease's coefficients and scale."""

    cdef const double[:, ::1] beta_mean
    cdef const double[::1] beta_precision
    cdef double[:, :] beta_steps
    cdef double[:] scale_steps
    cdef double[::1] trial, score
    cdef double outcome_df, outcome_scale

    def __init__(self, system, double[:, :] beta_steps, double[:] scale_steps):
        self.beta_mean, self.beta_precision = system.beta_mean, system.beta_precision
        self.outcome_df, self.outcome_scale = system.outcomes.df, system.outcome_scale
        self.beta_steps, self.scale_steps = beta_steps, scale_steps
        self.trial, self.score = np.zeros((2, system.design.shape[1]))

    cdef void gibbs(self, Position at, int c, bitgen_t* bits) noexcept nogil:
        """Gibbs steps, with the log risks held."""
        cdef int k, n = at.n
        cdef double precision, step, own = at.outcomes.values[c * (at.n_outcomes + 1)]
        for k in range(at.design.shape[0]):
            at.mix(c, &at.product[0, 0], &self.trial[0])
            precision = own * dot(n, &at.design[k, 0], &at.design_product[k, 0])
            precision += self.beta_precision[k]
            step = self.beta_precision[k] * (self.beta_mean[c, k] - at.betas[c, k])
            step += dot(n, &at.design[k, 0], &self.trial[0])
            step = (step + sqrt(precision) * random_standard_normal(bits)) / precision
            at.betas[c, k] += step
            _add(n, -step, &at.design[k, 0], &at.residual[c, 0])
            _add(n, -step, &at.design_product[k, 0], &at.product[c, 0])

    cdef void walk(self, Position at, int c, double tuning, bitgen_t* bits) noexcept nogil:
        """Random walks that hold the standardised residuals, and so carry the log risks."""
        cdef int i, k
        cdef double step, log_prior, probability
        cdef double likelihood = at.log_likelihood(c, &at.predictor[c, 0], &self.score[0])
        for k in range(at.design.shape[0]):
            step = self.beta_steps[c, k] * random_standard_normal(bits)
            log_prior = step * self.beta_precision[k]
            log_prior *= self.beta_mean[c, k] - at.betas[c, k] - step / 2
            for i in range(at.n):
                self.trial[i] = at.predictor[c, i] + step * at.design[k, i]
            if self._accept(at, c, log_prior, &likelihood, &probability, bits):
                at.betas[c, k] += step
            if tuning >= 0:
                self.beta_steps[c, k] = tuned(self.beta_steps[c, k], probability - 0.4, tuning)
        if c != at.outcomes.pinned:
            probability = self._stretch(at, c, likelihood, bits)
            if tuning >= 0:
                self.scale_steps[c] = tuned(self.scale_steps[c], probability - 0.4, tuning)

    cdef double _stretch(
        self, Position at, int c, double likelihood, bitgen_t* bits
    ) noexcept nogil:
        """Given its correlations, a diagonal entry of the outcome precision is Gamma a priori."""
        cdef int i, m = at.n_outcomes
        cdef double* K = &at.outcomes.values[0]
        cdef double step = self.scale_steps[c] * random_standard_normal(bits)
        cdef double log_prior, probability, stretch = exp(step), df = self.outcome_df - 1
        for i in range(m):
            df += at.outcomes.present[c * m + i]
        log_prior = df * step - self.outcome_scale * K[c * (m + 1)] * (stretch ** 2 - 1) / 2
        for i in range(at.n):
            self.trial[i] = at.predictor[c, i] + (1 / stretch - 1) * at.residual[c, i]
        if self._accept(at, c, log_prior, &likelihood, &probability, bits):
            for i in range(m):
                K[c * m + i] *= stretch
                K[i * m + c] *= stretch
            for i in range(at.n):
                at.residual[c, i] /= stretch
                at.product[c, i] /= stretch
        return probability

    cdef bint _accept(
        self, Position at, int c, double log_prior, double* likelihood, double* probability,
        bitgen_t* bits,
    ) noexcept nogil:
        """Decide on the trial log risks, and if they are taken, update the log likelihood."""
        cdef double proposed = at.log_likelihood(c, &self.trial[0], &self.score[0])
        probability[0] = acceptance(log_prior + proposed - likelihood[0])
        if not random_standard_uniform(bits) < probability[0]:
            return False
        likelihood[0] = proposed
        memcpy(&at.predictor[c, 0], &self.trial[0], at.n * sizeof(double))
        return True


cdef class PrecisionMoves:
    """The two precision matrices and rho, from their conditionals."""

    cdef const double[:, ::1] by_rho
    cdef const double[::1] rho_weights
    cdef double[::1] scatter
    cdef int[::1] rho
    cdef int n_edge_moves
    cdef double spatial_df, outcome_df, outcome_scale
    cdef bint is_car

    def __init__(self, system, int[::1] rho):
        self.by_rho, self.rho_weights, self.rho = system.by_rho, system.rho_weights, rho
        self.spatial_df, self.is_car = system.spatial.df, system.is_car
        self.outcome_df, self.outcome_scale = system.outcomes.df, system.outcome_scale
        self.n_edge_moves, self.scatter = system.n_edge_moves, np.zeros(system.by_rho.shape[1])

    cdef bint move_outcomes(self, Position at, bitgen_t* bits) noexcept nogil:
        cdef int c, other, _move, m = at.n_outcomes
        cdef double total, df = self.outcome_df + at.n
        for c in range(m):
            for other in range(c + 1):
                total = dot(at.n, &at.product[c, 0], &at.residual[other, 0])
                total += self.outcome_scale * (other == c)
                at.outcomes.scale[c * m + other] = total
                at.outcomes.scale[other * m + c] = total
        for _move in range(self.n_edge_moves):
            at.outcomes.move_edge(self.outcome_df, self.outcome_scale, df, bits)
        return at.outcomes.sweep(df, bits)

    cdef bint move_spatial(self, Position at, bitgen_t* bits) noexcept nogil:
        """rho from its full conditional, and then the spatial precision."""
        cdef int c, i, entry, m = at.n_outcomes
        cdef Py_ssize_t k, n_entries = self.scatter.shape[0]
        cdef double weight, largest = -INFINITY
        cdef double* mixed = &at.product[0, 0]
        cdef const double* residual = &at.residual[0, 0]
        for c in range(m):
            at.mix(c, residual, mixed + c * at.n)
        for i in range(at.n):
            for entry in range(at.spatial.diagonal[i], at.spatial.indptr[i + 1]):
                k, weight = at.spatial.indices[entry], 0
                for c in range(m):
                    weight += mixed[c * at.n + i] * residual[c * at.n + k]
                self.scatter[entry] = weight
                self.scatter[at.spatial.mirror[entry]] = weight

        # by_rho holds the CAR's precision matrices, or else the prior's scale matrices.
        cdef const double* partner = &self.scatter[0] if self.is_car else &at.spatial.values[0]
        for k in range(self.by_rho.shape[0]):
            weight = self.rho_weights[k] - dot(n_entries, partner, &self.by_rho[k, 0]) / 2
            # The largest of the log weights plus Gumbel noise is a draw.
            weight -= log(random_standard_exponential(bits))
            if weight > largest:
                largest, self.rho[0] = weight, <int>k
        if self.is_car:
            at.spatial.values[:] = self.by_rho[self.rho[0]]
            return True
        for k in range(n_entries):
            at.spatial.scale[k] = self.by_rho[self.rho[0], k] + self.scatter[k]
        return at.spatial.sweep(self.spatial_df + m, bits)


cdef class MatrixNormal:
    """One chain's iterations, for a joint.WishartSystem."""

    cdef Position at
    cdef FieldMove field
    cdef RegressionMoves regression
    cdef PrecisionMoves precisions

    def __init__(self, system, state, reference):
        self.at, self.precisions = Position(system, state), PrecisionMoves(system, state.rho)
        self.field = FieldMove(self.at, state.field_steps, reference)
        self.regression = RegressionMoves(system, state.beta_steps, state.scale_steps)

    def run(self, double tuning, Py_ssize_t thin, rng, rows):
        """Make `thin` iterations for each of a joint.Batch. False if a matrix became singular.

        `tuning` counts the iterations of warm-up so far, and is negative once that is over.
        """
        cdef bitgen_t* bits = bits_of(rng)
        cdef double[::1] rates = rows.acceptance
        cdef int[::1] rhos = rows.rho
        cdef double[:, :, ::1] predictors = rows.predictor, betas = rows.betas
        cdef double[:, ::1] outcomes = rows.outcomes, spatial = rows.spatial
        cdef Py_ssize_t row, _repeat
        cdef bint fine = True
        with nogil:
            self.field.linearize(self.at)
            for row in range(rates.shape[0]):
                for _repeat in range(thin):
                    fine = fine and self._iterate(tuning, &rates[row], bits)
                    if tuning >= 0:
                        self.field.add_to_reference(self.at)
                        tuning += 1
                rhos[row] = self.precisions.rho[0]
                predictors[row, :, :] = self.at.predictor
                betas[row, :, :] = self.at.betas
                outcomes[row, :] = self.at.outcomes.values
                spatial[row, :] = self.at.spatial.values
        return fine

    cdef bint _iterate(self, double tuning, double* rate, bitgen_t* bits) noexcept nogil:
        cdef int c
        rate[0] = 0
        self.at.refresh()
        for c in range(self.at.n_outcomes):
            rate[0] += self.field.step(self.at, c, tuning, bits) / self.at.n_outcomes
            self.regression.gibbs(self.at, c, bits)
            self.regression.walk(self.at, c, tuning, bits)
        return (
            self.precisions.move_outcomes(self.at, bits)
            and self.precisions.move_spatial(self.at, bits)
        )


cdef inline void _add(Py_ssize_t n, double weight, const double* x, double* result) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        result[i] += weight * x[i]
