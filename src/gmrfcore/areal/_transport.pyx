"""The map from (theta, z) to the latent vector x of an area-level model, and its density.

Gaussian pseudo-observations stand in for the likelihood. Under them x has a precision L L^T that
depends on theta, and

    x = L^-T project(shift + z),    noise = gain (pseudo - design x) + spread z_noise.

`project` imposes the constraints; the part of z that it drops is standard normal. The density of
(theta, z) is N(z) exp(constant(theta) + remainder), where the remainder is the true log
likelihood less the Gaussian one. The classes here each take a system.FactoredSystem.
"""

import numpy as np

from libc.math cimport INFINITY, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from gmrfcore._support.vectors cimport add, dot, zeros

# A pivot that keeps less of its diagonal entry is mostly rounding, and cannot be trusted.
cdef double LEAST_SHARE = 1e-14


cdef class Entries:
    """A symmetric matrix that is a sum of terms."""

    def __init__(self, entries):
        self.terms, self.rows, self.columns = entries.terms, entries.rows, entries.columns
        self.targets, self.values = entries.targets, entries.values
        self.runs = np.flatnonzero(np.diff(entries.terms, prepend=-1, append=-1))

    cdef void add_to(self, const double* coefficients, double* factor) noexcept nogil:
        cdef Py_ssize_t run, k
        cdef double coefficient
        for run in range(self.runs.shape[0] - 1):
            coefficient = coefficients[self.terms[self.runs[run]]]
            for k in range(self.runs[run], self.runs[run + 1]):
                factor[self.targets[k]] += coefficient * self.values[k]

    cdef double add_form(
        self, double total, const double* coefficients, const double* x
    ) noexcept nogil:
        """total + x' matrix x."""
        cdef Py_ssize_t k
        cdef double value
        for k in range(self.values.shape[0]):
            value = coefficients[self.terms[k]] * self.values[k]
            value *= x[self.rows[k]] * x[self.columns[k]]
            total += value if self.rows[k] == self.columns[k] else 2 * value
        return total


cdef class Constraints:
    """The sums that are zero, as directions to drop from z."""

    def __init__(self, system):
        self.structure, self.rows = system.structure, system.constraints
        self.pins, self.work = Entries(system.pins), np.zeros(self.structure.factor_work + 1)

    cdef double orthonormalize(self, Map* map, double total) noexcept nogil:
        """Set the normals. Return total, less half the log determinant of the sums' covariance."""
        cdef Py_ssize_t i, k, n = self.structure.n
        cdef double* normal
        cdef double scale
        for k in range(self.rows.shape[0]):
            normal = map.normals + k * n
            memcpy(normal, &self.rows[k, 0], n * sizeof(double))
            self.structure.forward(map.factor, normal, 1, &self.work[0])
            _project(<int>n, k, map.normals, normal)
            _project(<int>n, k, map.normals, normal)
            scale = 1 / sqrt(dot(n, normal, normal))
            total += log(scale)
            for i in range(n):
                normal[i] *= scale
        return total

    cdef void project(self, const Map* map, double* x) noexcept nogil:
        _project(self.structure.n, self.rows.shape[0], map.normals, x)


