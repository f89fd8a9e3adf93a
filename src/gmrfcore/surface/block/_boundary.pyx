"""Gibbs updates of single nodes under a 5x5 stencil."""

from libc.math cimport sqrt
from numpy.random cimport bitgen_t

from gmrfcore._support.random cimport bits_of, random_standard_normal


def update_nodes(
    double[::1] field, const double[::1] stencil, double mean, const int[::1] sites,
    const int[:, ::1] neighbours, rng,
):
    """At the mirror a node is among its own neighbours more than once."""
    cdef bitgen_t* bits = bits_of(rng)
    cdef Py_ssize_t k, offset
    cdef double own, pull, part
    cdef int site, other, row
    with nogil:
        for k in range(sites.shape[0]):
            site, own, pull = sites[k], 0, 0
            for row in range(4, -1, -1):  # short sums, which overlap
                part = 0
                for offset in range(5 * row, 5 * row + 5):
                    other = neighbours[k, offset]
                    part += stencil[offset] * (field[other] - mean)
                    if other == site:
                        own += stencil[offset]
                pull += part
            field[site] += (random_standard_normal(bits) * sqrt(own) - pull) / own
