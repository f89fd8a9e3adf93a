"""Band Cholesky, its solves, and the ordering that makes a band narrow."""

import numpy as np

from libc.limits cimport INT_MAX
from libc.math cimport isfinite, log
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport ddot, dgemm, dsymm, dsymv, dtrmm
from scipy.linalg.cython_lapack cimport dlauum, dpbtrf, dtrtri

from gmrfcore._support.blocks cimport (
    on_cache_line, simd_block_factor, simd_block_subtract, simd_bytes,
)


cdef extern from "simd/band.h" nogil:
    Py_ssize_t simd_band_factor(double*, Py_ssize_t, Py_ssize_t, Py_ssize_t)
    void simd_band_forward(const double*, Py_ssize_t, Py_ssize_t, Py_ssize_t, double*)
    void simd_band_backward(const double*, Py_ssize_t, Py_ssize_t, Py_ssize_t, double*)
    void simd_band_forward_many(
        const double*, Py_ssize_t, Py_ssize_t, Py_ssize_t, double*, Py_ssize_t
    )
    void simd_band_backward_many(
        const double*, Py_ssize_t, Py_ssize_t, Py_ssize_t, double*, Py_ssize_t
    )

cdef enum:
    INVERSE_BLOCK = 24

VECTOR_BYTES = simd_bytes()

WIDEST_NARROW_BAND = WIDEST_NARROW


def layout(Py_ssize_t n, Py_ssize_t bandwidth):
    """Return the stride and the length of the storage of a band matrix."""
    cdef Band band = band_at(NULL, n, bandwidth)
    return band.stride, band_size(band)


def factor(double[::1] values, Py_ssize_t n, Py_ssize_t bandwidth):
    """Factorise in place. Return 0, or one plus the column whose pivot is not positive."""
    cdef Py_ssize_t status
    with nogil:
        status = band_factor(band_at(&values[0], n, bandwidth))
    return status


cdef Py_ssize_t band_factor(Band band) noexcept nogil:
    cdef Py_ssize_t k
    cdef int n = <int>band.n, bandwidth = <int>band.bandwidth, lead = <int>band.stride + 1, info
    for k in range(band.n, padded(band.n)):
        band.values[k * band.stride + k] = 1
    if band.bandwidth <= (WIDEST_NARROW if simd_bytes() > 16 else 64):
        return simd_band_factor(band.values, padded(band.n), band.bandwidth, band.stride)
    cdef double* work = NULL
    if simd_bytes() > 16:
        work = <double*>malloc((band.bandwidth + 4 * BLOCK) * (BLOCK + 1) * sizeof(double))
    if work != NULL:
        k = _factor_in_blocks(band, on_cache_line(work))
        free(work)
        return k
    dpbtrf("L", &n, &bandwidth, band.values, &lead, &info)
    for k in range(info - 1 if info else n):  # some LAPACKs let NaN through
        if not isfinite(band.values[k * band.stride + k]):
            return k + 1
    return info


