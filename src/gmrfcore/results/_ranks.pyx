"""Normal scores of ranks, and a cheap stand-in for them, for the convergence diagnostics."""

from cython cimport floating
from libc.math cimport fabs


def normal_scores(
    const double[:, ::1] values, const Py_ssize_t[:, ::1] order, const double[::1] table,
    double[:, ::1] bulk, double[:, ::1] folded, double[::1] distances, Py_ssize_t[::1] nearest,
):
    """Score each row's ranks, and the ranks of its distances from its median.

    `order` sorts each row, of even length n. A run of ties at ranks a..b scores table[a + b].
    The last two arguments are workspace of length n.
    """
    cdef Py_ssize_t row, k, below, above, n = values.shape[1]
    cdef const double* x
    cdef const Py_ssize_t* rank
    cdef double median
    with nogil:
        for row in range(values.shape[0]):
            x, rank = &values[row, 0], &order[row, 0]
            for k in range(n):
                distances[k] = x[rank[k]]
            _score(n, &distances[0], rank, &table[0], &bulk[row, 0])

            # Merging outwards from the median sorts the distances.
            below, above = n // 2 - 1, n // 2
            median = (x[rank[below]] + x[rank[above]]) / 2
            for k in range(n):
                if above == n or below >= 0 and median - x[rank[below]] < x[rank[above]] - median:
                    nearest[k], distances[k] = rank[below], median - x[rank[below]]
                    below -= 1
                else:
                    nearest[k], distances[k] = rank[above], x[rank[above]] - median
                    above += 1
            _score(n, &distances[0], &nearest[0], &table[0], &folded[row, 0])


cdef void _score(
    Py_ssize_t n, const double* ordered, const Py_ssize_t* place, const double* table,
    double* scores,
) noexcept nogil:
    cdef Py_ssize_t first = 0, last, k
    while first < n:
        last = first
        while last + 1 < n and ordered[last + 1] == ordered[first]:
            last += 1
        for k in range(first, last + 1):
            scores[place[k]] = table[first + last]
        first = last + 1


def clipped_moments(
    const floating[:, ::1] draws, const double[::1] centre, const double[::1] scale,
    double[:, ::1] sums,
):
    """Add up y, y^2, |y| and y times the y before, for y the standardised draws clipped to 2.5.

    Draws are in rows. The fifth row of `sums` is workspace.
    """
    cdef Py_ssize_t draw, k
    cdef double y
    cdef (double*) total = &sums[0, 0], squares = &sums[1, 0], sizes = &sums[2, 0]
    cdef (double*) lagged = &sums[3, 0], last = &sums[4, 0]
    with nogil:
        for draw in range(draws.shape[0]):
            # Two loops, since compilers give up on vectors where so many arrays may overlap.
            for k in range(draws.shape[1]):
                y = min(max((draws[draw, k] - centre[k]) * scale[k], -2.5), 2.5)
                lagged[k] += y * last[k]
                last[k] = y
            for k in range(draws.shape[1]):
                y = last[k]
                total[k] += y
                squares[k] += y * y
                sizes[k] += fabs(y)
