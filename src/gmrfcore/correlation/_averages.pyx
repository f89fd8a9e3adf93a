"""Covariances between weighted sums of a field on a lattice whose boundary is a mirror."""

from libc.stdlib cimport abs


def covariances(
    const double[:, ::1] table, const int[::1] starts, const int[:, ::1] cells,
    const double[::1] weights, const int[:, ::1] pairs, double[::1] result,
):
    """Of the pairs of sums in the columns of `pairs`.

    A sum's weights, and its nodes' rows and columns in `cells`, run from its start to the next.
    `table` is the covariance by offset on the torus of the lattice and its three mirror images.
    """
    cdef const int[::1] rows = cells[0], columns = cells[1], first = pairs[0], second = pairs[1]
    cdef Py_ssize_t pair, a, b
    cdef int across, mirrored
    cdef const double* near
    cdef const double* far
    cdef double total, inner
    with nogil:
        for pair in range(first.shape[0]):
            total = 0
            for a in range(starts[first[pair]], starts[first[pair] + 1]):
                inner = 0
                for b in range(starts[second[pair]], starts[second[pair] + 1]):
                    near, far = &table[abs(rows[a] - rows[b]), 0], &table[rows[a] + rows[b] + 1, 0]
                    across, mirrored = abs(columns[a] - columns[b]), columns[a] + columns[b] + 1
                    inner += weights[b] * (
                        (near[across] + near[mirrored]) + (far[across] + far[mirrored])
                    )
                total += weights[a] * inner
            result[pair] = total
