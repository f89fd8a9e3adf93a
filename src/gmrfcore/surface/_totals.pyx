"""The running moments of the risk surface."""


cdef class Totals:
    """Adds to the arrays of a results.totals.SurfaceTotals. `flush` brings its count up."""

    def __init__(self, owner):
        self.owner, self.count = owner, owner.count
        self.mean, self.squares, self.above_one = owner.mean, owner.squares, owner.above_one

    def add_risks(self, const double[::1] risk):
        self.add(&risk[0])
        self.flush()

    def flush(self):
        self.owner.count = self.count

    cdef void add(self, const double* risk) noexcept nogil:
        cdef double* mean = &self.mean[0]
        cdef double* squares = &self.squares[0]
        cdef double* above_one = &self.above_one[0]
        cdef Py_ssize_t j
        cdef double change, share = 1.0 / (self.count + 1)
        self.count += 1
        for j in range(self.mean.shape[0]):
            change = risk[j] - mean[j]  # Welford's update
            mean[j] += change * share
            squares[j] += change * change * (1 - share)
            above_one[j] += 1.0 if risk[j] > 1 else 0.0
