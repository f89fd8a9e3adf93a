"""Slack steps: each chosen site shifts its cells by whatever its rows still demand.

The field becomes x = u + B c, where B has each site's share of each cell. Newton's method takes
c to its conditional mode under the stand-in and a prior N(0, variance), and noise is added. The
auxiliary density of c given x is N(B'Q x / precision, 1 / precision), for the field's prior
precision Q. Any such density leaves the posterior of x exact. slack.py chooses the sites.
In cities, tiles.py gives other columns of B.
"""

import numpy as np

from cython cimport floating
from libc.math cimport exp, log, sqrt
from libc.string cimport memcpy, memset

from gmrfcore.surface.joint._chart cimport Scales, blended

from gmrfcore._support.memory import aligned_zeros


cdef class Slack:
    """One chain's workspace for a slack.SlackPlan. Newton step k uses stage k + 1 of the pieces.

    `places` has the chart.SourcePlaces of each step.
    """

    def __init__(self, plan, Transform transform, Modes modes, Regions regions, places):
        self.transform, self.modes, self.regions = transform, modes, regions
        self.members, self.n_window = Sparse(plan.rows), regions.pieces.n_window
        self.informants = Sparse(plan.informing)
        self.n_steps, self.n_newton = len(plan.chosen), plan.n_newton
        self.effect_scales = np.array([own.effect for own in places], np.intc)
        self.dispersion_scales = np.array([own.dispersion for own in places], np.intc)
        self.steps = Quads(plan.starts, plan.nodes, plan.shares)
        self.unit_variance, self.step_curve = plan.unit_variance, plan.step_curve
        self.own, self.reach, self.stiffness = plan.own, plan.reach, plan.stiffness
        (
            self.variance, self.follow, self.spread, self.step, self.product, self.gap, self.pull,
            self.follow_pull, self.seen, self.information, self.by_step,
        ) = np.zeros((11, self.n_steps))
        self.iterates = np.zeros((self.n_newton + 1, self.n_steps))
        self.by_region = np.zeros(regions.n_all_regions)
        self.trial = aligned_zeros(self.n_window)
        self.step_modes, self.product_modes = aligned_zeros(modes.size), aligned_zeros(modes.size)

    cdef double forward(
        self, const Scales* scales, const double* noise, floating* window
    ) noexcept nogil:
        """Add the steps to the field in `window`.

        Returns the change in the field's log prior, the log Jacobian and the auxiliary density.
        """
        cdef floating* trial = <floating*>&self.trial[0]
        cdef floating* step_modes = <floating*>&self.step_modes[0]
        cdef floating* product_modes = <floating*>&self.product_modes[0]
        cdef Py_ssize_t i, j, k
        cdef double information, precision, total, weight
        self.level = blended(&scales.blend, &self.step_curve[0])
        cdef double size = exp(
            self.level.value + self.modes.periods.conditional.value - scales.log[scales.precision]
        )
        for k in range(self.n_steps):
            information = 1e-300
            for j in range(self.informants.starts[k], self.informants.starts[k + 1]):
                i, weight = self.informants.columns[j], self.informants.values[j]
                information += weight * self.regions.curvature[i] * (1 - self.regions.gain[i])
            self.information[k], self.variance[k] = information, size * self.unit_variance[k]
            information *= self.variance[k] * self.own[k] * self.reach[k]
            self.follow[k] = information / (1 + information)
            self.spread[k] = sqrt(self.variance[k] / (1 + information))
        self._newton(window)
        for k in range(self.n_steps):
            self.step[k] = self.iterates[self.n_newton, k] + self.spread[k] * noise[k]

        memset(trial, 0, self.n_window * sizeof(floating))
        self.steps.add_transposed(1, &self.step[0], trial)
        for j in range(self.n_window):
            window[j] += trial[j]
        self.transform.to_coefficients(trial, step_modes)
        total = self.modes.add_steps(step_modes, product_modes)
        self.transform.to_window(product_modes, trial)
        self.steps.times(trial, &self.product[0])
        for k in range(self.n_steps):
            precision = self.stiffness / self.variance[k]
            self.gap[k] = self.step[k] - self.product[k] / precision
            total += (log(precision) - precision * self.gap[k] ** 2) / 2  # the auxiliary density
            total += log(self.spread[k])  # the Jacobian
        return total

    cdef void _newton(self, floating* window) noexcept nogil:
        cdef floating* trial = <floating*>&self.trial[0]
        cdef Py_ssize_t k
        cdef int stage
        self.members.times(self.regions.pseudo, &self.seen[0])
        for stage in range(self.n_newton):
            if stage:
                memcpy(trial, window, self.n_window * sizeof(floating))
                self.steps.add_transposed(1, &self.iterates[stage, 0], trial)
            self.regions.try_steps(trial if stage else window, &self.by_region[0], stage + 1)
            self.members.times(&self.by_region[0], &self.by_step[0])
            for k in range(self.n_steps):
                self.iterates[stage + 1, k] = self.follow[k] * (
                    self.iterates[stage, k] + (self.seen[k] - self.by_step[k]) / self.reach[k]
                )

    cdef void backward(
        self, Scales* scales, const double* noise, float* window, double* force
    ) noexcept nogil:
        """From the gradient in x, which `window` holds, to that in the modes of u.

        `force` gets the gradient in the noise.
        """
        cdef float* trial = <float*>&self.trial[0]
        cdef float* step_modes = <float*>&self.step_modes[0]
        cdef float* pull_modes = <float*>&self.product_modes[0]
        cdef float* gradient = &self.modes.gradient[0]
        cdef Py_ssize_t i, j, k
        cdef double precision, drawn, pull, left, weight, in_log_variance = 0
        memset(trial, 0, self.n_window * sizeof(float))
        self.steps.add_transposed(1, &self.gap[0], trial)
        self.transform.to_coefficients(trial, pull_modes)
        self.modes.add_steps_backward(scales, step_modes, pull_modes)
        self.transform.to_window(pull_modes, trial)
        self.steps.times(window, &self.seen[0])
        self.steps.times(trial, &self.pull[0])
        for k in range(self.n_steps):
            precision, drawn = self.stiffness / self.variance[k], self.spread[k] * noise[k]
            self.pull[k] += self.seen[k] - self.product[k] - precision * self.gap[k]
            force[k] = self.spread[k] * self.pull[k]
            in_log_variance += self.gap[k] * (precision * self.gap[k] / 2 + self.product[k])
            in_log_variance += self.pull[k] * drawn / 2
            self.follow_pull[k] = -self.follow[k] * (1 + self.pull[k] * drawn) / 2
        self._newton_backward(window)

        # follow_pull is now the gradient in the log of `information`.
        for k in range(self.n_steps):
            in_log_variance += self.follow_pull[k]
            for j in range(self.informants.starts[k], self.informants.starts[k + 1]):
                i, weight = self.informants.columns[j], self.informants.values[j]
                left = 1 - self.regions.gain[i]
                pull = self.follow_pull[k] * self.regions.curvature[i] * left / self.information[k]
                pull *= weight
                scales.gradient[self.effect_scales[k]] += pull * self.regions.gain[i]
                scales.gradient[self.dispersion_scales[k]] += (
                    pull * left * self.regions.elasticity[i]
                )
        scales.gradient[scales.precision] -= in_log_variance
        scales.gradient[scales.range] += in_log_variance * self.level.slope
        self.modes.periods.conditional_backward(scales, in_log_variance)
        self.transform.to_coefficients(window, gradient)
        for j in range(self.modes.size):
            gradient[j] += step_modes[j]

    cdef void _newton_backward(self, float* window) noexcept nogil:
        cdef Py_ssize_t k
        cdef int stage
        for stage in range(self.n_newton - 1, -1, -1):
            for k in range(self.n_steps):
                self.follow_pull[k] += (
                    self.pull[k] * self.iterates[stage + 1, k] * (1 - self.follow[k])
                )
                self.pull[k] *= self.follow[k]
                self.by_step[k] = self.pull[k] / self.reach[k]
            self.by_region[:] = 0
            self.members.add_transposed(-1, &self.by_step[0], &self.by_region[0])
            self.regions.try_steps_backward(stage + 1, &self.by_region[0], window)
            if stage:
                self.steps.times(window, &self.by_step[0])
                for k in range(self.n_steps):  # less the last, it is what this stage added
                    self.pull[k] += self.by_step[k] - self.seen[k]
                    self.seen[k] = self.by_step[k]
