"""The map from (theta, z) to a multivariate effect, one mode of its levels at a time.

The stand-in has the precision d[cell] w[level]. With P the precision between the levels and
W = diag(w), let W^-1/2 P W^-1/2 = V diag(c) V'. In the coordinates V' W^1/2 x, mode k is the model
of one level with c[k] times its prior precision, and _transport.pyx maps it. z is turned by V' too,
so that x is a smooth function of theta whatever order or signs the eigenvectors have.

The betas are drawn first, from their margin, and each mode is given them. The prior is exact, so
the remainder is the true log likelihood less the stand-in's. Arrays have a row for each level or
mode. The classes take a turned.TurnedSystem.
"""

import numpy as np

from libc.math cimport INFINITY, log
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, dsyev

from gmrfcore._support.covariance cimport MOST_LEVELS
from gmrfcore._support.vectors cimport add, dot, zeros
from gmrfcore.areal._terms cimport Terms
from gmrfcore.areal._transport cimport Factorizer, Map, Placer, Point
from gmrfcore.model._likelihood cimport Likelihood

# A map's `turn` holds three square matrices, each with a row for each mode.
cdef enum:
    ROTATION, INTO, OUT_OF  # V', V' W^1/2 and V' W^-1/2


cdef void _mix(
    char* transpose, int n, const double* matrix, int length, const double* rows, int lead,
    double* out, int out_lead,
) noexcept nogil:
    """out = matrix @ rows, or with its transpose. The leads are the distances between rows."""
    cdef double one = 1, zero = 0
    if length:
        dgemm(
            "N", transpose, &length, &n, &n, &one, <double*>rows, &lead, <double*>matrix, &n, &zero,
            out, &out_lead,
        )


cdef void _solve(char* transpose, int n, const double* root, double* x) noexcept nogil:
    cdef int step = 1
    if n:
        dtrsv("L", transpose, "N", &n, <double*>root, &n, x, &step)