cdef class Factorizer:
    """From theta to its Map. The likelihood is linearised at `reference`, which may change.

    The reference follows theta by a `drift` of drift.py, if there is one. Each of `n_searches`
    then linearises it again, nearer the mode for this theta.
    """

    def __init__(self, system, Likelihood likelihood, reference):
        self.structure, self.likelihood = system.structure, likelihood
        self.terms, self.design = Terms(system.terms), system.design.kernel()
        self.prior, self.prior_pull = Entries(system.prior), system.prior_pull
        self.constraints, self.level = Constraints(system), system.level
        self.has_noise, self.has_parameter = system.has_noise, system.has_parameter
        self.mean, self.sd = reference.mean, reference.sd
        self.loose = np.unique(system.offsets.indices)
        self.work = np.zeros(self.structure.factor_work + 1)
        self.mode, self.pivots = np.zeros((2, self.structure.n))
        self.weights, self.pulls, self.centre, self.widths = np.zeros((4, self.design.n_rows))
        self.drift = np.zeros((0, 2, 0))
        self.arrays = []

    def anchor(self, theta):
        """Prepare for a new reference, and for thetas near this one."""
        self.usual = np.append(self.terms.naturals(theta), 0)

    cdef Map new_map(self) except *:
        cdef Py_ssize_t n = self.structure.n, n_rows = self.design.n_rows
        cdef list owner = self.arrays
        return Map(
            theta=zeros(self.terms.n_free, owner),
            coefficients=zeros(self.terms.n_terms, owner),
            factor=zeros(self.structure.size, owner),
            shift=zeros(n, owner),
            normals=zeros(n * self.constraints.rows.shape[0], owner),
            pseudo=zeros(n_rows, owner),
            curvature=zeros(n_rows, owner),
            gain=zeros(n_rows, owner),
            spread=zeros(n_rows, owner),
            anchor=NULL,
            modes=NULL,
            turn=NULL,
            constant=0,
        )

    cdef void linearize(self, Map* map, const double* mean, const double* sd) noexcept nogil:
        """Rows with a one-sided coefficient say next to nothing, and get no pseudo-observation."""
        cdef Py_ssize_t k
        cdef const double* parameters = map.coefficients + self.terms.parameters
        self.likelihood.linearize(mean, sd, parameters, map.pseudo, map.curvature)
        for k in range(self.loose.shape[0]):
            map.pseudo[self.loose[k]], map.curvature[self.loose[k]] = self.level, 0

    cdef bint factorize(self, Map* map) noexcept nogil:
        """Fill the map for map.theta. False if theta is impossible."""
        cdef double total = self.terms.evaluate(map.theta, map.coefficients)
        cdef int _search
        map.constant = -INFINITY
        if not total > -INFINITY:
            return False
        self.design.scale(map.coefficients)
        if self.has_parameter or self.n_searches or self.drift.shape[0]:
            self._drift(map.theta)
            self.linearize(map, &self.centre[0], &self.widths[0])
            total += self.likelihood.constant(map.coefficients + self.terms.parameters)
        for _search in range(self.n_searches):
            if not self._solve(map, total):
                return False
            self._follow_mode(map)
            self.linearize(map, &self.centre[0], &self.widths[0])
        return self._solve(map, total)

    cdef void _drift(self, const double* theta) noexcept nogil:
        """Set the centre and the widths that the likelihood is linearised at."""
        cdef Py_ssize_t i, k, n = self.design.n_rows
        cdef double gap
        cdef (double*) centre = &self.centre[0], widths = &self.widths[0]
        for i in range(n):
            centre[i], widths[i] = self.mean[i], 1
        for k in range(self.drift.shape[0]):
            gap = self.terms.natural(k, theta[k]) - self.usual[k]
            add(n, gap, &self.drift[k, 0, 0], centre)
            add(n, gap, &self.drift[k, 1, 0], widths)
        for i in range(n):
            widths[i] = self.sd[i] * min(max(widths[i], 0.1), 4)

    cdef double widening(self, const double* theta) noexcept nogil:
        """By the drift, the predictor's mean sd over its usual one."""
        cdef Py_ssize_t i, k, n = self.design.n_rows
        cdef double slope, ratio = 1
        for k in range(self.drift.shape[0]):
            slope = 0
            for i in range(n):
                slope += self.drift[k, 1, i]
            ratio += slope / n * (self.terms.natural(k, theta[k]) - self.usual[k])
        return min(max(ratio, 0.3), 3)

    cdef void _follow_mode(self, Map* map) noexcept nogil:
        """Move the centre towards the predictor at z = 0: a step of Newton's method."""
        cdef Py_ssize_t i
        cdef double* predictor = &self.pulls[0]
        memcpy(&self.mode[0], map.shift, self.structure.n * sizeof(double))
        self.structure.backward(map.factor, &self.mode[0], 1, &self.work[0])
        self.design.times(&self.mode[0], self.level, predictor)
        for i in range(self.design.n_rows):
            predictor[i] += map.gain[i] * (map.pseudo[i] - predictor[i])
            self.centre[i] += min(max(predictor[i] - self.centre[i], -2), 2)

    cdef bint _solve(self, Map* map, double total) noexcept nogil:
        """The rest of the map, from its pseudo-observations. `total` starts its constant."""
        cdef Py_ssize_t i, n = self.structure.n, n_rows = self.design.n_rows
        cdef double* weights = &self.weights[0]
        cdef double squares = 0
        map.constant = -INFINITY
        if self.has_noise:
            total = self._sum_out_noise(map, total)
        else:
            memcpy(weights, map.curvature, n_rows * sizeof(double))
        for i in range(n_rows):
            self.pulls[i] = weights[i] * (map.pseudo[i] - self.level)
            squares += self.pulls[i] * (map.pseudo[i] - self.level)

        memset(map.factor, 0, self.structure.size * sizeof(double))
        self.prior.add_to(map.coefficients, map.factor)
        self.design.add_squares(weights, map.factor)
        cdef double share = factor(
            self.structure, map.factor, &self.pivots[0], &self.work[0], &total
        )
        if not share:
            return False
        total = self.constraints.orthonormalize(map, total)

        memcpy(map.shift, &self.prior_pull[0], n * sizeof(double))
        self.design.add_transposed(&self.pulls[0], map.shift)
        self.structure.forward(map.factor, map.shift, 1, &self.work[0])
        self.constraints.project(map, map.shift)
        if squares < 1e12 * share:
            squares -= dot(n, map.shift, map.shift)
        else:  # that difference would be lost in rounding, and a chain could stick at the error
            squares = self._least_squares(map)
        map.constant = total - squares / 2
        return True

    cdef double _sum_out_noise(self, Map* map, double total) noexcept nogil:
        """Set the weights that the noise leaves to the rows. Return total + its log Jacobian."""
        cdef Py_ssize_t i
        cdef double* weights = &self.weights[0]
        cdef double variance, product = 1, precision = map.coefficients[self.terms.noise]
        for i in range(self.design.n_rows):
            variance = 1 / (precision + map.curvature[i])
            map.gain[i], map.spread[i] = map.curvature[i] * variance, sqrt(variance)
            weights[i] = map.gain[i] * precision
        for i in range(self.design.n_rows):
            product *= map.spread[i]
            if not 1e-100 < product < 1e100:
                total, product = total + log(product), 1
        return total + log(product)

    cdef double _least_squares(self, Map* map) noexcept nogil:
        """The quadratic form of the prior and the pseudo-observations, term by term at its mode."""
        cdef Py_ssize_t i
        cdef double gap, total = 0
        cdef double* x = &self.mode[0]
        memcpy(x, map.shift, self.structure.n * sizeof(double))
        self.structure.backward(map.factor, x, 1, &self.work[0])
        self.design.times(x, self.level, &self.pulls[0])
        for i in range(self.design.n_rows):
            gap = self.pulls[i] - map.pseudo[i]
            total += gap * gap * self.weights[i]
        total = self.prior.add_form(total, map.coefficients, x)
        return total - 2 * dot(self.structure.n, x, &self.prior_pull[0])


