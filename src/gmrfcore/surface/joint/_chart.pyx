"""From the coordinates of a trajectory to the hyperparameters. chart.py describes the map."""

from libc.math cimport INFINITY, exp, fabs, log, log1p

from gmrfcore._support.vectors cimport zeros
from gmrfcore.model._hyperparameters cimport Table

from dataclasses import asdict


cdef inline double _softplus(double x) noexcept nogil:
    return max(x, 0) + log1p(exp(-fabs(x)))


cdef inline double _expit(double x) noexcept nogil:
    return 1 / (1 + exp(-x))


cdef Blend _blend(Knots knots, double log_range) noexcept nogil:
    """Beyond the knots the weights stay as they are at the ends. NaN gives the first."""
    cdef Blend blend
    cdef double place = (log_range - knots.first) / knots.spacing - 0.5, t
    cdef double speed = (0 < place < knots.count - 2) / knots.spacing
    place = min(place, knots.count - 2) if place > 0 else 0
    blend.first = min(<int>place, knots.count - 3)
    t = place - blend.first
    blend.weight[:] = [(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t * t / 2]
    blend.slope[:] = [(t - 1) * speed, (1 - 2 * t) * speed, t * speed]
    return blend


cdef class Chart:
    """One chain's workspace for a chart.ChartPlan and a chart.ScaleTable."""

    def __init__(self, plan, table):
        self.n_free, self.arrays, self.fixed = len(table.axes), [], table.fixed
        self.priors = Table([axis.member for axis in table.axes])
        self.axes = <Axis*>zeros(self.n_free * sizeof(Axis) // sizeof(double), self.arrays)
        for k, axis in enumerate(table.axes):
            self.axes[k] = Axis(
                axis.scale, axis.scale in table.places.precisions, axis.origin, axis.low, axis.high,
                axis.softness, plan.crossovers[k], 0, 0, 0, 0, 0,
            )
        self.scales.log = zeros(len(table.fixed), self.arrays)
        self.scales.gradient = zeros(len(table.fixed), self.arrays)
        self.scales.range, self.scales.precision = table.places.range, table.places.precision
        self.scales.time, self.knots = table.places.time, asdict(table.knots)
        self.centre, self.root, self.ridge = plan.centre, plan.root, plan.ridge

    cdef double forward(self, const double* position) noexcept nogil:
        """Set the scales and clear their gradient. Return the log prior of the position."""
        cdef Scales* scales = &self.scales
        cdef Axis* axis
        cdef int j, k
        cdef double value, power, total = 0
        for k in range(self.fixed.shape[0]):
            scales.log[k], scales.gradient[k] = self.fixed[k], 0
        scales.blend = _blend(self.knots, scales.log[scales.range])
        for k in range(self.n_free):  # the range comes first
            axis, value, power = &self.axes[k], self.centre[k], self.priors.rows[k].power
            for j in range(k + 1):
                value += self.root[k, j] * position[j]
            total += _bend(axis, &value)
            if axis.has_ridge:
                value += blended(&scales.blend, &self.ridge[0]).value
            total += _clamp(axis, &value)
            total += self.priors.log_prior(k, value / power + axis.origin, &axis.prior_slope)
            axis.prior_slope /= power
            scales.log[axis.scale] = value
            if axis.scale == scales.range:
                scales.blend = _blend(self.knots, value)
        return total

    cdef void backward(self, double* force) noexcept nogil:
        """From the gradient in the scales to that in the position, the prior's included."""
        cdef Scales* scales = &self.scales
        cdef Axis* axis
        cdef int j, k
        cdef double pull
        for k in range(self.n_free):
            force[k] = 0
        for k in range(self.n_free - 1, -1, -1):
            axis = &self.axes[k]
            pull = (scales.gradient[axis.scale] + axis.prior_slope) * axis.clamp + axis.clamp_slope
            if axis.has_ridge:
                scales.gradient[scales.range] += pull * blended(&scales.blend, &self.ridge[0]).slope
            pull = pull * axis.bend + axis.bend_slope
            for j in range(k + 1):
                force[j] += self.root[k, j] * pull


cdef double _bend(Axis* axis, double* value) noexcept nogil:
    """Linear in the sd below the crossover, and folded above it. Returns the log Jacobian."""
    if axis.crossover == -INFINITY:
        axis.bend, axis.bend_slope = 1, 0
        return 0
    cdef double x = (axis.crossover - value[0]) / 2, speed = 1 - 2 * min(x, 0), is_above = x < 0
    x = max(x - is_above * x * x, -700)
    value[0] = axis.crossover - 2 * log(_softplus(x))
    axis.bend = speed * _expit(x) / _softplus(x)
    axis.bend_slope = (axis.bend - speed * _expit(-x)) / 2 + is_above / speed
    return log(axis.bend)


cdef double _clamp(Axis* axis, double* value) noexcept nogil:
    """Into the prior's support. Returns the log Jacobian, less a constant."""
    cdef double below = (axis.low - value[0]) / axis.softness
    cdef double above = (value[0] - axis.high) / axis.softness
    value[0] += axis.softness * (_softplus(below) - _softplus(above))
    value[0] = min(max(value[0], axis.low), axis.high)
    axis.clamp = _expit(-below) - _expit(above)
    axis.clamp_slope = (_expit(below) - _expit(above)) / axis.softness
    return -_softplus(below) - _softplus(above)
