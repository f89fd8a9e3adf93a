from libc.stdint cimport int64_t

from gmrfcore.areal._design cimport Design
from gmrfcore.areal._terms cimport Terms
from gmrfcore.model._likelihood cimport Likelihood
from gmrfcore.linalg._sparse cimport Structure


# What follows from theta.
cdef struct Map:
    double* theta
    double* coefficients  # of the terms
    double* factor
    double* shift
    double* normals  # orthonormal rows that span what `project` drops
    double* pseudo
    double* curvature
    double* gain
    double* spread
    const double* anchor  # see _modal.pyx
    Map* modes  # these two are for _turned.pyx
    double* turn
    double constant


# What follows from theta and z.
cdef struct Point:
    double* x
    double* noise
    double* predictor
    double* residual  # the gradient of the remainder
    Point* modes
    double remainder


cdef class Entries:
    cdef const int[::1] terms, rows, columns
    cdef const int64_t[::1] targets
    cdef const double[::1] values
    cdef const Py_ssize_t[::1] runs  # of entries with one term

    cdef void add_to(self, const double* coefficients, double* factor) noexcept nogil
    cdef double add_form(
        self, double total, const double* coefficients, const double* x
    ) noexcept nogil


cdef class Constraints:
    cdef Structure structure
    cdef const double[:, ::1] rows
    cdef Entries pins
    cdef double[::1] work

    cdef double orthonormalize(self, Map* map, double total) noexcept nogil
    cdef void project(self, const Map* map, double* x) noexcept nogil


cdef class Placer:
    cdef Structure structure
    cdef Design design
    cdef Constraints constraints
    cdef Likelihood likelihood
    cdef int n, n_rows, size, parameters
    cdef bint has_noise
    cdef double level
    cdef double[::1] work, shifted, pulls
    cdef double[::1] offset  # by row, from the one-sided coefficients; or None
    cdef list arrays

    cdef Point new_point(self) except *
    cdef void place(self, const Map* map, const double* z, Point* point) noexcept nogil
    cdef void expand(
        self, const Map* map, const double* z, const double* offset, Point* point
    ) noexcept nogil
    cdef double less_stand_in(self, const Map* map, Point* point) noexcept nogil
    cdef double log_likelihood(self, const Map* map, Point* point) noexcept nogil
    cdef void pull_back(self, const Map* map, Point* point, double* force) noexcept nogil


cdef class Factorizer:
    cdef Structure structure
    cdef Terms terms
    cdef Design design
    cdef Entries prior
    cdef Constraints constraints
    cdef Likelihood likelihood
    cdef bint has_noise, has_parameter
    cdef double level
    cdef const double[::1] prior_pull, mean, sd
    cdef const int[::1] loose
    cdef double[::1] work, weights, pulls, mode, pivots, centre
    cdef public int n_searches
    cdef public const double[:, :, ::1] drift
    cdef double[::1] usual, widths
    cdef list arrays

    cdef Map new_map(self) except *
    cdef void linearize(self, Map* map, const double* mean, const double* sd) noexcept nogil
    cdef bint factorize(self, Map* map) noexcept nogil
    cdef void _drift(self, const double* theta) noexcept nogil
    cdef bint _solve(self, Map* map, double total) noexcept nogil
    cdef double widening(self, const double* theta) noexcept nogil
    cdef void _follow_mode(self, Map* map) noexcept nogil
    cdef double _sum_out_noise(self, Map* map, double total) noexcept nogil
    cdef double _least_squares(self, Map* map) noexcept nogil


cdef double factor(
    Structure structure, double* values, double* entries, double* work, double* total
) noexcept nogil