cdef class Placer:
    """From z to its Point, and a gradient back. z has the noise's part last."""

    def __init__(self, system, Likelihood likelihood):
        self.structure, self.likelihood = system.structure, likelihood
        self.design, self.constraints = system.design.kernel(), Constraints(system)
        self.level, self.has_noise = system.level, system.has_noise
        self.n, self.n_rows = self.design.n_columns, self.design.n_rows
        self.size = self.n + self.n_rows * self.has_noise
        self.parameters = Terms(system.terms).parameters
        self.work, self.arrays = np.zeros(self.structure.factor_work + 1), []
        self.shifted, self.pulls = np.zeros((2, self.n_rows))
        self.offset = np.zeros(self.n_rows) if len(system.offset_means) else None

    cdef Point new_point(self) except *:
        return Point(
            x=zeros(self.n, self.arrays),
            noise=zeros(self.n_rows, self.arrays),
            predictor=zeros(self.n_rows, self.arrays),
            residual=zeros(self.n_rows, self.arrays),
            modes=NULL,
            remainder=0,
        )

    cdef void place(self, const Map* map, const double* z, Point* point) noexcept nogil:
        self.expand(map, z, NULL, point)
        point.remainder = self.log_likelihood(map, point)
        point.remainder += self.less_stand_in(map, point)

    cdef void expand(
        self, const Map* map, const double* z, const double* offset, Point* point
    ) noexcept nogil:
        """Set x, the noise and the predictor. `offset` is by row, or NULL."""
        cdef Py_ssize_t i
        cdef const double* z_noise = z + self.n
        for i in range(self.n):
            point.x[i] = map.shift[i] + z[i]
        self.constraints.project(map, point.x)
        self.structure.backward(map.factor, point.x, 1, &self.work[0])
        self.design.scale(map.coefficients)
        self.design.times(point.x, self.level, point.predictor)
        if offset != NULL:
            add(self.n_rows, 1, offset, point.predictor)
        for i in range(self.n_rows * self.has_noise):
            point.noise[i] = (
                map.gain[i] * (map.pseudo[i] - point.predictor[i]) + map.spread[i] * z_noise[i]
            )
        add(self.n_rows * self.has_noise, 1, point.noise, point.predictor)

    cdef double less_stand_in(self, const Map* map, Point* point) noexcept nogil:
        """Take the stand-in's scores from the residual, and return minus its log likelihood."""
        cdef Py_ssize_t i
        cdef (double*) gaps = &self.shifted[0], pulls = &self.pulls[0]
        for i in range(self.n_rows):
            gaps[i] = point.predictor[i] - map.pseudo[i]
            pulls[i] = map.curvature[i] * gaps[i]
        add(self.n_rows, 1, pulls, point.residual)
        cdef double total = dot(self.n_rows, gaps, pulls)
        # The pins are not in the true prior, so the remainder takes them out again.
        return self.constraints.pins.add_form(total, map.coefficients, point.x) / 2

    cdef double log_likelihood(self, const Map* map, Point* point) noexcept nogil:
        """With the offsets, which the point's predictor leaves out. It sets the residual."""
        cdef Py_ssize_t i
        cdef double* predictor = point.predictor
        if self.offset is not None:
            predictor = &self.shifted[0]
            for i in range(self.n_rows):
                predictor[i] = point.predictor[i] + self.offset[i]
        cdef const double* parameters = map.coefficients + self.parameters
        return self.likelihood.evaluate(predictor, parameters, point.residual)

    cdef void pull_back(self, const Map* map, Point* point, double* force) noexcept nogil:
        """The gradient of the remainder in z. It overwrites the point's residual.

        It is of the point that was placed last.
        """
        cdef Py_ssize_t i
        memset(force, 0, self.n * sizeof(double))
        for i in range(self.n_rows * self.has_noise):
            force[self.n + i] = map.spread[i] * point.residual[i]
            point.residual[i] *= 1 - map.gain[i]
        self.design.add_transposed(point.residual, force)
        self.structure.forward(map.factor, force, 1, &self.work[0])
        self.constraints.project(map, force)


cdef double factor(
    Structure structure, double* values, double* entries, double* work, double* total
) noexcept nogil:
    """Factorise, and take log det L from `total`. `entries` has room for the diagonal.

    Returns the least share of a diagonal entry that its pivot keeps, or 0 if that is too little.
    """
    cdef const int64_t* places = &structure.pivot_places[0]
    cdef Py_ssize_t k
    cdef double pivot, least = 1, product = 1
    structure.diagonal(values, entries)
    if structure.factor(values, work):
        return 0
    for k in range(structure.n):
        pivot = values[places[k]]
        if pivot * pivot < least * entries[k]:
            least = pivot * pivot / entries[k]
        product *= pivot
        if not 1e-100 < product < 1e100:
            total[0], product = total[0] - log(product), 1
    total[0] -= log(product)
    return least if least > LEAST_SHARE else 0


cdef void _project(int n, Py_ssize_t n_normals, const double* normals, double* x) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n_normals):
        add(n, -dot(n, normals + k * n, x), normals + k * n, x)
