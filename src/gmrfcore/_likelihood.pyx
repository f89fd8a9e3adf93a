"""The log likelihood of a vector of linear predictors, and its gradient."""

simd_bytes()


cdef class Likelihood:
    """Poisson counts. A row with no count and nothing expected contributes nothing."""

    def __init__(self, observed, expected):
        self.observed = observed
        self.expected = expected

    cdef double evaluate(self, const double* predictor, double* score) noexcept nogil:
        """Fill in the gradient, and return the log likelihood up to a constant."""
        cdef Py_ssize_t i
        cdef double total = 0, mean
        simd_exp_double(self.observed.shape[0], predictor, score)
        for i in range(self.observed.shape[0]):
            mean = self.expected[i] * score[i]
            total += self.observed[i] * predictor[i] - mean
            score[i] = self.observed[i] - mean
        return total
