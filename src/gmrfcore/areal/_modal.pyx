"""The map from (theta, z) to x where the factor is only near the stand-in's precision.

modal.py gives that factor L: a sparse body, constraints, and a dense border. With `anchor` the
stand-in's mode at a usual theta, and P the true prior precision:

    shift = project(L^-1 (the stand-in's gradient at the anchor))
    x = anchor + L^-T (shift + project(z))
    remainder = log likelihood - x' P x / 2 + prior_pull @ x + |project(z)|^2 / 2

So the density is the true one, whatever L leaves out. The classes take a modal.ModalSystem.
"""

import numpy as np

from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from gmrfcore._support.vectors cimport add, dot, zeros
from gmrfcore.areal._design cimport Design
from gmrfcore.areal._transport cimport Entries, Factorizer, Map, Placer, Point, factor
from gmrfcore.linalg._sparse cimport Structure
from gmrfcore.model._likelihood cimport Likelihood

from scipy import sparse

# The search for the anchor ends when the squared distance to it, in sds, is below this.
cdef double NEAR = 0.01
cdef int MOST_ITERATIONS = 200
cdef enum:
    AT_ONCE = 4  # colours in one solve


cdef inline void _product(
    char* transpose, int n_rows, int n_in, int n_out, const double* rows, const double* matrix,
    double* out,
) noexcept nogil:
    """out = rows @ matrix, or with its transpose. All are row-major."""
    cdef double one = 1, zero = 0
    cdef int lead = n_in if transpose[0] == b"T" else n_out
    dgemm(
        transpose, "N", &n_out, &n_rows, &n_in, &one, <double*>matrix, &lead, <double*>rows, &n_in,
        &zero, out, &n_out,
    )


cdef class Stack(Structure):
    """Factors one after another. It has only the methods below, and its solves take `width`
    vectors that follow one another.
    """

    cdef Structure first
    cdef Stack rest

    def __init__(self, parts):
        cdef Stack last = self, following
        self.arguments, self.first = (parts,), parts[0]
        self.n, self.size = sum([own.n for own in parts]), sum([own.size for own in parts])
        self.factor_work = max([own.factor_work for own in parts])
        for own in parts[1:]:
            last.rest = following = Stack([own])
            last = following
        for own in parts:
            (<Structure>own).expect(self.size)

    def __reduce__(self):
        return Stack, self.arguments

    cdef void forward(
        self, const double* values, double* x, int width, double* work
    ) noexcept nogil:
        self._forward(values, x, width, self.n, work)

    cdef void _forward(
        self, const double* values, double* x, int width, Py_ssize_t stride, double* work
    ) noexcept nogil:
        cdef int k
        for k in range(width):
            if not _is_zero(self.first.n, x + k * stride):  # as most colours are, in most parts
                self.first.forward(values, x + k * stride, 1, work)
        if self.rest is not None:
            self.rest._forward(values + self.first.size, x + self.first.n, width, stride, work)

    cdef void backward(
        self, const double* values, double* x, int width, double* work
    ) noexcept nogil:
        """Of one vector."""
        if self.rest is not None:
            self.rest.backward(values + self.first.size, x + self.first.n, 1, work)
        self.first.backward(values, x, 1, work)


cdef inline bint _is_zero(Py_ssize_t n, const double* x) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        if x[k] != 0:
            return False
    return True


cdef class Part:
    """One factor of a Stack. It is assembled and factorised while it is in the cache."""

    cdef Part following
    cdef Structure structure
    cdef Entries prior
    cdef Py_ssize_t start, first, last  # of its values; and of its squares
    cdef const Py_ssize_t[::1] targets

    def __init__(self, prior, targets, Structure structure, Py_ssize_t start, Part following):
        """`targets` are those of all the squares, in order."""
        self.following, self.structure, self.start = following, structure, start
        self.prior, self.targets = Entries(prior.within(start, start + structure.size)), targets
        self.first, self.last = np.searchsorted(targets, [start, start + structure.size])

    cdef bint factorize(
        self, Map* map, double scale, const double* squares, double* entries, double* work,
        double* total,
    ) noexcept nogil:
        """Take log det L from `total`, of this part and those that follow."""
        cdef Py_ssize_t k
        cdef double* values = map.factor + self.start
        memset(values, 0, self.structure.size * sizeof(double))
        self.prior.add_to(map.coefficients, map.factor)
        for k in range(self.first, self.last):
            map.factor[self.targets[k]] += scale * squares[k]
        return factor(self.structure, values, entries, work, total) > 0 and (
            self.following is None
            or self.following.factorize(map, scale, squares, entries, work, total)
        )


