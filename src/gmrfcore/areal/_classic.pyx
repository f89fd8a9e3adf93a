"""The samplers of Haran, Hodges and Carlin (2003) and of Gerber and Furrer (2015).

They alternate the hyperparameters given the latent vector x with x given the hyperparameters.
The counts are Poisson, the predictor is design x plus a constant, and the prior precision Q is a
sum of terms. Hierarchical centring is a change of design and terms, made by the caller.
"""

import numpy as np

from cpython.ref cimport PyObject
from libc.math cimport INFINITY, exp, log
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t

from gmrfcore._support.random cimport (
    bits_of, random_standard_gamma, random_standard_normal, random_standard_uniform,
)
from gmrfcore.areal._design cimport Design
from gmrfcore.areal._terms cimport Terms
from gmrfcore.linalg._sparse cimport Structure
from gmrfcore.mcmc._hyper cimport acceptance, tuned
from gmrfcore.model._hyperparameters cimport Row


# What a block sees of the chain.
cdef struct Field:
    int n
    double* x
    double* predictor
    const double* observed
    const double* expected
    const int* indptr  # of Q
    const int* indices
    double* precision  # Q
    double* guide  # the Q of the proposal, which differs under pilot adaptation
    const double* pull  # the prior's canonical mean


cdef inline double _prior_gradient(Field* field, const double* Q, int node) noexcept nogil:
    cdef int entry
    cdef double total = field.pull[node]
    for entry in range(field.indptr[node], field.indptr[node + 1]):
        total -= Q[entry] * field.x[field.indices[entry]]
    return total


