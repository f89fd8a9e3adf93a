"""Takahashi's recursions: the inverse of L L^T on the pattern of L, from the last panel back."""

import numpy as np

from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dsymm, dtrmm
from scipy.linalg.cython_lapack cimport dlauum, dtrtri

from gmrfcore.linalg._sparse cimport PADDING, Panel, Structure, column_start, reach


cdef extern from "simd/panel.h" nogil:
    int simd_bytes()
    void simd_panel_times(const double*, Py_ssize_t, int, const double*, double*)

simd_bytes()


def invert(Structure structure, const double[::1] values):
    """Return the inverse in the layout of the values, and its diagonal."""
    cdef double[::1] inverse = np.empty(structure.size), diagonal = np.empty(structure.n)
    cdef double[::1] work = np.zeros(invert_work(structure))
    with nogil:
        invert_panels(structure, &values[0], &inverse[0], &work[0])
        structure.diagonal(&inverse[0], &diagonal[0])
    return np.asarray(inverse), np.asarray(diagonal)


cdef Py_ssize_t invert_work(Structure structure) noexcept nogil:
    cdef Py_ssize_t side = structure.tallest + PADDING
    return side * side


cdef void invert_panels(
    Structure structure, const double* values, double* inverse, double* work
) noexcept nogil:
    cdef Panel* panel
    cdef int k
    for k in range(structure.n_panels - 1, -1, -1):
        panel = structure.panels + k
        # `work` is the inverse on the panel's rows; its lower right block is known.
        _gather(structure, panel, inverse, work + panel.width * (panel.height + <Py_ssize_t>1))
        if _inverts_wide(panel):
            _invert_wide(panel, values + panel.start, work, inverse + panel.start)
        else:
            _invert_narrow(panel, values + panel.start, work, inverse + panel.start)


cdef void _gather(
    Structure structure, const Panel* panel, const double* inverse, double* known
) noexcept nogil:
    cdef Py_ssize_t lead = panel.height
    cdef int a, b, n, left = panel.height - panel.width
    cdef const int* rows = panel.rows + panel.width
    cdef const int* places = panel.links
    cdef const double* column
    cdef Panel* target
    for a in range(left if panel.flat else 0):
        for b in range(a + 1):
            known[b * lead + a] = inverse[places[b]]
            known[a * lead + b] = known[b * lead + a]
        places += a + 1
    while left and not panel.flat:
        target = structure.panels + structure.owner[rows[0]]
        n = reach(rows, left, target)
        for b in range(n):
            column = inverse + column_start(target, rows[b])
            for a in range(b, left):
                known[b * lead + a] = column[places[a]]
            for a in range(b, left if not _inverts_wide(panel) else b):
                known[a * lead + b] = known[b * lead + a]
        places += left
        rows += n
        known += n * (lead + 1)
        left -= n


cdef inline bint _inverts_wide(const Panel* panel) noexcept nogil:
    return panel.width > 3 and panel.height > 96


cdef void _invert_narrow(
    const Panel* panel, const double* block, double* square, double* result
) noexcept nogil:
    """S[below, j] = -S[below, below] L[below, j] / L[j, j], column by column."""
    cdef Py_ssize_t lead = panel.height
    cdef int i, j, below
    cdef double* product = square + lead * (lead + 1)
    cdef const double* column
    cdef double scale, total, value
    for j in range(panel.width - 1, -1, -1):
        column, below = block + j * (lead + 1), panel.height - j - 1
        simd_panel_times(square + (j + 1) * (lead + 1), lead, below, column + 1, product)
        scale, total = 1 / column[0], 1
        for i in range(below):
            total += product[i] * column[1 + i]
            value = -scale * product[i]
            result[j * (lead + 1) + 1 + i] = value
            if j:
                square[j * (lead + 1) + 1 + i] = value
                square[(j + 1 + i) * lead + j] = value
        result[j * (lead + 1)] = scale * scale * total
        square[j * (lead + 1)] = scale * scale * total


cdef void _invert_wide(
    const Panel* panel, const double* block, double* square, double* result
) noexcept nogil:
    """With U = L[below] L[own]^-1: S[below] = -S[below, below] U, S[own] = Q^-1 - U^T S[below]."""
    cdef int info, width = panel.width, lead = panel.height, below = lead - width
    cdef double one = 1, minus = -1, zero = 0
    cdef double* known = square + <Py_ssize_t>width * (lead + 1)
    cdef double* solved = square + width
    memcpy(result, block, <Py_ssize_t>lead * width * sizeof(double))
    memcpy(square, block, <Py_ssize_t>lead * width * sizeof(double))
    dtrtri("L", "N", &width, result, &lead, &info)
    dtrmm("R", "L", "N", "N", &below, &width, &one, result, &lead, solved, &lead)
    dlauum("L", &width, result, &lead, &info)
    if below:
        dsymm(
            "L", "L", &below, &width, &minus, known, &lead, solved, &lead, &zero, result + width,
            &lead,
        )
        dgemm(
            "T", "N", &width, &width, &below, &minus, solved, &lead, result + width, &lead, &one,
            result, &lead,
        )