cdef Py_ssize_t _factor_in_blocks(Band band, double* work) noexcept nogil:
    """Right-looking. A block's rows beyond the band are zeros of the padding."""
    cdef int* places = <int*>(work + (band.bandwidth + 3 * BLOCK) * BLOCK)
    cdef Py_ssize_t step, first
    cdef int k, width, below, failed
    cdef double* block
    for k in range(band.bandwidth):
        places[k] = k
    for step in range((band.n + BLOCK - 1) // BLOCK):
        first = step * BLOCK
        block, width = band.values + first * (band.stride + 1), <int>min(BLOCK, band.n - first)
        below = <int>min(band.bandwidth, band.n - first - width)
        failed = simd_block_factor(block, band.stride, width + below, width, work)
        if failed:
            return first + failed
        simd_block_subtract(
            block + width, band.stride, below, below, width, block + width * (band.stride + 1),
            band.stride, places, work,
        )
    return 0


def solve(
    const double[::1] values, Py_ssize_t n, Py_ssize_t bandwidth, double[:, ::1] x, bint transpose
):
    """Overwrite x with L^-1 x or L^-T x. It has padded rows, and 1 or a multiple of 8 columns."""
    with nogil:
        band_solve(band_at(<double*>&values[0], n, bandwidth), &x[0, 0], x.shape[1], transpose)


cdef void band_solve(Band band, double* x, Py_ssize_t width, bint transpose) noexcept nogil:
    cdef Py_ssize_t n = padded(band.n)
    if width == 1 and transpose:
        simd_band_backward(band.values, n, band.bandwidth, band.stride, x)
    elif width == 1:
        simd_band_forward(band.values, n, band.bandwidth, band.stride, x)
    elif transpose:
        simd_band_backward_many(band.values, n, band.bandwidth, band.stride, x, width)
    else:
        simd_band_forward_many(band.values, n, band.bandwidth, band.stride, x, width)


def logdet(const double[::1] values, Py_ssize_t n, Py_ssize_t bandwidth):
    """Return the log determinant of L L^T."""
    cdef double total
    with nogil:
        total = band_logdet(band_at(<double*>&values[0], n, bandwidth))
    return total


cdef double band_logdet(Band band) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(band.n):
        total += log(band.values[k * band.stride + k])
    return 2 * total


def invert(const double[::1] values, Py_ssize_t n, Py_ssize_t bandwidth, double[::1] inverse):
    """Fill the band of (L L^T)^-1, in the layout of L, by Takahashi's recursions."""
    cdef Band band = band_at(<double*>&values[0], n, bandwidth)
    cdef double[::1] work = np.zeros(band_invert_work(band))
    with nogil:
        band_invert(band, &inverse[0], &work[0])


cdef Py_ssize_t band_invert_work(Band band) noexcept nogil:
    return 2 * INVERSE_BLOCK * (band.bandwidth + INVERSE_BLOCK)


cdef void band_invert(Band band, double* inverse, double* work) noexcept nogil:
    """`inverse` and `work` start as zeros."""
    cdef int lead = <int>band.stride, one = 1, below
    cdef Py_ssize_t k
    cdef double scale, zero = 0
    cdef double* column
    cdef double* result
    if band.bandwidth >= 2 * INVERSE_BLOCK:
        _invert_in_blocks(band, inverse, work)
        return
    for k in range(band.n - 1, -1, -1):
        column, result = band.values + k * lead + k, inverse + k * lead + k
        below = <int>min(band.bandwidth, band.n - 1 - k)
        scale = -1 / column[0]
        # S[below, k] = -S[below, below] L[below, k] / L[k, k]
        dsymv(
            "L", &below, &scale, result + lead + 1, &lead, column + 1, &one, &zero, result + 1, &one
        )
        result[0] = scale * (scale + ddot(&below, column + 1, &one, result + 1, &one))


cdef void _invert_in_blocks(Band band, double* inverse, double* block) noexcept nogil:
    """With U = L[below] L[own]^-1: S[below] = -S[below, below] U, S[own] = Q^-1 - U^T S[below]."""
    cdef int j, count, width, below, info, lead = <int>band.bandwidth + INVERSE_BLOCK
    cdef int stride = <int>band.stride
    cdef double* result = block + INVERSE_BLOCK * lead
    cdef double one = 1, minus = -1, zero = 0
    cdef Py_ssize_t k, first, corner
    for k in range((band.n - 1) // INVERSE_BLOCK, -1, -1):
        first = k * INVERSE_BLOCK
        width, corner = <int>min(INVERSE_BLOCK, band.n - first), first * (stride + 1)
        below = <int>min(band.bandwidth, band.n - first - width)
        memset(block, 0, INVERSE_BLOCK * lead * sizeof(double))
        for j in range(width):
            count = <int>min(band.bandwidth + 1, width + below - j) * sizeof(double)
            memcpy(block + j * (lead + 1), band.values + corner + j * (stride + 1), count)
        dtrtri("L", "N", &width, block, &lead, &info)
        dtrmm("R", "L", "N", "N", &below, &width, &one, block, &lead, block + width, &lead)
        dlauum("L", &width, block, &lead, &info)
        for j in range(width):
            memcpy(result + j * lead, block + j * lead, width * sizeof(double))
        dsymm(
            "L", "L", &below, &width, &minus, inverse + corner + width * (stride + 1), &stride,
            block + width, &lead, &zero, result + width, &lead,
        )
        dgemm(
            "T", "N", &width, &width, &below, &minus, block + width, &lead, result + width,
            &lead, &one, result, &lead,
        )
        for j in range(width):
            count = <int>min(band.bandwidth + 1, width + below - j) * sizeof(double)
            memcpy(inverse + corner + j * (stride + 1), result + j * (lead + 1), count)


def reverse_cuthill_mckee(
    const int[::1] indptr, const int[::1] indices, int[::1] order, int[::1] work
):
    """Order the nodes of a symmetric pattern for a narrow band. `work` holds 3 n integers."""
    with nogil:
        order_nodes(<int>order.shape[0], &indptr[0], &indices[0], &order[0], &work[0])


cdef void order_nodes(
    int n, const int* indptr, const int* indices, int* order, int* work
) noexcept nogil:
    cdef int* position = work
    cdef int* trial = work + n
    cdef int* starts = work + 2 * <Py_ssize_t>n
    cdef int node, k, size, best, width, n_starts, start, done = 0, widest = 0, given = 0
    memset(position, -1, n * sizeof(int))
    for node in range(n):
        if position[node] >= 0:
            continue
        # Twice to the far end of the component; then try starts spread over that sweep.
        best = _cuthill_mckee(indptr, indices, node, INT_MAX, position, order + done, &size)
        memcpy(starts, order + done, size * sizeof(int))
        n_starts = min(size, 128 if size < 20000 else 8)
        for k in range(-2, n_starts):
            start = starts[size - 1] if k < 0 else starts[<Py_ssize_t>k * size // n_starts]
            _forget(order + done, size, position)
            width = _cuthill_mckee(
                indptr, indices, start, INT_MAX if k < 0 else best, position, trial, NULL
            )
            if k < 0:
                memcpy(starts, trial, size * sizeof(int))
            if width < best:
                best = width
                memcpy(order + done, trial, size * sizeof(int))
        for k in range(size):
            position[order[done + k]] = k
        done += size
        widest = max(widest, best)

    for node in range(n):
        for k in range(indptr[node], indptr[node + 1]):
            given = max(given, node - indices[k])
    memcpy(trial, order, n * sizeof(int))
    for k in range(n):
        order[k] = k if given <= widest else trial[n - 1 - k]


cdef inline void _forget(const int* nodes, int size, int* position) noexcept nogil:
    cdef int k
    for k in range(size):
        position[nodes[k]] = -1


cdef int _cuthill_mckee(
    const int* indptr, const int* indices, int start, int give_up, int* position, int* queue,
    int* size,
) noexcept nogil:
    """Number a component breadth first, low degrees first, and return its bandwidth."""
    cdef int head = 0, tail = 1, width = 0, first, entry, node, slot, degree
    queue[0] = start
    position[start] = 0
    while head < tail and width < give_up:
        first = tail
        for entry in range(indptr[queue[head]], indptr[queue[head] + 1]):
            node = indices[entry]
            if position[node] >= 0:
                continue
            position[node] = tail
            degree = indptr[node + 1] - indptr[node]
            # An insertion sort of bounded reach, so that a hub does not cost its degree squared.
            slot = tail
            while (
                slot > max(first, tail - 32)
                and indptr[queue[slot - 1] + 1] - indptr[queue[slot - 1]] > degree
            ):
                queue[slot] = queue[slot - 1]
                slot -= 1
            queue[slot] = node
            tail += 1
        width = max(width, tail - 1 - head)
        head += 1
    if size != NULL:
        size[0] = tail
    return width
