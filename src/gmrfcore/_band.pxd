# The lower triangle of a band matrix, or its Cholesky factor. Entry (i, k) is
# values[k * stride + i]: LAPACK's band storage with a leading dimension of stride + 1, padded
# with zeros so that vector loads stay aligned and never reach another column.
# Right-hand sides have padded(n) rows, zero past n.
cdef struct Band:
    double* values
    Py_ssize_t n
    Py_ssize_t bandwidth
    Py_ssize_t stride


# Past this bandwidth the active columns leave the cache, so they are worked in blocks.
cdef enum:
    WIDEST_NARROW = 256
    BLOCK = 48


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    return (n + 7) // 8 * 8


cdef inline Band band_at(double* values, Py_ssize_t n, Py_ssize_t bandwidth) noexcept nogil:
    cdef Band band
    band.values = values
    band.n = n
    band.bandwidth = bandwidth
    band.stride = padded(bandwidth) + 8
    if bandwidth > WIDEST_NARROW:  # room for a block's corner, and for rubbish above the diagonal
        band.stride += BLOCK + 8
    if band.stride % 32 == 0:  # such strides crowd a few cache sets
        band.stride += 8
    return band


cdef inline Py_ssize_t band_size(Band band) noexcept nogil:
    return padded(band.n) * (band.stride + 1)


cdef Py_ssize_t band_factor(Band band) noexcept nogil
cdef void band_solve(Band band, double* x, Py_ssize_t width, bint transpose) noexcept nogil
cdef double band_logdet(Band band) noexcept nogil
cdef Py_ssize_t band_invert_work(Band band) noexcept nogil
cdef void band_invert(Band band, double* inverse, double* work) noexcept nogil
cdef void order_nodes(
    int n, const int* indptr, const int* indices, int* order, int* work
) noexcept nogil
