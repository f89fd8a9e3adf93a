"""The iterations of the default lattice sampler: split Hamiltonian Monte Carlo.

The standard normal part of the density is integrated exactly, as a rotation (Shahbaba and others
2014). The hyperparameters ride in the same trajectories, as free particles between kicks.

A posterior has stiff corners, where the usual step fails. A trajectory whose energy is far off is
followed again with finer steps. To keep the move reversible, that one counts only if the coarser
steps fail from its end too.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, copysign, cos, fabs, isfinite, sin
from libc.string cimport memcpy
from numpy.random cimport bitgen_t

from gmrfcore.mcmc._hyper cimport acceptance, tuned
from gmrfcore._support.normals cimport fill_normals, simd_bytes
from gmrfcore._support.random cimport bits_of, random_standard_normal_fill, random_standard_uniform
from gmrfcore.surface.joint._density cimport Density, Point
from gmrfcore.surface.joint._modes cimport kick_and_turn, squares
from gmrfcore.surface.joint._recorder cimport Recorder

from gmrfcore._support.memory import aligned_zeros

simd_bytes()

cdef double TOLERANCE = 2  # of the error in the energy
# Most of a leapfrog's error in energy is made at its two ends. A shorter drift and a lighter kick
# there, in steps, cancel about half of it (Blanes and others 2021). Short ones gain nothing.
cdef double END_DRIFT = 0.38, END_KICK = 0.85
cdef enum:
    LEAST_TO_TAPER = 6
    MOST_HALVINGS = 3  # of the step, in one iteration
    MOST_STEPS_TO_REFINE = 200  # a longer trajectory is too dear to follow again


cdef struct StepControl:  # see warmup.StepControl
    double step, angle, target, least, greatest, speed_limit
    int count


cdef struct Report:
    double acceptance, first_acceptance
    int n_steps


cdef class Batch:
    """Room for what a batch of iterations reports, with a row for each."""

    cdef readonly double[:, ::1] scales, betas, predictor, effect, lognormal_ratio
    cdef readonly double[::1] acceptance, n_steps

    def __init__(self, Py_ssize_t n_rows, Density density):
        self.scales = np.zeros((n_rows, len(density.chart.fixed)))
        self.betas = np.zeros((n_rows, density.n_betas))
        shape = 3, n_rows, density.regions.n_all_regions
        self.predictor, self.effect, self.lognormal_ratio = np.zeros(shape)
        self.acceptance, self.n_steps = np.zeros((2, n_rows))

    cdef void put(self, Py_ssize_t row, Point point, Report report) noexcept nogil:
        cdef Py_ssize_t k
        self.acceptance[row], self.n_steps[row] = report.acceptance, report.n_steps
        for k in range(self.scales.shape[1]):
            self.scales[row, k] = point.scales[k]
        for k in range(self.betas.shape[1]):
            self.betas[row, k] = point.betas[k]
        for k in range(self.predictor.shape[1]):
            self.predictor[row, k], self.effect[row, k] = point.predictor[k], point.effect[k]


cdef class Phase:
    """A position, its meaning, and a momentum."""

    cdef float[::1] noise, noise_momentum
    cdef double[::1] others, momentum
    cdef Point point

    def __init__(self, Density density, float[::1] noise, double[::1] others):
        self.noise, self.noise_momentum = noise, aligned_zeros(len(noise), np.float32)
        self.others, self.momentum, self.point = others, np.zeros(len(others)), Point(density)

    cdef void take_position(self, Phase other) noexcept nogil:
        memcpy(&self.noise[0], &other.noise[0], self.noise.shape[0] * sizeof(float))
        _copy_array(other.others, self.others)

    cdef void take(self, Phase other) noexcept nogil:
        """Copy the position and the momentum."""
        cdef size_t n_bytes = self.noise.shape[0] * sizeof(float)
        self.take_position(other)
        memcpy(&self.noise_momentum[0], &other.noise_momentum[0], n_bytes)
        _copy_array(other.momentum, self.momentum)

    cdef double kinetic_energy(self) noexcept nogil:
        cdef double total = squares(self.noise.shape[0], &self.noise_momentum[0])
        cdef Py_ssize_t k
        for k in range(self.momentum.shape[0]):
            total += self.momentum[k] ** 2
        return total / 2


cdef class Trajectories:
    """One chain. It moves `noise` and `others`, which the caller owns."""

    cdef Density density
    cdef readonly Point point
    cdef Phase present, trial, reverse
    cdef double speed_limit, jitter
    cdef double[::1] force
    cdef int n_gradients

    def __init__(self, Density density, float[::1] noise, double[::1] others, double jitter):
        self.jitter = jitter
        self.density, self.force = density, np.zeros(len(others))
        self.present = Phase(density, noise, others)
        self.trial = Phase(density, aligned_zeros(len(noise), np.float32), np.zeros(len(others)))
        self.reverse = Phase(density, aligned_zeros(len(noise), np.float32), np.zeros(len(others)))
        self.point = self.present.point
        density.evaluate(&noise[0], &others[0], self.point)

    def refresh(self):
        """Return the log density, after the caller has changed what the stages are given."""
        with nogil:
            self.density.evaluate(&self.present.noise[0], &self.present.others[0], self.point)
        return self.point.density

    def run(
        self, Py_ssize_t n, StepControl control, rng, Batch rows, Recorder recorder,
        Py_ssize_t first=0,
    ):
        """Make n iterations, which fill rows from the `first`, and return the control.

        Without a recorder they tune the step.
        """
        cdef bitgen_t* bits = bits_of(rng)
        cdef Py_ssize_t row
        cdef Report report
        cdef double excess
        self.speed_limit = control.speed_limit if recorder is None else INFINITY
        with nogil:
            for row in range(first, first + n):
                report = self._iterate(control, bits)
                rows.put(row, self.point, report)
                if recorder is None:
                    control.count += 1
                    excess = report.first_acceptance - control.target
                    control.step = tuned(control.step, excess, control.count)
                    control.step = min(max(control.step, control.least), control.greatest)
                else:
                    recorder.add(self.point, &rows.lognormal_ratio[row, 0])
        return control

    cdef Report _iterate(self, StepControl control, bitgen_t* bits) noexcept nogil:
        # Lengths vary by the jitter and steps by 15%, so that no direction is periodic.
        cdef double change = self.jitter * (2 * random_standard_uniform(bits) - 1)
        cdef double angle = control.angle * (1 + change)
        cdef double step = control.step * (1.1 - 0.3 * random_standard_uniform(bits))
        cdef int n_steps = max(<int>(angle / step + random_standard_uniform(bits)), 1), level = 0
        cdef bint tuning = self.speed_limit < INFINITY
        cdef Report report
        fill_normals(bits, self.present.noise.shape[0], &self.present.noise_momentum[0])
        random_standard_normal_fill(bits, self.force.shape[0], &self.present.momentum[0])
        self.n_gradients = 0
        cdef double log_ratio = self._follow(self.present, self.trial, angle, n_steps)
        report.first_acceptance = acceptance(log_ratio)
        while not (fabs(log_ratio) < TOLERANCE or (tuning and log_ratio > 0)):
            if level == (1 if tuning else MOST_HALVINGS) or n_steps > MOST_STEPS_TO_REFINE:
                break
            level, n_steps = level + 1, n_steps * 2
            log_ratio = self._follow(self.present, self.trial, angle, n_steps)

        report.acceptance = acceptance(log_ratio)
        cdef bint accepted = random_standard_uniform(bits) < report.acceptance
        while accepted and level and not tuning:
            level, n_steps = level - 1, n_steps // 2
            if fabs(self._follow(self.trial, self.reverse, -angle, n_steps)) < TOLERANCE:
                accepted, report.acceptance = False, 0
        if accepted:
            self.present.take_position(self.trial)
            _copy(self.trial.point, self.point)
        report.n_steps = self.n_gradients
        return report

    cdef double _follow(self, Phase start, Phase end, double angle, int n_steps) noexcept nogil:
        """Integrate for this long, backwards if it is negative. Return the log Metropolis ratio."""
        cdef bint is_long = n_steps >= LEAST_TO_TAPER
        cdef double first = END_DRIFT if is_long else 0.5, weight = END_KICK if is_long else 1
        cdef double step = angle / (n_steps - 2 + 2 * weight), kick, drift
        cdef int k
        end.take(start)
        self._advance(end, 0, step * first)
        for k in range(n_steps):
            self.n_gradients += 1
            if not self.density.force(&end.noise[0], &end.others[0], &self.force[0]):
                return NAN
            kick = weight if k == 0 or k == n_steps - 1 else 1
            drift = weight + 0.5 - first if k == 0 or k == n_steps - 2 else 1
            self._advance(end, step * kick, step * (first if k == n_steps - 1 else drift))
        self.density.evaluate(&end.noise[0], &end.others[0], end.point)
        if not isfinite(end.point.density):  # an overflow may have either sign
            return NAN
        cdef double gain = end.point.density - start.point.density
        return gain + (start.kinetic_energy() - end.kinetic_energy())

    cdef void _advance(self, Phase phase, double kick, double angle) noexcept nogil:
        """Kick with the last force, and then move for this long."""
        cdef Py_ssize_t k
        cdef double momentum, cosine = cos(angle), sine = sin(angle)
        # Before the first kick the force is stale, and may not be finite.
        cdef float* force = &self.density.modes.gradient[0] if kick else &self.present.noise[0]
        kick_and_turn(
            phase.noise.shape[0], &phase.noise[0], &phase.noise_momentum[0], force, kick, angle
        )
        for k in range(phase.others.shape[0]):
            momentum = phase.momentum[k] + (kick * self.force[k] if kick else 0)
            if k < self.density.parts.chart:
                phase.momentum[k] = cosine * momentum - sine * phase.others[k]
                phase.others[k] = cosine * phase.others[k] + sine * momentum
            else:
                if fabs(momentum) > self.speed_limit:
                    momentum = copysign(self.speed_limit, momentum)
                phase.momentum[k] = momentum
                phase.others[k] += angle * momentum


cdef void _copy(Point source, Point target) noexcept nogil:
    target.density = source.density
    _copy_array(source.scales, target.scales)
    _copy_array(source.betas, target.betas)
    _copy_array(source.field, target.field)
    memcpy(
        &target.coefficients[0], &source.coefficients[0],
        source.coefficients.shape[0] * sizeof(float),
    )
    _copy_array(source.predictor, target.predictor)
    _copy_array(source.effect, target.effect)


cdef inline void _copy_array(const double[::1] source, double[::1] target) noexcept nogil:
    memcpy(&target[0], &source[0], source.shape[0] * sizeof(double))
