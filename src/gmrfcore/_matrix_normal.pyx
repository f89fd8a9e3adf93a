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
from libc.string cimport memcpy
from numpy.random cimport bitgen_t
from scipy.linalg.cython_blas cimport ddot

from gmrfcore._band cimport Band, band_at, band_factor, band_size, band_solve, padded
from gmrfcore._gwishart cimport Precision
from gmrfcore._hyper cimport acceptance, tuned
from gmrfcore._likelihood cimport Likelihood
from gmrfcore._random cimport bits_of, random_standard_normal, random_standard_uniform

from gmrfcore._memory import aligned_zeros


cdef class MatrixNormal:
    """One chain's workspace. See samplers.wishart for the arguments."""

    cdef:
        Precision spatial, outcomes
        list likelihoods
        const Py_ssize_t[::1] likelihood_pointers
        const double[:, ::1] design, by_rho
        const double[::1] beta_mean, beta_precision, rho_weights
        double[:, ::1] predictor, betas, steps, mean, sd, pseudo, curvature, residual, product
        double[:, :, ::1] sums
        double[::1] storage, centre, gap, velocity, force, solved, trial, scatter
        int[::1] rho
        Band band
        int n, n_outcomes, n_edge_moves
        double spatial_df, outcome_df, outcome_scale, count
        bint is_car, tuning

    def __init__(self, sampler, state, reference):
        self.n, self.n_outcomes = sampler.pattern.n, len(state.predictor)
        self.spatial = Precision(
            sampler.pattern, state.spatial, np.zeros_like(state.spatial),
            np.ones(len(state.spatial), np.uint8), sampler.truncated, sampler.spatial_pin,
        )
        self.outcomes = Precision(
            sampler.outcome_pattern, state.outcomes, np.zeros_like(state.outcomes), state.links,
            False, sampler.outcome_pin,
        )
        self.likelihoods = [column.kernel() for column in sampler.columns]
        self.likelihood_pointers = np.array([id(item) for item in self.likelihoods], np.intp)
        self.design, self.beta_mean, self.beta_precision = sampler.regression
        self.by_rho, self.rho_weights = sampler.by_rho, sampler.rho_weights
        self.spatial_df, self.is_car = sampler.spatial_df, sampler.is_car
        self.outcome_df, self.outcome_scale = sampler.outcome_prior
        self.n_edge_moves = sampler.n_edge_moves
        self.predictor, self.betas = state.predictor, state.betas
        self.steps, self.rho = state.steps, state.rho
        shape = state.predictor.shape
        self.mean, self.sd = reference.mean.reshape(shape), reference.sd.reshape(shape)
        self.sums = reference.sums.reshape(2, *shape)
        self.pseudo, self.curvature, self.residual, self.product = np.zeros((4, *shape))
        self.band = band_at(NULL, self.n, self.spatial.band.bandwidth)
        self.storage = aligned_zeros(band_size(self.band))
        self.band.values = &self.storage[0]
        vectors = aligned_zeros((6, padded(self.n)))
        self.centre, self.gap, self.velocity, self.force, self.solved, self.trial = vectors
        self.scatter = np.zeros(len(state.spatial))

    def run(self, Py_ssize_t tuning_count, Py_ssize_t thin, rng, double[:, ::1] outputs):
        """Make `thin` iterations for each row. A negative count means that warm-up is over.

        A row holds the acceptance rate, rho's place in its grid, the log risks, the coefficients
        and the two precision matrices. Returns False if a matrix became singular.
        """
        cdef bitgen_t* bits = bits_of(rng)
        cdef Py_ssize_t row, _repeat
        cdef int c, i
        cdef double* output
        cdef bint fine = True
        self.tuning, self.count = tuning_count >= 0, tuning_count
        with nogil:
            for c in range(self.n_outcomes):
                (<Likelihood><PyObject*>self.likelihood_pointers[c]).linearize(
                    &self.mean[c, 0], &self.sd[c, 0], 1, &self.pseudo[c, 0], &self.curvature[c, 0]
                )
            for row in range(outputs.shape[0]):
                output = &outputs[row, 0]
                for _repeat in range(thin):
                    fine = fine and self._iterate(output, bits)
                    self.count += 1
                    for c in range(self.n_outcomes * self.tuning):
                        for i in range(self.n):
                            self.sums[0, c, i] += self.predictor[c, i] - self.mean[c, i]
                            self.sums[1, c, i] += (self.predictor[c, i] - self.mean[c, i]) ** 2
                output[1] = self.rho[0]
                output = _append(output + 2, &self.predictor[0, 0], self.n * self.n_outcomes)
                output = _append(output, &self.betas[0, 0], self.betas.shape[1] * self.n_outcomes)
                output = _append(output, &self.outcomes.values[0], self.outcomes.values.shape[0])
                _append(output, &self.spatial.values[0], self.spatial.values.shape[0])
        return fine

    cdef bint _iterate(self, double* rate, bitgen_t* bits) noexcept nogil:
        cdef int c
        rate[0] = 0
        for c in range(self.n_outcomes):
            self._set_residual(c)
        for c in range(self.n_outcomes):
            rate[0] += self._move_field(c, bits) / self.n_outcomes
            self._move_betas(c, bits)
            self._move_standardized(c, bits)
        return self._move_outcomes(bits) and self._move_spatial(bits)

    cdef double _log_likelihood(self, int c, const double* predictor) noexcept nogil:
        return (<Likelihood><PyObject*>self.likelihood_pointers[c]).evaluate(
            predictor, 1, &self.force[0]
        )

    cdef void _set_residual(self, int c) noexcept nogil:
        cdef int i, k
        for i in range(self.n):
            self.residual[c, i] = self.predictor[c, i]
        for k in range(self.design.shape[0]):
            for i in range(self.n):
                self.residual[c, i] -= self.betas[c, k] * self.design[k, i]

    cdef void _multiply(self, const double* x, double* result) noexcept nogil:
        """By the spatial precision."""
        cdef int i, entry
        cdef double total
        for i in range(self.n):
            total = 0
            for entry in range(self.spatial.indptr[i], self.spatial.indptr[i + 1]):
                total += self.spatial.values[entry] * x[self.spatial.indices[entry]]
            result[i] = total

    cdef void _prior_gradient(self, int c, double* result) noexcept nogil:
        """Of the log prior, with respect to one disease's log risks."""
        cdef int i, other
        cdef double weight
        self.trial[:] = 0
        for other in range(self.n_outcomes):
            weight = self.outcomes.values[c * self.n_outcomes + other]
            for i in range(self.n if weight else 0):
                self.trial[i] -= weight * self.residual[other, i]
        self._multiply(&self.trial[0], result)

    cdef double _remainder(self, int c) noexcept nogil:
        """The log likelihood less its Gaussian stand-in, at centre + gap; its gradient in force."""
        cdef int i
        cdef double total, miss
        for i in range(self.n):
            self.trial[i] = self.centre[i] + self.gap[i]
        total = self._log_likelihood(c, &self.trial[0])
        for i in range(self.n):
            miss = self.trial[i] - self.pseudo[c, i]
            self.force[i] += self.curvature[c, i] * miss
            total += self.curvature[c, i] * miss * miss / 2
        return total

    cdef double _move_field(self, int c, bitgen_t* bits) noexcept nogil:
        """A quarter turn about the Gaussian approximation, whose precision is the mass matrix."""
        cdef int i, k, n_steps = <int>(M_PI / 2 / self.steps[c, 0] + random_standard_uniform(bits))
        cdef double angle = M_PI / 2 / n_steps, log_ratio, turn, cosine, sine, old
        self.spatial.to_band(self.band, self.outcomes.values[c * (self.n_outcomes + 1)])
        self._prior_gradient(c, &self.gap[0])
        for i in range(self.n):
            self.band.values[i * (self.band.stride + 1)] += self.curvature[c, i]
            old = self.predictor[c, i] - self.pseudo[c, i]
            self.gap[i] = self.curvature[c, i] * old - self.gap[i]
            self.velocity[i] = random_standard_normal(bits)
        if band_factor(self.band):
            return 0
        band_solve(self.band, &self.gap[0], 1, False)
        band_solve(self.band, &self.gap[0], 1, True)
        band_solve(self.band, &self.velocity[0], 1, True)
        for i in range(self.n):
            self.centre[i] = self.predictor[c, i] - self.gap[i]
        log_ratio = -self._remainder(c)
        for k in range(n_steps + 1):
            turn = angle if 0 < k < n_steps else angle / 2
            cosine, sine = cos(turn), sin(turn)
            for i in range(self.n):
                old = self.gap[i]
                self.gap[i] = cosine * old + sine * self.velocity[i]
                self.velocity[i] = cosine * self.velocity[i] - sine * old
            if k == n_steps:
                break
            self._remainder(c)
            memcpy(&self.solved[0], &self.force[0], self.solved.shape[0] * sizeof(double))
            band_solve(self.band, &self.solved[0], 1, False)
            band_solve(self.band, &self.solved[0], 1, True)
            for i in range(self.n):  # only kicks change the Gaussian part of the energy
                log_ratio -= angle * self.force[i] * (self.velocity[i] + angle * self.solved[i] / 2)
                self.velocity[i] += angle * self.solved[i]
        old = acceptance(log_ratio + self._remainder(c))
        if random_standard_uniform(bits) < old:
            memcpy(&self.predictor[c, 0], &self.trial[0], self.n * sizeof(double))
            self._set_residual(c)
        if self.tuning:
            angle = tuned(self.steps[c, 0], old - 0.75, self.count)
            self.steps[c, 0] = min(max(angle, 0.03), M_PI / 2)
        return old

    cdef void _move_betas(self, int c, bitgen_t* bits) noexcept nogil:
        """Gibbs steps, with the log risks held."""
        cdef int i, k
        cdef double precision, pull, own = self.outcomes.values[c * (self.n_outcomes + 1)]
        for k in range(self.design.shape[0]):
            self._prior_gradient(c, &self.centre[0])
            self._multiply(&self.design[k, 0], &self.trial[0])
            precision = self.beta_precision[k]
            pull = precision * (self.beta_mean[k] - self.betas[c, k])
            for i in range(self.n):
                precision += own * self.design[k, i] * self.trial[i]
                pull -= self.design[k, i] * self.centre[i]
            self.betas[c, k] += (pull + sqrt(precision) * random_standard_normal(bits)) / precision
            self._set_residual(c)

    cdef void _move_standardized(self, int c, bitgen_t* bits) noexcept nogil:
        """Random walks of the coefficients and of the scale, which carry the log risks."""
        cdef int i, k, m = self.n_outcomes, n_betas = <int>self.design.shape[0]
        cdef double step, log_ratio, likelihood, stretch, df
        cdef double current = self._log_likelihood(c, &self.predictor[c, 0])
        cdef double* K = &self.outcomes.values[0]
        for k in range(n_betas + (c != self.outcomes.pinned)):
            step = self.steps[c, 1 + k] * random_standard_normal(bits)
            if k < n_betas:
                log_ratio = step * self.beta_precision[k]
                log_ratio *= self.beta_mean[k] - self.betas[c, k] - step / 2
                for i in range(self.n):
                    self.trial[i] = self.predictor[c, i] + step * self.design[k, i]
            else:  # given its correlations, a diagonal entry is Gamma under the prior
                stretch, df = exp(step), self.outcome_df - 1
                for i in range(m):
                    df += self.outcomes.present[c * m + i]
                log_ratio = df * step - self.outcome_scale * K[c * (m + 1)] * (stretch ** 2 - 1) / 2
                for i in range(self.n):
                    self.trial[i] = self.predictor[c, i] + (1 / stretch - 1) * self.residual[c, i]
            likelihood = self._log_likelihood(c, &self.trial[0])
            log_ratio = acceptance(log_ratio + likelihood - current)
            if random_standard_uniform(bits) < log_ratio:
                current = likelihood
                memcpy(&self.predictor[c, 0], &self.trial[0], self.n * sizeof(double))
                if k < n_betas:
                    self.betas[c, k] += step
                for i in range(m if k == n_betas else 0):
                    K[c * m + i] *= stretch
                    K[i * m + c] *= stretch
                self._set_residual(c)
            if self.tuning:
                self.steps[c, 1 + k] = tuned(self.steps[c, 1 + k], log_ratio - 0.4, self.count)

    cdef bint _move_outcomes(self, bitgen_t* bits) noexcept nogil:
        cdef int c, other, i, _move, m = self.n_outcomes
        cdef double total, df = self.outcome_df + self.n
        for c in range(m):
            self._multiply(&self.residual[c, 0], &self.trial[0])
            for other in range(c + 1):
                total = self.outcome_scale * (other == c)
                for i in range(self.n):
                    total += self.trial[i] * self.residual[other, i]
                self.outcomes.scale[c * m + other] = total
                self.outcomes.scale[other * m + c] = total
        for _move in range(self.n_edge_moves):
            self.outcomes.move_edge(self.outcome_df, self.outcome_scale, df, bits)
        return self.outcomes.sweep(df, bits)

    cdef bint _move_spatial(self, bitgen_t* bits) noexcept nogil:
        """rho from its full conditional, and then the spatial precision."""
        cdef int c, other, i, entry, m = self.n_outcomes
        cdef Py_ssize_t k, n_entries = self.scatter.shape[0]
        cdef double weight, largest = -INFINITY
        self.product[:, :] = 0
        self.scatter[:] = 0
        for c in range(m):
            for other in range(m):
                weight = self.outcomes.values[c * m + other]
                for i in range(self.n if weight else 0):
                    self.product[c, i] += weight * self.residual[other, i]
            for i in range(self.n):
                for entry in range(self.spatial.indptr[i], self.spatial.indptr[i + 1]):
                    other = self.spatial.indices[entry]
                    self.scatter[entry] += self.product[c, i] * self.residual[c, other]

        # by_rho holds the CAR's precision matrices, or else the prior's scale matrices.
        cdef const double* partner = &self.scatter[0] if self.is_car else &self.spatial.values[0]
        for k in range(self.by_rho.shape[0]):
            weight = self.rho_weights[k] - _dot(n_entries, partner, &self.by_rho[k, 0]) / 2
            # The largest of the log weights plus Gumbel noise is a draw.
            weight -= log(-log(random_standard_uniform(bits)))
            if weight > largest:
                largest, self.rho[0] = weight, <int>k
        if self.is_car:
            self.spatial.values[:] = self.by_rho[self.rho[0]]
            return True
        for k in range(n_entries):
            self.spatial.scale[k] = self.by_rho[self.rho[0], k] + self.scatter[k]
        return self.spatial.sweep(self.spatial_df + m, bits)


cdef inline double _dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    cdef int size = <int>n, step = 1
    return ddot(&size, <double*>x, &step, <double*>y, &step)


cdef inline double* _append(double* target, const double* source, Py_ssize_t n) noexcept nogil:
    memcpy(target, source, n * sizeof(double))
    return target + n