cdef class TurnedFactorizer(Factorizer):
    """A map's `factor` and `shift` are the betas'. By mode, `normals` has the columns' pulls on z,
    and `gain` how much of each column each beta makes.
    """

    cdef Factorizer single
    cdef int n_levels, n_cells, n_columns, n_betas
    cdef const Py_ssize_t[::1] place, rhos
    cdef const double[:, ::1] columns
    cdef const double[::1] mixes, beta_precision, beta_pull
    cdef double[::1] roots, usual_means, table, turned, by_cell, weighted, mixed

    def __init__(self, system, Likelihood likelihood, reference):
        cells, self.likelihood, self.terms = system.cells, likelihood, Terms(system.terms)
        self.single, self.arrays = Factorizer(system.single, likelihood, reference), []
        self.level, self.has_parameter = system.level, system.has_parameter
        self.mean, self.sd = reference.mean, reference.sd
        self.loose, self.place = np.unique(system.offsets.indices), cells.place.astype(np.intp)
        self.n_levels, self.n_columns, self.n_betas = cells.mixes.shape
        self.n_cells, self.columns, self.rhos = cells.loading.shape[0], cells.columns, system.rhos
        self.mixes, self.mixed = np.append(cells.mixes, 0), np.zeros(self.n_betas + 1)
        self.beta_precision = np.append(system.beta_precision, 0)
        self.beta_pull = np.append(system.beta_pull, 0)
        self.by_cell, self.weighted = np.zeros((2, self.n_cells))
        self.table, self.turned = np.zeros((2, self.n_levels * self.n_cells))

    cdef Map new_map(self) except *:
        cdef Map map
        cdef list owner = self.arrays
        cdef Py_ssize_t k, n = self.n_levels, n_rows = self.place.shape[0]
        memset(&map, 0, sizeof(Map))
        map.theta = zeros(self.terms.n_free, owner)
        map.coefficients = zeros(self.terms.n_terms, owner)
        map.factor, map.shift = zeros(self.n_betas**2, owner), zeros(self.n_betas, owner)
        map.normals = zeros(n * self.n_columns * self.single.structure.n, owner)
        map.gain = zeros(n * self.n_columns * self.n_betas, owner)
        map.turn = zeros(3 * n * n, owner)
        map.pseudo, map.curvature = zeros(n_rows, owner), zeros(n_rows, owner)
        map.modes = <Map*>zeros(n * sizeof(Map) // sizeof(double), owner)
        for k in range(n):
            map.modes[k] = self.single.new_map()
        return map

    def anchor(self, const double[::1] theta):
        """Weigh the levels, and give the cells without a row their level's mean predictor."""
        cdef double[::1] coefficients = self.terms.log_density(theta)[1]
        parameters = np.asarray(coefficients)[self.terms.parameters:]
        curvature = self.likelihood.expand(self.mean, self.sd, parameters)[1]
        level = np.asarray(self.place) // self.n_cells
        weights = np.bincount(level, curvature) + 1e-6 * curvature.sum() + 1e-100
        self.roots = np.sqrt(weights / weights.sum())
        self.usual_means = np.bincount(level, self.mean) / np.bincount(level)

    cdef bint factorize(self, Map* map) noexcept nogil:
        cdef double[MOST_LEVELS] sizes
        cdef int k, info, n = self.n_betas
        cdef double total = self.terms.evaluate(map.theta, map.coefficients)
        map.constant = -INFINITY
        if not (total > -INFINITY and self._turn(map, sizes)):
            return False
        if self.has_parameter:
            self.linearize(map, &self.mean[0], &self.sd[0])
            total += self.likelihood.constant(map.coefficients + self.terms.parameters)
        self._separate(map)
        memcpy(map.factor, &self.beta_precision[0], n * n * sizeof(double))
        memcpy(map.shift, &self.beta_pull[0], n * sizeof(double))
        for k in range(self.n_levels):
            if not self._factorize_mode(map, k, sizes[k]):
                return False
            total += map.modes[k].constant
            self._add_border(map, k)
        if n:
            dpotrf("L", &n, map.factor, &n, &info)
            if info:
                return False
        _solve("N", n, map.factor, map.shift)
        for k in range(n):
            total += map.shift[k] ** 2 / 2 - log(map.factor[k * (n + 1)])
        map.constant = total
        return True

    cdef bint _turn(self, Map* map, double* sizes) noexcept nogil:
        """Set the turn, and the eigenvalues c. False if one is lost in rounding."""
        cdef double[4 * MOST_LEVELS] work
        cdef int j, k, info, n = self.n_levels, room = 4 * MOST_LEVELS
        cdef double* rotation = map.turn
        self.terms.precision_of(0, map.coefficients, rotation)
        for k in range(n * n):
            rotation[k] /= self.roots[k // n] * self.roots[k % n]
        dsyev("V", "L", &n, rotation, &n, sizes, work, &room, &info)
        for k in range(n):
            for j in range(n):
                map.turn[(INTO * n + k) * n + j] = rotation[k * n + j] * self.roots[j]
                map.turn[(OUT_OF * n + k) * n + j] = rotation[k * n + j] / self.roots[j]
        if info or not 1e-11 * sizes[n - 1] < sizes[0]:
            return False
        _mix(
            "N", n, map.turn + INTO * n * n, self.n_columns * self.n_betas, &self.mixes[0],
            self.n_columns * self.n_betas, map.gain, self.n_columns * self.n_betas,
        )
        return True

    cdef void _separate(self, const Map* map) noexcept nogil:
        """Set d, and the modes' pseudo-data. At the reference their scores are the rows' own."""
        cdef Py_ssize_t i, level, cell, n = self.n_cells
        cdef double weight
        self.turned[:] = 0
        for i in range(self.place.shape[0]):
            self.turned[self.place[i]] = map.curvature[i]
        self.by_cell[:] = 0
        for level in range(self.n_levels):
            add(n, 1, &self.turned[level * n], &self.by_cell[0])
            self.table[level * n:(level + 1) * n] = self.usual_means[level] - self.level
        for level in range(self.n_levels):
            for cell in range(n):
                self.turned[level * n + cell] = self.by_cell[cell] * self.roots[level] ** 2
        for i in range(self.place.shape[0]):
            weight = map.curvature[i] / (self.turned[self.place[i]] + 1e-300)
            self.table[self.place[i]] = (
                self.mean[i] - self.level + weight * (map.pseudo[i] - self.mean[i])
            )
        _mix(
            "N", self.n_levels, map.turn + INTO * self.n_levels**2, self.n_cells, &self.table[0],
            self.n_cells, &self.turned[0], self.n_cells,
        )

    cdef bint _factorize_mode(self, Map* map, int k, double size) noexcept nogil:
        cdef Map* mode = map.modes + k
        cdef Py_ssize_t j
        for j in range(self.rhos.shape[0]):
            mode.theta[j] = map.theta[self.rhos[j]]
        self.single.terms.evaluate(mode.theta, mode.coefficients)
        for j in range(self.single.terms.parameters):
            mode.coefficients[j] *= size
        memcpy(mode.pseudo, &self.turned[k * self.n_cells], self.n_cells * sizeof(double))
        memcpy(mode.curvature, &self.by_cell[0], self.n_cells * sizeof(double))
        return self.single._solve(mode, 0)

    cdef void _add_border(self, Map* map, int k) noexcept nogil:
        """What the mode that was last factorised says of the betas, with its effect summed out."""
        cdef Map* mode = map.modes + k
        cdef Py_ssize_t i, r, s, n = self.single.structure.n, q = self.n_betas
        cdef double* solved = map.normals + k * self.n_columns * n
        cdef const double* made = map.gain + k * self.n_columns * q
        cdef double* weighted = &self.weighted[0]
        cdef double value
        for r in range(self.n_columns):
            for i in range(self.n_cells):
                weighted[i] = self.single.weights[i] * self.columns[r, i]
            memset(solved + r * n, 0, n * sizeof(double))
            self.single.design.add_transposed(weighted, solved + r * n)
            self.single.structure.forward(mode.factor, solved + r * n, 1, &self.single.work[0])
            self.single.constraints.project(mode, solved + r * n)
            value = dot(self.n_cells, weighted, mode.pseudo) - dot(n, solved + r * n, mode.shift)
            add(q, value, made + r * q, map.shift)
            for s in range(r + 1):
                value = dot(self.n_cells, weighted, &self.columns[s, 0])
                value = (value - dot(n, solved + r * n, solved + s * n)) / (1 + (r == s))
                for i in range(q):
                    add(q, value * made[r * q + i], made + s * q, map.factor + i * q)
                    add(q, value * made[s * q + i], made + r * q, map.factor + i * q)


cdef class TurnedPlacer(Placer):
    """z has each level's part of x, then the betas, and then each level's noise."""

    cdef Placer single
    cdef int n_levels, n_cells, n_columns, n_betas, n_noise
    cdef const Py_ssize_t[::1] place_of_row
    cdef const double[:, ::1] columns
    cdef double[::1] turned, table

    def __init__(self, system, Likelihood likelihood):
        cells, self.likelihood = system.cells, likelihood
        self.single, self.arrays = Placer(system.single, likelihood), []
        self.n_levels, self.n_columns, self.n_betas = cells.mixes.shape
        self.n_cells, self.n_noise = self.single.n_rows, self.single.size - self.single.n
        self.place_of_row, self.columns = cells.place.astype(np.intp), cells.columns
        self.n, self.n_rows, self.size = len(system.position), len(cells.place), system.size
        self.level, self.parameters = system.level, Terms(system.terms).parameters
        self.shifted, self.pulls = np.zeros(self.n_rows), np.zeros(self.n_cells)
        self.turned = np.zeros(self.n_levels * self.single.size)
        self.table = np.zeros(self.n_levels * self.n_cells)
        self.offset = np.zeros(self.n_rows) if len(system.offset_means) else None

    cdef Point new_point(self) except *:
        """The arrays of its modes follow one another."""
        cdef Py_ssize_t k, n = self.single.n, n_cells = self.n_cells, n_levels = self.n_levels
        cdef list owner = self.arrays
        cdef Point point = Placer.new_point(self)
        cdef double* x = zeros(n_levels * n, owner)
        cdef double* by_cell = zeros(3 * n_levels * n_cells, owner)
        point.noise = zeros(n_levels * self.n_noise, owner)
        point.modes = <Point*>zeros(n_levels * sizeof(Point) // sizeof(double), owner)
        for k in range(n_levels):
            point.modes[k] = Point(
                x=x + k * n,
                noise=by_cell + k * n_cells,
                predictor=by_cell + (n_levels + k) * n_cells,
                residual=by_cell + (2 * n_levels + k) * n_cells,
                modes=NULL,
                remainder=0,
            )
        return point

    cdef void place(self, const Map* map, const double* z, Point* point) noexcept nogil:
        cdef Py_ssize_t i, k, r
        cdef int n = self.single.n, size = self.single.size, m = self.n_levels, q = self.n_betas
        cdef int n_cells = self.n_cells, n_noise = self.n_noise
        cdef double* betas = point.x + m * n
        cdef double* turned = &self.turned[0]
        cdef const double* out_of = map.turn + OUT_OF * m * m
        cdef double amount
        _mix("N", m, map.turn, n, z, n, turned, size)
        _mix("N", m, map.turn, n_noise, z + self.n, n_noise, turned + n, size)
        for i in range(q):
            betas[i] = map.shift[i] + z[m * n + i]
        _solve("T", q, map.factor, betas)
        for k in range(m):
            self.pulls[:] = 0
            for r in range(self.n_columns):
                amount = dot(q, map.gain + (k * self.n_columns + r) * q, betas)
                add(n, -amount, map.normals + (k * self.n_columns + r) * n, turned + k * size)
                add(n_cells, amount, &self.columns[r, 0], &self.pulls[0])
            self.single.expand(map.modes + k, turned + k * size, &self.pulls[0], point.modes + k)
        _mix("T", m, out_of, n, point.modes.x, n, point.x, n)
        _mix("T", m, out_of, n_noise, point.modes.noise, n_cells, point.noise, n_noise)
        _mix("T", m, out_of, n_cells, point.modes.predictor, n_cells, &self.table[0], n_cells)
        for i in range(self.n_rows):
            point.predictor[i] = self.level + self.table[self.place_of_row[i]]

        point.remainder = self.log_likelihood(map, point)
        self.table[:] = 0
        for i in range(self.n_rows):
            self.table[self.place_of_row[i]] = point.residual[i]
        _mix("N", m, out_of, n_cells, &self.table[0], n_cells, point.modes.residual, n_cells)
        for k in range(m):
            point.remainder += self.single.less_stand_in(map.modes + k, point.modes + k)

    cdef void pull_back(self, const Map* map, Point* point, double* force) noexcept nogil:
        cdef Py_ssize_t k, r
        cdef int n = self.single.n, size = self.single.size, m = self.n_levels, q = self.n_betas
        cdef double* turned = &self.turned[0]
        cdef double pull
        memset(force + m * n, 0, q * sizeof(double))
        for k in range(m):
            self.single.pull_back(map.modes + k, point.modes + k, turned + k * size)
            for r in range(self.n_columns):
                pull = dot(self.n_cells, &self.columns[r, 0], point.modes[k].residual)
                pull -= dot(n, map.normals + (k * self.n_columns + r) * n, turned + k * size)
                add(q, pull, map.gain + (k * self.n_columns + r) * q, force + m * n)
        _solve("N", q, map.factor, force + m * n)
        _mix("T", m, map.turn, n, turned, size, force, n)
        _mix("T", m, map.turn, self.n_noise, turned + n, size, force + self.n, self.n_noise)
