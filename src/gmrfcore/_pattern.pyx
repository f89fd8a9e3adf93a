"""Move a matrix's entries onto a fixed symmetric pattern, and check them on the way."""

from libc.math cimport fabs, isfinite, sqrt


def locate(
    const int[::1] indptr, const int[::1] indices, const int[::1] rows, const int[::1] columns,
    int[::1] slots,
):
    """Find each (row, column) in a sorted pattern. Entries that it lacks get the slot -1."""
    cdef Py_ssize_t entry, low, high, middle
    with nogil:
        for entry in range(slots.shape[0]):
            low, high = indptr[rows[entry]], indptr[rows[entry] + 1]
            slots[entry] = -1
            while low < high:
                middle = (low + high) // 2
                if indices[middle] == columns[entry]:
                    slots[entry] = <int>middle
                    break
                if indices[middle] < columns[entry]:
                    low = middle + 1
                else:
                    high = middle


def gather(const int[::1] slots, const double[::1] data, double[::1] values):
    """Add data into values. Return the first non-zero entry that has no slot, or -1."""
    cdef Py_ssize_t entry, stray = -1
    with nogil:
        for entry in range(slots.shape[0]):
            if slots[entry] >= 0:
                values[slots[entry]] += data[entry]
            elif data[entry] != 0:
                stray = entry
                break
    return stray


def symmetrize(
    const int[::1] indices, const int[::1] mirror, const int[::1] diagonal, double[::1] values,
    double tolerance,
):
    """Average away rounding. Return the first entry that is asymmetric or not finite, or -1."""
    cdef Py_ssize_t entry, bad = -1
    cdef double value, other, scale
    with nogil:
        for entry in range(values.shape[0]):
            value, other = values[entry], values[mirror[entry]]
            if value - other == 0:  # false for NaN and infinity
                continue
            scale = sqrt(fabs(values[diagonal[indices[entry]]]))
            scale *= sqrt(fabs(values[diagonal[indices[mirror[entry]]]]))
            scale = max(scale, fabs(value))
            if not (isfinite(value - other) and fabs(value - other) <= tolerance * scale):
                bad = entry
                break
            value += (other - value) / 2
            values[entry] = value
            values[mirror[entry]] = value
    return bad


def weakest_pivot(const double[::1] pivots, const double[::1] values, const int[::1] diagonal):
    """Return the least ratio of a squared pivot of L to the matrix's own diagonal entry."""
    cdef Py_ssize_t k
    cdef double least = 1
    with nogil:
        for k in range(pivots.shape[0]):
            if pivots[k] * pivots[k] < least * values[diagonal[k]]:
                least = pivots[k] * pivots[k] / values[diagonal[k]]
    return least


def quadratic_forms(
    const int[::1] indptr, const int[::1] indices, const int[::1] diagonal,
    const double[::1] values, const double[:, ::1] x, double[::1] forms,
):
    """x^T Q x for each row of x, from the lower triangle."""
    cdef Py_ssize_t draw, row, entry
    cdef const double* point
    cdef double total, inner
    with nogil:
        for draw in range(x.shape[0]):
            point, total = &x[draw, 0], 0
            for row in range(x.shape[1]):
                inner = 0.5 * values[diagonal[row]] * point[row]
                for entry in range(indptr[row], diagonal[row]):
                    inner += values[entry] * point[indices[entry]]
                total += inner * point[row]
            forms[draw] = 2 * total
