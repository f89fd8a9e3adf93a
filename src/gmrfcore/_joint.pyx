"""The log density and the Hamiltonian trajectories of the joint lattice sampler.

The state z has three parts, each near standard normal under the posterior:

    high frequencies      coefficient = sd (z + shift)
    low ones, and betas   coefficients = L^-T (z + shift)
    unstructured effects  v = gain (pseudo - predictor) + spread z

Entries of z that only pad an array are standard normal and affect nothing. Forces are computed
in single precision. Any function of z is a valid force, because the Metropolis test uses the
double-precision density.
"""

import numpy as np

from cython cimport floating
from libc.math cimport INFINITY, cos, log, sin
from libc.string cimport memcpy, memset
from numpy.random cimport bitgen_t
from scipy.linalg.cython_blas cimport ddot

from gmrfcore._band cimport (
    Band, band_at, band_factor, band_logdet, band_size, band_solve, padded,
)
from gmrfcore._cosine cimport (
    Transform, simd_advance_modes, simd_place_double, simd_place_single, simd_scale_modes,
)
from gmrfcore._likelihood cimport Likelihood, simd_exp_double, simd_exp_single
from gmrfcore._random cimport bits_of, random_standard_normal_fill

from gmrfcore._memory import aligned_zeros

# What the regions average: exp(x), expit(x) or x itself.
cdef enum:
    LOG, LOGIT, IDENTITY

LINKS = ("log", "logit", "identity")


cdef class Scales:
    """The map from z to the coefficients, at one value of the hyperparameters."""

    cdef public:
        double[::1] sd, factor, dense_shift, dense_precision, gain, spread, pseudo
        float[::1] sd_single, shift
        double unstructured_precision, parameter
        double growth  # of the variance in the high frequencies, from its usual value

    def __init__(self, Py_ssize_t n_coefficients, Py_ssize_t n_dense):
        self.factor = aligned_zeros(band_size(band_at(NULL, n_dense, n_dense - 1)))
        self.dense_shift = np.zeros(padded(n_dense))
        self.sd = aligned_zeros(n_coefficients)
        self.sd_single = aligned_zeros(n_coefficients, np.float32)
        self.shift = aligned_zeros(n_coefficients, np.float32)

    def set_modes(
        self, const double[:, ::1] eigenvalues, double precision, const float[:, ::1] pulls,
        const double[::1] weights, const int[::1] low_modes,
    ):
        """Fill sd and shift. The shift is sd times the weighted sum of the rows of pulls."""
        cdef Py_ssize_t k
        with nogil:
            simd_scale_modes(
                <int>eigenvalues.shape[0], <int>eigenvalues.shape[1], &eigenvalues[0, 0],
                precision, &pulls[0, 0], &weights[0], <int>weights.shape[0], &self.sd[0],
                &self.sd_single[0], &self.shift[0],
            )
            for k in range(low_modes.shape[0]):
                self.sd[low_modes[k]] = 0
                self.sd_single[low_modes[k]] = 0
                self.shift[low_modes[k]] = 0

    def set_dense(
        self, const double[:, ::1] gram, double gram_scale, double[::1] precision,
        const double[::1] pull,
    ):
        """Factorise gram_scale * gram + diag(precision), and return its log determinant."""
        cdef Py_ssize_t i, k, n = precision.shape[0]
        cdef Band band = band_at(&self.factor[0], n, n - 1)
        cdef double* column
        cdef const double* source
        cdef double logdet = INFINITY
        self.dense_precision = precision
        with nogil:
            for k in range(padded(n)):
                column = band.values + k * band.stride
                for i in range(max(k, n), padded(n)):
                    column[i] = 0
                self.dense_shift[k] = pull[k] if k < n else 0
                if k < n:
                    source = &gram[k, 0]
                    for i in range(k, n):
                        column[i] = gram_scale * source[i]
                    column[k] += precision[k]
            if band_factor(band) == 0:
                band_solve(band, &self.dense_shift[0], 1, False)
                logdet = band_logdet(band)
        return logdet


cdef class Point:
    """What a value of z means. The field leaves out whatever is constant within regions."""

    cdef readonly:
        double[::1] log_field, field, dense, field_risk, predictor, score, unstructured

    def __init__(self, Py_ssize_t n_window, Py_ssize_t n_dense, Py_ssize_t n_regions):
        self.log_field, self.field = aligned_zeros(n_window), aligned_zeros(n_window)
        self.dense = np.zeros(padded(n_dense))
        self.field_risk, self.predictor, self.score, self.unstructured = np.zeros((4, n_regions))


