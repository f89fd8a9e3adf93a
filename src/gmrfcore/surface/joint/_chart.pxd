from gmrfcore.model._hyperparameters cimport Table


# Evenly spaced values of the log range, at which the sampler's approximations are tabulated.
cdef struct Knots:
    double first, spacing
    int count


# The three knots of a quadratic B-spline at one range: the first, their weights, and the
# derivatives of the weights in the log range. No weight is negative.
cdef struct Blend:
    int first
    double[3] weight, slope


cdef struct Tangent:
    double value, slope


# Where a trajectory stands, and the gradient of the log density there, which each stage adds to.
# Both have an entry for each hyperparameter, at its place in a chart.Places.
cdef struct Scales:
    double* log
    double* gradient
    int range, precision, time  # the places of the field's
    Blend blend


cdef inline Tangent blended(const Blend* blend, const double* table) noexcept nogil:
    """A function of the log range, from its table by knot."""
    cdef Tangent curve = Tangent(0, 0)
    cdef int j
    for j in range(3):
        curve.value += blend.weight[j] * table[blend.first + j]
        curve.slope += blend.slope[j] * table[blend.first + j]
    return curve


cdef struct Axis:  # see chart.Axis
    int scale
    bint has_ridge
    double origin, low, high, softness, crossover
    # Derivatives at the present point: of two maps, of their log Jacobians, and of the log prior.
    double bend, clamp, bend_slope, clamp_slope, prior_slope


cdef class Chart:
    cdef int n_free
    cdef Table priors
    cdef Axis* axes
    cdef list arrays
    cdef const double[::1] fixed
    cdef Scales scales
    cdef Knots knots
    cdef const double[::1] centre, ridge
    cdef const double[:, ::1] root

    cdef double forward(self, const double* position) noexcept nogil
    cdef void backward(self, double* force) noexcept nogil