cdef class Block:
    """Nodes that move together, by a Gaussian proposal. Vectors are steps from their values."""

    cdef:
        Structure structure
        Design design
        const int[::1] nodes, rows, inner_rows, inner_columns, inner_entries
        const int64_t[::1] inner_targets
        double[::1] factor, work, pseudo, curvature, change
        double[::1] gradient, guide_gradient, mean, current, trial, gap
        double log_root
        int n

    def __init__(self, layout):
        self.structure, self.nodes, self.rows = layout.structure, layout.nodes, layout.rows
        self.design = Design(layout.design)
        self.inner_rows, self.inner_columns = layout.inner_rows, layout.inner_columns
        self.inner_entries, self.inner_targets = layout.inner_entries, layout.inner_targets
        self.n = len(layout.nodes)
        self.factor, self.work = np.zeros(self.structure.size), np.zeros(self.structure.factor_work)
        self.pseudo, self.curvature, self.change = np.zeros((3, len(layout.rows) + 1))
        self.gradient, self.guide_gradient, self.mean = np.zeros((3, self.n))
        self.current, self.trial, self.gap = np.zeros((3, self.n))

    cdef double update(self, Field* field, bint taylor, int repeats, bitgen_t* bits) noexcept nogil:
        """Make Metropolis-Hastings steps, and return their mean acceptance probability."""
        cdef int j, i, _repeat
        cdef double target, trial_target, proposal, log_ratio, total = 0
        for j in range(self.n):
            self.gradient[j] = _prior_gradient(field, field.precision, self.nodes[j])
            self.guide_gradient[j] = _prior_gradient(field, field.guide, self.nodes[j])
            self.current[j] = 0
        target = self._log_target(field, &self.current[0])
        if not (taylor or self._fit(field, NULL)):
            return 0
        for _repeat in range(repeats):
            if taylor and not self._search(field, &self.current[0]):
                continue
            proposal = self.log_root
            for j in range(self.n):
                self.trial[j] = random_standard_normal(bits)
                proposal -= self.trial[j] ** 2 / 2
            self.structure.backward(&self.factor[0], &self.trial[0], 1, &self.work[0])
            for j in range(self.n):
                self.trial[j] += self.mean[j]
            # The reverse proposal is another Gaussian, with its own normalising constant.
            if taylor and not self._search(field, &self.trial[0]):
                continue
            trial_target = self._log_target(field, &self.trial[0])
            log_ratio = trial_target - target + self._log_proposal(field) - proposal
            total += acceptance(log_ratio)
            if random_standard_uniform(bits) < acceptance(log_ratio):
                memcpy(&self.current[0], &self.trial[0], self.n * sizeof(double))
                target = trial_target
        for j in range(self.n):
            field.x[self.nodes[j]] += self.current[j]
        self._set_change(&self.current[0])
        for i in range(self.rows.shape[0]):
            field.predictor[self.rows[i]] += self.change[i]
        return total / repeats

    cdef inline void _set_change(self, const double* step) noexcept nogil:
        """What a step does to the predictors of the block's rows."""
        self.design.times(step, 0, &self.change[0])

    cdef double _squares(self, const double* Q, const double* step) noexcept nogil:
        cdef Py_ssize_t k
        cdef int i, j
        cdef double total = 0
        for k in range(self.inner_entries.shape[0]):
            i, j = self.inner_rows[k], self.inner_columns[k]
            total += (1 + (i != j)) * Q[self.inner_entries[k]] * step[i] * step[j]
        return total

    cdef double _log_target(self, Field* field, const double* step) noexcept nogil:
        cdef int i, row
        cdef double predictor, total = -self._squares(field.precision, step) / 2
        for i in range(self.n):
            total += self.gradient[i] * step[i]
        self._set_change(step)
        for i in range(self.rows.shape[0]):
            row = self.rows[i]
            if field.expected[row]:
                predictor = field.predictor[row] + self.change[i]
                total += field.observed[row] * predictor - field.expected[row] * exp(predictor)
        return total

    cdef double _log_proposal(self, Field* field) noexcept nogil:
        """Of the current values, under the last fit."""
        cdef int i
        for i in range(self.n):
            self.gap[i] = self.current[i] - self.mean[i]
        cdef double squares = self._squares(field.guide, &self.gap[0])
        self._set_change(&self.gap[0])
        for i in range(self.rows.shape[0]):
            squares += self.curvature[i] * self.change[i] ** 2
        return self.log_root - squares / 2

    cdef bint _search(self, Field* field, const double* start) noexcept nogil:
        """Two Newton steps, and the Taylor expansion where they end."""
        return (
            self._fit(field, start)
            and self._fit(field, &self.mean[0])
            and self._fit(field, &self.mean[0])
        )

    cdef bint _fit(self, Field* field, const double* point) noexcept nogil:
        """Expand the likelihood at a point; or, given NULL, at the log ratios of the counts."""
        cdef Py_ssize_t i, k
        cdef int row
        cdef double step, mean
        if point != NULL:
            self._set_change(point)
        for i in range(self.rows.shape[0]):
            row = self.rows[i]
            if field.expected[row] == 0:
                step, mean = 0, 0
            elif point == NULL:
                mean = max(field.observed[row], 0.5)
                step = log(mean / field.expected[row]) - field.predictor[row]
            else:
                step = self.change[i]
                mean = field.expected[row] * exp(field.predictor[row] + step)
            self.curvature[i], self.pseudo[i] = mean, mean * step + field.observed[row] - mean
        memset(&self.factor[0], 0, self.structure.size * sizeof(double))
        memcpy(&self.mean[0], &self.guide_gradient[0], self.n * sizeof(double))
        for k in range(self.inner_entries.shape[0]):
            self.factor[self.inner_targets[k]] = field.guide[self.inner_entries[k]]
        self.design.add_squares(&self.curvature[0], &self.factor[0])
        self.design.add_transposed(&self.pseudo[0], &self.mean[0])
        if self.structure.factor(&self.factor[0], &self.work[0]):
            return False
        self.structure.forward(&self.factor[0], &self.mean[0], 1, &self.work[0])
        self.structure.backward(&self.factor[0], &self.mean[0], 1, &self.work[0])
        self.log_root = self.structure.logdet(&self.factor[0]) / 2
        return True


