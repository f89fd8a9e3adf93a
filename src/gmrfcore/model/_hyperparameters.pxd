cdef enum Coding:  # see hyperparameters.Coding
    LOG, LOGIT, LOG_TIME, LINEAR


cdef struct Prior:  # see priors.LogTerms
    double constant, square, centre, linear, log, inverse, inverse_root, log_complement


cdef struct Row:
    Coding coding
    Prior prior
    double low, high, floor, power


cdef class Table:
    cdef Row* rows
    cdef int n

    cdef double log_prior(self, int k, double coordinate, double* slope) noexcept nogil
    cdef double bounded_log_prior(self, int k, double coordinate) noexcept nogil
