"""The product of draws with a sparse matrix, which SciPy would copy and transpose them for."""

from cython cimport floating


def add_product(const floating[:, :] draws, matrix, double[:, ::1] out):
    """out += draws @ matrix.T, for a CSR matrix."""
    cdef const int[::1] starts = matrix.indptr, columns = matrix.indices
    cdef const double[::1] entries = matrix.data
    cdef Py_ssize_t draw, row, k, n = out.shape[1]
    cdef bint has_one_each = (matrix.indptr[1:] - matrix.indptr[:n] == 1).all()
    cdef double total
    with nogil:
        for draw in range(out.shape[0]):
            for row in range(n * has_one_each):
                out[draw, row] += entries[row] * draws[draw, columns[row]]
            for row in range(0 if has_one_each else n):
                total = out[draw, row]
                for k in range(starts[row], starts[row + 1]):
                    total += entries[k] * draws[draw, columns[k]]
                out[draw, row] = total