cdef class Sites:
    """A Gaussian random walk for each node in turn."""

    cdef const int[::1] diagonal, starts, rows
    cdef const double[::1] values
    cdef double[::1] steps

    def __init__(self, system, double[::1] steps):
        self.diagonal, self.steps = system.pattern.diagonal, steps
        self.starts, self.rows = system.by_column.indptr, system.by_column.indices
        self.values = system.by_column.data

    cdef double sweep(self, Field* field, bint tuning, double count, bitgen_t* bits) noexcept nogil:
        """Return the mean acceptance probability."""
        cdef int j, k, row
        cdef double step, change, log_ratio, probability, total = 0
        for j in range(self.steps.shape[0]):
            step = self.steps[j] * random_standard_normal(bits)
            log_ratio = step * _prior_gradient(field, field.precision, j)
            log_ratio -= step * step * field.precision[self.diagonal[j]] / 2
            for k in range(self.starts[j], self.starts[j + 1]):
                row, change = self.rows[k], step * self.values[k]
                if field.expected[row]:
                    log_ratio += field.observed[row] * change
                    log_ratio -= field.expected[row] * exp(field.predictor[row]) * (exp(change) - 1)
            probability = acceptance(log_ratio)
            total += probability
            if random_standard_uniform(bits) < probability:
                field.x[j] += step
                for k in range(self.starts[j], self.starts[j + 1]):
                    field.predictor[self.rows[k]] += step * self.values[k]
            if tuning:
                self.steps[j] = tuned(self.steps[j], probability - 0.45, count)
        return total / self.steps.shape[0]


cdef class Hyperparameters:
    """theta, the terms' coefficients, and the full conditionals given x."""

    cdef Terms terms
    cdef const int[::1] conjugate
    cdef const double[:, ::1] term_values
    cdef double[::1] theta, coefficients, squares

    def __init__(self, system, double[::1] theta):
        self.terms, self.theta = Terms(system.terms), theta
        self.conjugate, self.term_values = system.conjugate, system.term_values
        self.coefficients, self.squares = np.zeros((2, self.terms.n_terms))

    cdef double evaluate(self) noexcept nogil:
        return self.terms.evaluate(&self.theta[0], &self.coefficients[0])

    cdef void combine(self, const double* coefficients, double scale, double* Q) noexcept nogil:
        cdef Py_ssize_t term, entry
        memset(Q, 0, self.term_values.shape[1] * sizeof(double))
        for term in range(self.term_values.shape[0]):
            for entry in range(self.term_values.shape[1]):
                Q[entry] += scale * coefficients[term] * self.term_values[term, entry]

    cdef void move(self, Field* field, bitgen_t* bits) noexcept nogil:
        cdef int term, node, entry, k
        cdef double total
        for term in range(self.term_values.shape[0]):
            self.squares[term] = 0
            for node in range(field.n):
                total = 0
                for entry in range(field.indptr[node], field.indptr[node + 1]):
                    total += self.term_values[term, entry] * field.x[field.indices[entry]]
                self.squares[term] += total * field.x[node]
        for k in range(self.terms.n_free):
            if self.conjugate[k]:
                self._gibbs(k, bits)
            else:
                self._slice(k, bits)

    cdef void _gibbs(self, int k, bitgen_t* bits) noexcept nogil:
        """For a Gamma prior on a precision, or an inverse Gamma on a variance."""
        cdef const Row* own = &self.terms.free.rows[k]
        cdef double shape = own.power * (own.prior.log + 1) + self.terms.ranks[k] / 2
        cdef double rate = -(own.prior.linear if own.power > 0 else own.prior.inverse), other
        cdef int term
        self.evaluate()
        for term in range(self.terms.n_terms):
            if self.terms.powers[term, k].value:
                other = self.coefficients[term] * exp(-own.power * self.theta[k])
                rate += other * self.squares[term] / 2
        cdef double drawn = own.power * log(random_standard_gamma(bits, shape) / rate)
        if self.terms.free.bounded_log_prior(k, drawn) > -INFINITY:
            self.theta[k] = drawn

    cdef double _conditional(self, int k, double coordinate) noexcept nogil:
        cdef int term
        self.theta[k] = coordinate
        cdef double total = self.evaluate()
        for term in range(self.terms.n_terms):
            total -= self.coefficients[term] * self.squares[term] / 2
        return total

    cdef void _slice(self, int k, bitgen_t* bits) noexcept nogil:
        """Neal's (2003) shrinkage, from a randomly placed interval of fixed width."""
        cdef double start = self.theta[k], trial
        cdef double level = self._conditional(k, start) + log(random_standard_uniform(bits))
        cdef double low = start - 6 * random_standard_uniform(bits), high = low + 6
        while high - low > 1e-12:
            trial = low + (high - low) * random_standard_uniform(bits)
            if self._conditional(k, trial) > level:
                return
            if trial < start:
                low = trial
            else:
                high = trial
        self.theta[k] = start