cdef class Dynamics:
    """One chain's state and workspace. See samplers.transport.Modes for the arguments."""

    cdef:
        Transform transform
        Likelihood likelihood
        Point moving
        Py_ssize_t n_coefficients, n_low, n_dense, n_regions, regional_start
        bint has_unstructured, has_parameter
        int link
        const int[::1] low_modes, region_start, region_nodes, node_betas
        const double[::1] region_weights, dense_mean
        const double[:, ::1] design, node_design
        double[::1] momentum, saved, coefficients, dense_force, regional_force
        float[::1] work, window, back
        double[::1] z

    def __init__(self, modes, Likelihood likelihood, double[::1] z):
        self.transform = Transform(modes.layout)
        self.likelihood = likelihood
        self.low_modes = modes.low_index
        self.region_start = modes.weights.indptr
        self.region_nodes = modes.weights.indices
        self.region_weights = modes.weights.data
        self.design = modes.design
        self.node_betas = modes.node_betas
        self.node_design = modes.node_design
        self.dense_mean = modes.dense_mean
        self.link, self.has_parameter = LINKS.index(modes.link), modes.has_parameter
        self.has_unstructured = modes.has_unstructured
        self.n_coefficients, n_window = modes.layout.n_coefficients, modes.layout.n_window
        self.n_low, self.n_dense = len(modes.low_index), len(modes.dense_mean)
        self.n_regions = modes.weights.shape[0]
        self.regional_start = self.n_coefficients + self.n_dense
        self.z, self.momentum, self.saved = z, aligned_zeros(len(z)), aligned_zeros(len(z))
        self.coefficients = aligned_zeros(self.n_coefficients)
        self.work = aligned_zeros(self.n_coefficients, np.float32)
        self.window, self.back = [aligned_zeros(n_window, np.float32) for _ in range(2)]
        self.dense_force = np.zeros(padded(self.n_dense))
        self.regional_force = np.zeros(self.n_regions)
        self.moving = Point(0, self.n_dense, self.n_regions)

    def evaluate(self, Scales scales, Point point):
        """Fill the point, and return the log density of z, less the terms free of z."""
        cdef double squares, total
        with nogil:
            squares = simd_place_double(
                self.n_coefficients, &self.z[0], &scales.sd[0], &scales.shift[0],
                &self.coefficients[0],
            )
            total = self._forward(
                scales, point, &self.coefficients[0], &point.log_field[0], &point.field[0]
            )
            if self.has_parameter:
                total += self.likelihood.constant(scales.parameter)
        return total - (squares + self._prior_squares(scales, point)) / 2

    def estimate(self, Scales scales):
        """The same log density, in single precision, and up to a function of theta."""
        cdef double squares, total
        with nogil:
            squares = simd_place_single(
                self.n_coefficients, &self.z[0], &scales.sd_single[0], &scales.shift[0],
                &self.work[0],
            )
            total = self._forward(
                scales, self.moving, &self.work[0], &self.window[0], &self.window[0]
            )
        return total - (squares + self._prior_squares(scales, self.moving)) / 2

    cdef double _prior_squares(self, Scales scales, Point point) noexcept nogil:
        cdef Py_ssize_t k
        cdef double squares = 0
        for k in range(self.n_dense):
            squares += scales.dense_precision[k] * (point.dense[k] - self.dense_mean[k]) ** 2
        for k in range(self.n_regions * self.has_unstructured):
            squares += scales.unstructured_precision * point.unstructured[k] ** 2
        return squares

    def integrate(self, Scales scales, double step, int n_steps, rng):
        """Move z along a trajectory from a fresh momentum. Return the kinetic energy lost.

        The standard normal part of the density is integrated exactly, as a rotation.
        """
        cdef bitgen_t* bits = bits_of(rng)
        cdef int size = <int>self.z.shape[0], one = 1, k
        cdef double* momentum = &self.momentum[0]
        cdef double squares
        with nogil:
            memcpy(&self.saved[0], &self.z[0], size * sizeof(double))
            random_standard_normal_fill(bits, size, momentum)
            squares = ddot(&size, momentum, &one, momentum, &one)
            memset(&self.work[0], 0, self.n_coefficients * sizeof(float))
            self.dense_force[:] = 0
            self.regional_force[:] = 0
            self._advance(scales, 0, step / 2)
            for k in range(n_steps):
                self._forward(scales, self.moving, &self.work[0], &self.window[0], &self.window[0])
                self._backward(scales, self.moving)
                self._advance(scales, step, step if k < n_steps - 1 else step / 2)
            squares -= ddot(&size, momentum, &one, momentum, &one)
        return squares / 2

    def undo(self):
        """Return to the start of the last trajectory."""
        self.z[:] = self.saved

    cdef void _advance(self, Scales scales, double kick, double angle) noexcept nogil:
        cdef Py_ssize_t k
        cdef double p, cosine = cos(angle), sine = sin(angle)
        simd_advance_modes(
            self.n_coefficients, &self.z[0], &self.momentum[0], &scales.sd_single[0],
            &scales.shift[0], &self.work[0], kick, cosine, sine,
        )
        for k in range(self.n_coefficients, self.z.shape[0]):
            p = self.momentum[k] + kick * (
                self.z[k] + self.dense_force[k - self.n_coefficients]
                if k < self.regional_start
                else self.z[k] + self.regional_force[k - self.regional_start]
            )
            self.momentum[k] = cosine * p - sine * self.z[k]
            self.z[k] = cosine * self.z[k] + sine * p

    cdef Band _factor(self, Scales scales) noexcept nogil:
        return band_at(&scales.factor[0], self.n_dense, self.n_dense - 1)

    cdef double _forward(
        self, Scales scales, Point point, floating* coefficients, floating* log_field,
        floating* field,
    ) noexcept nogil:
        """From the high-frequency coefficients and the rest of z to the log likelihood."""
        cdef Py_ssize_t i, j, k, n_window = self.window.shape[0]
        cdef double* betas = &point.dense[0] + self.n_low
        cdef const double* covariate
        cdef double predictor, beta
        for k in range(self.n_dense):
            point.dense[k] = self.z[self.n_coefficients + k] + scales.dense_shift[k]
        for k in range(self.n_dense, point.dense.shape[0]):
            point.dense[k] = 0
        band_solve(self._factor(scales), &point.dense[0], 1, True)
        for k in range(self.n_low):
            coefficients[self.low_modes[k]] = <floating>point.dense[k]

        if floating is float:
            self.transform.synthesize_single(coefficients, log_field)
        else:
            self.transform.synthesize_double(coefficients, log_field)
        for k in range(self.node_betas.shape[0]):
            beta, covariate = betas[self.node_betas[k]], &self.node_design[k, 0]
            for j in range(n_window):
                log_field[j] += <floating>(beta * covariate[j])
        if self.link == IDENTITY:
            for j in range(n_window):
                field[j] = log_field[j]
        elif floating is float:
            simd_exp_single(n_window, log_field, field)
        else:
            simd_exp_double(n_window, log_field, field)
        for j in range(n_window if self.link == LOGIT else 0):
            field[j] /= 1 + field[j]

        for i in range(self.n_regions):
            point.field_risk[i] = _sparse_dot(
                self.region_start[i + 1] - self.region_start[i],
                &self.region_weights[self.region_start[i]],
                &self.region_nodes[self.region_start[i]],
                field,
            )
            predictor = point.field_risk[i]
            if self.link != IDENTITY:
                predictor = log(predictor if self.link == LOG else predictor / (1 - predictor))
            for k in range(self.design.shape[1]):
                predictor += self.design[i, k] * betas[k]
            if self.has_unstructured:
                point.unstructured[i] = (
                    scales.gain[i] * (scales.pseudo[i] - predictor)
                    + scales.spread[i] * self.z[self.regional_start + i]
                )
            point.predictor[i] = predictor + point.unstructured[i]
        return self.likelihood.evaluate(&point.predictor[0], scales.parameter, &point.score[0])

    cdef void _backward(self, Scales scales, Point point) noexcept nogil:
        """Gradients: of the log likelihood in `work`, of the log density for the rest of z."""
        cdef Py_ssize_t i, j, k, entry
        cdef double score, total
        cdef float ratio
        cdef double* beta_force = &self.dense_force[0] + self.n_low
        cdef float* back = &self.back[0]
        cdef const float* field = &self.window[0]
        cdef const int* nodes = &self.region_nodes[0]
        cdef const double* weights = &self.region_weights[0]
        memset(back, 0, self.back.shape[0] * sizeof(float))
        self.dense_force[:] = 0
        for i in range(self.n_regions):
            score = point.score[i]
            if self.has_unstructured:
                total = score - scales.unstructured_precision * point.unstructured[i]
                self.regional_force[i] = scales.spread[i] * total
                score -= scales.gain[i] * total
            for k in range(self.design.shape[1]):
                beta_force[k] += self.design[i, k] * score
            if self.link != IDENTITY:
                score /= point.field_risk[i] * (1 if self.link == LOG else 1 - point.field_risk[i])
            ratio = <float>score
            for entry in range(self.region_start[i], self.region_start[i + 1]):
                back[nodes[entry]] += ratio * <float>weights[entry]
        for j in range(self.back.shape[0] if self.link == LOG else 0):
            back[j] *= field[j]
        for j in range(self.back.shape[0] if self.link == LOGIT else 0):
            back[j] *= field[j] * (1 - field[j])
        for k in range(self.node_betas.shape[0]):
            total = 0
            for j in range(self.back.shape[0]):
                total += self.node_design[k, j] * back[j]
            beta_force[self.node_betas[k]] += total

        self.transform.analyze_single(back, &self.work[0])
        for k in range(self.n_low):
            self.dense_force[k] = self.work[self.low_modes[k]]
        for k in range(self.n_dense):
            self.dense_force[k] -= scales.dense_precision[k] * (point.dense[k] - self.dense_mean[k])
        band_solve(self._factor(scales), &self.dense_force[0], 1, False)


cdef inline double _sparse_dot(
    Py_ssize_t n, const double* weights, const int* nodes, const floating* values
) noexcept nogil:
    cdef Py_ssize_t k
    cdef double even = weights[n - 1] * values[nodes[n - 1]] if n % 2 else 0, odd = 0
    for k in range(0, n - 1, 2):
        even += weights[k] * values[nodes[k]]
        odd += weights[k + 1] * values[nodes[k + 1]]
    return even + odd
