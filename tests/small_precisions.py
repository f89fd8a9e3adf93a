"""A small precision matrix, and what dense algebra gives for it."""

import numpy as np
from scipy import sparse, stats

import gmrfcore as gm

GRAPH = gm.Graph.from_edges([(0, 4), (4, 2), (2, 0), (2, 5), (5, 1), (1, 6)], ids=range(7))
Q = gm.precisions.leroux(GRAPH, 0.7)
ROWS, COLUMNS = sparse.coo_array(Q).coords
N = 7

_rng = np.random.default_rng(26)
VALUES = Q.data + 0.03 * _rng.normal(size=Q.nnz)  # not symmetric, on purpose
SIDES, POINTS = _rng.normal(size=(N, 3)), _rng.normal(size=(2, N))
WEIGHTS = _rng.normal(size=(N, 3))


def dense(values):
    matrix = np.zeros((N, N))
    matrix[ROWS, COLUMNS] = values
    return (matrix + matrix.T) / 2


class Dense:
    """The twin of a Precision."""

    def logdet(self, values):
        return np.linalg.slogdet(dense(values))[1]

    def solve(self, values, b):
        return np.linalg.solve(dense(values), b)

    def logpdf(self, values, x):
        return stats.multivariate_normal(cov=np.linalg.inv(dense(values))).logpdf(x)


def everything(precision, values, b, x):
    """A number that depends on each method, through all of its arguments."""
    solved = (precision.solve(values, b) ** 2 * WEIGHTS).sum()
    return 0.3 * precision.logdet(values) + solved + precision.logpdf(values, x).sum()


def differences(function, at, step=1e-5):
    """Central differences in each single entry, whose axes come last."""
    changes = step * np.eye(at.size).reshape(-1, *at.shape)
    slopes = np.array([function(at + d) - function(at - d) for d in changes]) / (2 * step)
    return np.moveaxis(slopes, 0, -1).reshape(slopes.shape[1:] + at.shape)


def gradients_of_everything():
    return [
        differences(lambda values: everything(Dense(), values, SIDES, POINTS), VALUES),
        differences(lambda b: everything(Dense(), VALUES, b, POINTS), SIDES),
        differences(lambda x: everything(Dense(), VALUES, SIDES, x), POINTS),
    ]


def bad_values():
    """Indefinite, singular, zero, and not finite on and off the diagonal."""
    spoilt = [
        np.where(np.arange(Q.nnz) == entry, value, Q.data)
        for entry in (0, 1)
        for value in (np.nan, np.inf, -np.inf)
    ]
    singular = gm.precisions.leroux(GRAPH, 1).data + ((ROWS == 3) & (COLUMNS == 3))
    return np.array([-Q.data, 0.3 * singular, 0 * Q.data, *spoilt])