cdef class Classic:
    """One chain's iterations, for a classic.ClassicSystem and a classic.ClassicState."""

    cdef:
        Field field
        Hyperparameters hyper
        Sites sites
        list blocks
        const Py_ssize_t[::1] block_pointers
        const int[::1] indptr, indices
        const double[::1] observed, expected, pull
        double[::1] x, predictor, precision, guide, pilot_sums, pilot_count
        bint taylor, pilot
        int oversample

    def __init__(self, system, state):
        self.hyper, self.sites = Hyperparameters(system, state.theta), Sites(system, state.steps)
        self.blocks = [Block(layout) for layout in system.blocks]
        self.block_pointers = np.array([id(block) for block in self.blocks], np.intp)
        self.indptr, self.indices = system.pattern.indptr, system.pattern.indices
        self.observed, self.expected, self.pull = system.observed, system.expected, system.pull
        self.taylor, self.pilot, self.oversample = system.taylor, system.pilot, system.oversample
        self.x, self.predictor = state.x, state.predictor
        self.pilot_sums, self.pilot_count = np.split(state.pilot_sums, [-1])
        self.precision, self.guide = np.zeros((2, len(self.indices)))
        self.field = Field(
            n=len(self.x), x=&self.x[0], predictor=&self.predictor[0], observed=&self.observed[0],
            expected=&self.expected[0], indptr=&self.indptr[0], indices=&self.indices[0],
            precision=&self.precision[0], guide=&self.precision[0], pull=&self.pull[0],
        )

    def run(self, Py_ssize_t first, Py_ssize_t warmup, rng, rows):
        """Make an iteration for each of a classic.Batch, from the iteration `first`."""
        cdef bitgen_t* bits = bits_of(rng)
        cdef double[::1] rates = rows.acceptance
        cdef double[:, ::1] thetas = rows.theta, x = rows.x, predictors = rows.predictor
        cdef Py_ssize_t row, k
        with nogil:
            for row in range(rates.shape[0]):
                self._set_precisions(first + row, warmup)
                rates[row] = self._move_field(first + row, warmup, bits)
                self.hyper.move(&self.field, bits)
                for k in range(thetas.shape[1]):
                    thetas[row, k] = self.hyper.theta[k]
                memcpy(&x[row, 0], self.field.x, x.shape[1] * sizeof(double))
                memcpy(
                    &predictors[row, 0], self.field.predictor, predictors.shape[1] * sizeof(double)
                )

    cdef void _set_precisions(self, Py_ssize_t iteration, Py_ssize_t warmup) noexcept nogil:
        cdef Py_ssize_t k
        self.hyper.evaluate()
        self.hyper.combine(&self.hyper.coefficients[0], 1, &self.precision[0])
        if not self.pilot:
            return
        if iteration < max(warmup, 1):
            for k in range(self.pilot_sums.shape[0]):
                self.pilot_sums[k] += self.hyper.coefficients[k]
            self.pilot_count[0] += 1
        self.hyper.combine(&self.pilot_sums[0], 1 / self.pilot_count[0], &self.guide[0])
        # A fixed proposal all but never reaches the tails that other precisions give.
        self.field.guide = &self.guide[0] if iteration % 5 else &self.precision[0]

    cdef double _move_field(
        self, Py_ssize_t iteration, Py_ssize_t warmup, bitgen_t* bits
    ) noexcept nogil:
        cdef Py_ssize_t k, _repeat, n_blocks = self.block_pointers.shape[0]
        cdef double rate = 0
        if not n_blocks:
            for _repeat in range(self.oversample):
                rate += self.sites.sweep(&self.field, iteration < warmup, iteration, bits)
            return rate / self.oversample
        for k in range(n_blocks):
            rate += (<Block><PyObject*>self.block_pointers[k]).update(
                &self.field, self.taylor, self.oversample, bits
            ) / n_blocks
        return rate