cdef class Sheets:
    """A separable.Sheet. Each method goes on through those that follow it."""

    cdef Sheets following
    cdef int n_areas, n_modes, n_periods, first_term
    cdef const double[:, ::1] basis
    cdef const double[:, :, ::1] by_mode
    cdef const int[::1] starts, columns  # of its matrices by area, one below another
    cdef const double[::1] values
    cdef double[::1] mixed, work

    def __init__(self, sheet, int first_term, Sheets following):
        self.following, self.first_term = following, first_term
        (self.n_areas, self.n_modes), self.n_periods = sheet.shape, len(sheet.basis)
        self.basis, self.by_mode = np.ascontiguousarray(sheet.basis), np.array(sheet.by_mode)
        rows = sparse.vstack(sheet.by_area, "csr", float)
        self.starts, self.columns = rows.indptr.astype(np.intc), rows.indices.astype(np.intc)
        self.values, self.mixed = rows.data, np.zeros(self.n_modes**2)
        self.work = np.zeros(self.n_areas * self.n_modes)

    cdef void expand(self, const double* x, double* nodes) noexcept nogil:
        _product("T", self.n_areas, self.n_modes, self.n_periods, x, &self.basis[0, 0], nodes)
        if self.following is not None:
            self.following.expand(x + self.work.shape[0], nodes + self.n_areas * self.n_periods)

    cdef void gather(self, const double* nodes, double* x) noexcept nogil:
        """The transpose of `expand`."""
        _product("N", self.n_areas, self.n_periods, self.n_modes, nodes, &self.basis[0, 0], x)
        if self.following is not None:
            self.following.gather(nodes + self.n_areas * self.n_periods, x + self.work.shape[0])

    cdef void _mix(self, const double* coefficients, int by_area) noexcept nogil:
        """Set `mixed` to the matrix in time that goes with one of those by area."""
        cdef Py_ssize_t j, n = self.by_mode.shape[0], size = self.mixed.shape[0]
        coefficients += self.first_term + by_area * n
        memset(&self.mixed[0], 0, size * sizeof(double))
        for j in range(n):
            add(size, coefficients[j], &self.by_mode[j, 0, 0], &self.mixed[0])

    cdef void add_prior(
        self, const double* coefficients, const double* x, double* out
    ) noexcept nogil:
        """out += P x."""
        cdef Py_ssize_t i, k, entry, first
        cdef int term, n = self.n_modes
        cdef double value
        cdef double* row
        cdef const double* other
        for term in range((self.starts.shape[0] - 1) // self.n_areas):
            self._mix(coefficients, term)
            _product("N", self.n_areas, n, n, x, &self.mixed[0], &self.work[0])
            for i in range(self.n_areas):
                row, first = out + i * n, term * self.n_areas + i
                for entry in range(self.starts[first], self.starts[first + 1]):
                    value, other = self.values[entry], &self.work[self.columns[entry] * n]
                    for k in range(n):
                        row[k] += value * other[k]
        if self.following is not None:
            self.following.add_prior(coefficients, x + self.work.shape[0], out + self.work.shape[0])

    cdef void add_border(
        self, const double* coefficients, Py_ssize_t first, Py_ssize_t width, double* matrix
    ) noexcept nogil:
        """Add the border's prior to a square matrix. `first` is this sheet's place in that."""
        cdef Py_ssize_t k, n = self.n_modes
        if first >= 0:
            self._mix(coefficients, 0)
            for k in range(n):
                add(n, 1, &self.mixed[k * n], matrix + (first + k) * width + first)
        if self.following is not None:
            self.following.add_border(coefficients, first + self.work.shape[0], width, matrix)


cdef class Model:
    """One thread's products with the design and the prior. x is in the factor's order."""

    cdef Sheets sheets
    cdef Design loading
    cdef const int[::1] position
    cdef const double[::1] pull
    cdef double[::1] natural, nodes, product  # in the sheets' order; the last is P x - pull

    def __init__(self, system):
        latent = system.latent
        for sheet, first_term in list(zip(latent.sheets, latent.first_terms))[::-1]:
            self.sheets = Sheets(sheet, first_term, self.sheets)
        self.loading, self.position = system.design.kernel(), system.position
        self.pull = system.prior_pull
        self.natural, self.product = np.zeros((2, latent.n))
        self.nodes = np.zeros(self.loading.n_columns)

    cdef double log_prior(self, const double* coefficients, const double* x) noexcept nogil:
        """Less its constant. The methods below are then of this x."""
        cdef Py_ssize_t i, n = self.natural.shape[0]
        cdef double* natural = &self.natural[0]
        for i in range(n):
            natural[i], self.product[i] = x[self.position[i]], -self.pull[i]
        self.sheets.add_prior(coefficients, natural, &self.product[0])
        return (dot(n, natural, &self.pull[0]) - dot(n, natural, &self.product[0])) / 2

    cdef void predict(self, double level, double* predictor) noexcept nogil:
        self.sheets.expand(&self.natural[0], &self.nodes[0])
        self.loading.times(&self.nodes[0], level, predictor)

    cdef void gradient(self, const double* scores, double* out) noexcept nogil:
        """Of the log prior, plus scores @ predictor. `scores` may be NULL. It overwrites x."""
        cdef Py_ssize_t i
        if scores == NULL:
            self.natural[:] = 0
        else:
            memset(&self.nodes[0], 0, self.nodes.shape[0] * sizeof(double))
            self.loading.add_transposed(scores, &self.nodes[0])
            self.sheets.gather(&self.nodes[0], &self.natural[0])
        for i in range(self.natural.shape[0]):
            out[self.position[i]] = self.natural[i] - self.product[i]


cdef class Root:
    """Solves with L. A map's `normals` have its segments, solved, and then the border's factor."""

    cdef Structure structure
    cdef const Py_ssize_t[::1] starts, lengths, offsets, columns, colours, firsts
    cdef Py_ssize_t n_values, n_colours
    cdef int n_border
    cdef double[::1] work, sides

    def __init__(self, system):
        own, self.structure = system.segments, system.structure
        self.starts, self.lengths, self.offsets = own.starts, own.lengths, own.offsets
        self.columns, self.colours, self.firsts = own.columns, own.colours, own.firsts
        self.n_values, self.n_colours = len(own.values), own.colours.max(initial=-1) + 1
        self.n_border = len(system.position) - self.structure.n
        self.work = np.zeros(self.structure.factor_work + 1)
        self.sides = np.zeros(AT_ONCE * self.structure.n)

    cdef double complete(self, Map* map, const double* values) noexcept nogil:
        """From the body's factor, and the border's precision in its place. Returns what those
        columns add to the log Jacobian, or minus infinity.
        """
        cdef Py_ssize_t k, batch, first, width, size = self.structure.n
        cdef int info, n = self.n_border
        cdef double* own
        cdef double* columns = &self.sides[0]
        cdef double* border = map.normals + self.n_values
        cdef double total = 0
        for batch in range((self.n_colours + AT_ONCE - 1) // AT_ONCE):
            first, width = batch * AT_ONCE, min(AT_ONCE, self.n_colours - batch * AT_ONCE)
            memset(columns, 0, width * size * sizeof(double))
            for k in range(self.starts.shape[0]):
                if 0 <= self.colours[k] - first < width:
                    own = columns + (self.colours[k] - first) * size + self.starts[k]
                    memcpy(own, values + self.offsets[k], self.lengths[k] * sizeof(double))
            self.structure.forward(map.factor, columns, <int>width, &self.work[0])
            for k in range(self.starts.shape[0]):
                if 0 <= self.colours[k] - first < width:
                    own = columns + (self.colours[k] - first) * size + self.starts[k]
                    memcpy(map.normals + self.offsets[k], own, self.lengths[k] * sizeof(double))
        for k in range(self.starts.shape[0]):
            total += self._orthogonalize(map, k, border)
        if n:
            dpotrf("L", &n, border, &n, &info)
            if info:
                return -INFINITY
        for k in range(n):
            total -= log(border[k * (n + 1)])
        return total

    cdef double _orthogonalize(self, Map* map, Py_ssize_t k, double* border) noexcept nogil:
        """Against its block's constraints. A constraint is then scaled, and the log returned."""
        cdef Py_ssize_t j, _sweep, n = self.lengths[k]
        cdef double* own = map.normals + self.offsets[k]
        cdef double* other
        cdef double scale
        for _sweep in range(2):
            for j in range(self.firsts[k], k):
                other = map.normals + self.offsets[j]
                if self.columns[j] < 0:
                    add(n, -dot(n, other, own), other, own)
        if self.columns[k] < 0:
            scale = 1 / sqrt(dot(n, own, own))
            for j in range(n):
                own[j] *= scale
            return log(scale)
        for j in range(self.firsts[k], k + 1):
            if self.columns[j] >= 0:
                scale = dot(n, map.normals + self.offsets[j], own)
                border[self.columns[j] * self.n_border + self.columns[k]] -= scale
        return 0

    cdef void project(self, const Map* map, double* x) noexcept nogil:
        cdef Py_ssize_t k
        cdef (double*) own, part
        for k in range(self.starts.shape[0]):
            if self.columns[k] < 0:
                own, part = map.normals + self.offsets[k], x + self.starts[k]
                add(self.lengths[k], -dot(self.lengths[k], own, part), own, part)

    cdef void forward(self, const Map* map, double* x) noexcept nogil:
        """x = project(L^-1 x)."""
        cdef Py_ssize_t k
        cdef double* tail = x + self.structure.n
        self.structure.forward(map.factor, x, 1, &self.work[0])
        self.project(map, x)
        for k in range(self.starts.shape[0]):
            if self.columns[k] >= 0:
                tail[self.columns[k]] -= dot(
                    self.lengths[k], map.normals + self.offsets[k], x + self.starts[k]
                )
        self._solve_border("N", map, tail)

    cdef void backward(self, const Map* map, double* x) noexcept nogil:
        """x = L^-T x, for an x that has been projected."""
        cdef Py_ssize_t k
        cdef double* tail = x + self.structure.n
        self._solve_border("T", map, tail)
        for k in range(self.starts.shape[0]):
            if self.columns[k] >= 0:
                add(
                    self.lengths[k], -tail[self.columns[k]], map.normals + self.offsets[k],
                    x + self.starts[k],
                )
        self.structure.backward(map.factor, x, 1, &self.work[0])

    cdef void _solve_border(self, char* transpose, const Map* map, double* x) noexcept nogil:
        cdef int step = 1, n = self.n_border
        if n:
            dtrsv("L", transpose, "N", &n, map.normals + self.n_values, &n, x, &step)


cdef class ModalFactorizer(Factorizer):
    """The squares follow a family's parameter by one factor."""

    cdef Model model
    cdef Root root
    cdef Part parts
    cdef object system, square_order
    cdef Map own
    cdef Py_ssize_t n
    cdef double usual_weight
    cdef double[::1] squares, crossed, scaled, border, anchor_point, data_gradient, at_anchor

    def __init__(self, system, Likelihood likelihood, reference):
        Factorizer.__init__(self, system, likelihood, reference)
        self.system, self.model, self.root = system, Model(system), Root(system)
        self.n, self.square_order = len(system.position), np.argsort(system.square_targets)
        targets, start = np.sort(system.square_targets).astype(np.intp), self.structure.size
        for own in self.structure.arguments[0][::-1]:
            start -= own.size
            self.parts = Part(system.prior, targets, own, start, self.parts)
        self.anchor_point, self.data_gradient = np.zeros((2, self.n))
        self.at_anchor, self.scaled = np.zeros(self.design.n_rows), system.segments.values.copy()
        self.own = self.new_map()

    cdef Map new_map(self) except *:
        cdef Map map = Factorizer.new_map(self)
        map.normals = zeros(self.root.n_values + self.root.n_border**2, self.arrays)
        map.shift, map.anchor = zeros(self.n, self.arrays), &self.anchor_point[0]
        return map

    def anchor(self, const double[::1] theta):
        """Set the squares from the reference, and find the anchor by conjugate gradients."""
        cdef Py_ssize_t k
        cdef Map* map = &self.own
        for k in range(theta.shape[0]):
            map.theta[k] = theta[k]
        self.terms.evaluate(map.theta, map.coefficients)
        self.linearize(map, &self.mean[0], &self.sd[0])
        system, weights = self.system, np.array(<double[:self.design.n_rows]>map.curvature)
        weights += 1e-9 * weights.mean() + 1e-100
        self.usual_weight = weights.sum()
        self.squares = system.squares.body(weights)[self.square_order]
        self.border = np.append(system.squares.border(weights), 0)
        values = system.squares.crossed(weights)
        self.crossed = np.bincount(system.crossed_targets, values, self.root.n_values).astype(float)
        anchor = np.asarray(self.anchor_point)
        anchor[:] = 0
        if self._assemble(map) == -INFINITY:
            return
        residual = first = self._gradient(anchor)
        direction, before = np.zeros(self.n), 1.0
        for _ in range(MOST_ITERATIONS):
            step = self._precondition(residual)
            if not (size := step @ residual) > NEAR:
                break
            direction, before = step + size / before * direction, size
            product = first - self._gradient(direction)
            anchor += size / (direction @ product) * direction
            residual = residual - size / (direction @ product) * product
        self._gradient(anchor)
        self.at_anchor[:] = self.centre
        self._data_gradient(map)

    def _gradient(self, const double[::1] x):
        """Of the stand-in's log posterior. It leaves the predictor in `centre`."""
        cdef double[::1] out = np.empty(self.n)
        with nogil:
            self.model.log_prior(self.own.coefficients, &x[0])
            self.model.predict(self.level, &self.centre[0])
            self._scores(&self.own, &self.centre[0])
            self.model.gradient(&self.pulls[0], &out[0])
        return np.asarray(out)

    def _precondition(self, gradient):
        cdef double[::1] x = gradient.copy()
        with nogil:
            self.root.forward(&self.own, &x[0])
            self.root.backward(&self.own, &x[0])
        return np.asarray(x)

    cdef void _scores(self, const Map* map, const double* predictor) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.design.n_rows):
            self.pulls[i] = map.curvature[i] * (map.pseudo[i] - predictor[i])

    cdef void _data_gradient(self, const Map* map) noexcept nogil:
        """The stand-in's part of the gradient at the anchor, without the prior's."""
        self._scores(map, &self.at_anchor[0])
        self.model.product[:] = 0
        self.model.gradient(&self.pulls[0], &self.data_gradient[0])

    cdef bint factorize(self, Map* map) noexcept nogil:
        cdef double total = self.terms.evaluate(map.theta, map.coefficients)
        map.constant = -INFINITY
        if not total > -INFINITY:
            return False
        if self.has_parameter:
            self.linearize(map, &self.mean[0], &self.sd[0])
            total += self.likelihood.constant(map.coefficients + self.terms.parameters)
            self._data_gradient(map)
        total += self._assemble(map)
        if not total > -INFINITY:
            return False
        self.model.log_prior(map.coefficients, &self.anchor_point[0])
        self.model.gradient(NULL, map.shift)
        add(self.n, 1, &self.data_gradient[0], map.shift)
        self.root.forward(map, map.shift)
        map.constant = total
        return True

    cdef double _assemble(self, Map* map) noexcept nogil:
        """Make L. Returns the log Jacobian, or minus infinity."""
        cdef Py_ssize_t k, n = self.root.n_border
        cdef double scale = 0, total = 0
        cdef double* border = map.normals + self.root.n_values
        for k in range(self.design.n_rows if self.has_parameter else 0):
            scale += map.curvature[k]
        scale = scale / self.usual_weight + 1e-100 if self.has_parameter else 1
        if not self.parts.factorize(
            map, scale, &self.squares[0], &self.pivots[0], &self.work[0], &total
        ):
            return -INFINITY
        for k in range(n * n):  # the margin is for a border that the body explains
            border[k] = scale * self.border[k] * (1 + 1e-10 * (k % (n + 1) == 0))
        self.model.sheets.add_border(map.coefficients, -self.structure.n, n, border)
        for k in range(self.root.starts.shape[0]):
            if self.root.columns[k] >= 0:
                memset(&self.scaled[self.root.offsets[k]], 0, self.root.lengths[k] * sizeof(double))
        add(self.root.n_values, scale, &self.crossed[0], &self.scaled[0])
        return total + self.root.complete(map, &self.scaled[0])


cdef class ModalPlacer(Placer):
    """`pull_back` is of the point that was placed last."""

    cdef Model model
    cdef Root root
    cdef double[::1] projected

    def __init__(self, system, Likelihood likelihood):
        Placer.__init__(self, system, likelihood)
        self.model, self.root = Model(system), Root(system)
        self.n = self.size = len(system.position)
        self.projected = np.zeros(self.n)

    cdef void place(self, const Map* map, const double* z, Point* point) noexcept nogil:
        cdef Py_ssize_t i
        cdef double* projected = &self.projected[0]
        memcpy(projected, z, self.n * sizeof(double))
        self.root.project(map, projected)
        for i in range(self.n):
            point.x[i] = map.shift[i] + projected[i]
        self.root.backward(map, point.x)
        add(self.n, 1, map.anchor, point.x)
        point.remainder = self.model.log_prior(map.coefficients, point.x)
        self.model.predict(self.level, point.predictor)
        point.remainder += self.log_likelihood(map, point) + dot(self.n, projected, projected) / 2

    cdef void pull_back(self, const Map* map, Point* point, double* force) noexcept nogil:
        self.model.gradient(point.residual, force)
        self.root.forward(map, force)
        add(self.n, 1, &self.projected[0], force)
