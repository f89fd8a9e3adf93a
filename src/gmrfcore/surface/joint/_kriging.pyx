"""Condition a draw from the prior on a Gaussian stand-in for the data.

A block of the lowest modes moves. Through time it is a sum of patterns, which are nearly
independent under both the prior and the stand-in. So each is conditioned alone, by _matheron.pyx.
A `lead` part, which has no modes, first moves the betas that the patterns are given. The change in
the log prior is exact whatever the patterns are. kriging.py fits the stand-in.
"""

import numpy as np

from cython cimport floating
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm

from gmrfcore.surface.joint._chart cimport Scales
from gmrfcore.surface.joint._matheron cimport Matheron

from gmrfcore.surface.joint._scaled import Scaled


cdef class Kriging:
    """One chain's workspace for a kriging.KrigingPlan."""

    def __init__(self, plan, Modes modes):
        self.modes, self.n_periods, self.n_modes = modes, modes.periods.n, len(plan.block)
        firsts = modes.n_modes * np.arange(self.n_periods)
        self.block = np.add.outer(firsts, plan.block).ravel().astype(np.intc)
        self.patterns, self.inverse = plan.patterns, plan.inverse
        self.owners = [
            (Scaled if part.scaling else Matheron)(part, modes.periods, row)
            for part, row in zip(plan.every_part, [*plan.inverse, plan.inverse[0]])
        ]
        self.lead = self.owners[self.n_periods] if plan.lead else None
        self.matherons = np.array([<size_t><void*>owner for owner in self.owners], np.uintp)
        self.starts = np.cumsum([0, *[len(part.data) for part in plan.every_part]], dtype=np.intc)
        self.n_functionals = self.starts[len(self.owners)]
        self.sd, self.slope = np.zeros((2, self.n_modes))
        (
            self.prior_draw, self.shift, self.product, self.zeros, self.by_pattern, self.in_field,
            self.in_shift,
        ) = np.zeros((7, len(self.block)))

    cdef double forward(
        self, const Scales* scales, const double* noise, floating* coefficients, double* betas
    ) noexcept nogil:
        """Move the coefficients and the betas, which hold a draw from the prior.

        Returns the change in the field's log prior, the log Jacobian and the auxiliary density.
        """
        cdef floating* sd = <floating*>&self.modes.sd[0]
        cdef int f, k
        cdef double total = 0, no_mode = 0
        if self.lead is not None:
            total += self.lead.forward(
                scales, noise + self.starts[self.n_periods], &no_mode, betas, floating is double
            )
        for f in range(self.n_modes):
            self.sd[f], self.slope[f] = sd[self.block[f]], self.modes.slope[self.block[f]]
        for f in range(self.block.shape[0]):
            self.prior_draw[f] = coefficients[self.block[f]]
        self._turn(&self.inverse[0, 0], "N", &self.prior_draw[0], &self.by_pattern[0])
        for k in range(self.n_periods):
            total += (<Matheron><void*>self.matherons[k]).forward(
                scales, noise + self.starts[k], &self.by_pattern[k * self.n_modes], betas,
                floating is double,
            )
        self._turn(&self.patterns[0, 0], "N", &self.by_pattern[0], &self.shift[0])
        for f in range(self.block.shape[0]):
            coefficients[self.block[f]] += <floating>self.shift[f]
        return total + self.modes.periods.shift(
            self.n_modes, &self.prior_draw[0], &self.shift[0], &self.sd[0], &self.product[0]
        )

    cdef void backward(
        self, Scales* scales, const double* noise, double* betas, double* force
    ) noexcept nogil:
        """Carry the gradients in the modes and in `betas` back to the prior draw, and restore it.

        `force` gets the gradient in the noise.
        """
        cdef float* gradient = &self.modes.gradient[0]
        cdef float* coefficients = <float*>&self.modes.coefficients[0]
        cdef int f, k, last = self.starts[self.n_periods]
        cdef double no_mode = 0
        self.modes.periods.shift_backward(
            scales, self.n_modes, &self.prior_draw[0], &self.shift[0], &self.zeros[0], &self.sd[0],
            &self.slope[0], &self.in_field[0], &self.in_shift[0],
        )
        for f in range(self.block.shape[0]):
            self.in_shift[f] = gradient[self.block[f]] - self.product[f]
        self._turn(&self.patterns[0, 0], "T", &self.in_shift[0], &self.by_pattern[0])
        for k in range(self.n_periods - 1, -1, -1):
            (<Matheron><void*>self.matherons[k]).backward(
                scales, noise + self.starts[k], &self.by_pattern[k * self.n_modes], betas,
                force + self.starts[k],
            )
        if self.lead is not None:
            self.lead.backward(scales, noise + last, &no_mode, betas, force + last)
        self._turn(&self.inverse[0, 0], "T", &self.by_pattern[0], &self.in_shift[0])
        for f in range(self.block.shape[0]):
            gradient[self.block[f]] += <float>(self.in_field[f] + self.in_shift[f])
            coefficients[self.block[f]] = <float>self.prior_draw[f]

    cdef void _turn(
        self, const double* matrix, char* transpose, double* rows, double* out
    ) noexcept nogil:
        """out = matrix @ rows, or with its transpose."""
        cdef double unit = 1, zero = 0
        if self.n_periods == 1:
            memcpy(out, rows, self.n_modes * sizeof(double))
            return
        dgemm(
            "N", transpose, &self.n_modes, &self.n_periods, &self.n_periods, &unit, rows,
            &self.n_modes, <double*>matrix, &self.n_periods, &zero, out, &self.n_modes,
        )
