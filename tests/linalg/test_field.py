"""`GMRF` against dense algebra on the covariance matrix."""

import pickle
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
from backends import every_backend
from scipy import linalg, sparse, stats

import gmrfcore as gm
from gmrfcore import precisions

PATH = gm.Graph.from_edges([(0, 1), (1, 2)])


@dataclass
class Dense:
    mean: np.ndarray
    covariance: np.ndarray

    def constrain(self, A, b, noise):
        gain = self.covariance @ A.T @ np.linalg.pinv(A @ self.covariance @ A.T + noise, 1e-11)
        covariance = self.covariance - gain @ A @ self.covariance
        return Dense(self.mean + gain @ (b - A @ self.mean), (covariance + covariance.T) / 2)

    def condition(self, index, values):
        given = self.constrain(np.eye(len(self.mean))[index], values, 0)
        free = np.setdiff1d(np.arange(len(self.mean)), index)
        return Dense(given.mean[free], given.covariance[np.ix_(free, free)])


def assert_same(field, dense, rng):
    np.testing.assert_allclose(field.mean, dense.mean, atol=1e-6)
    np.testing.assert_allclose(field.variance(), np.diag(dense.covariance), atol=1e-6)
    variances, axes = np.linalg.eigh(dense.covariance)
    varies = variances > 1e-7
    draws = field.sample(2000, rng)
    scores = (draws - dense.mean) @ axes
    np.testing.assert_allclose(scores[:, ~varies], 0, atol=1e-6)
    white = scores[:, varies] / np.sqrt(variances[varies])
    assert np.abs(white.T @ white / 2000 - np.eye(varies.sum())).max() < 0.16
    density = stats.norm(0, np.sqrt(variances[varies])).logpdf(scores[:5, varies]).sum(axis=1)
    np.testing.assert_allclose(field.logpdf(draws[:5]), density, atol=1e-4)
    if not varies.all():
        assert field.logpdf(draws[0] + 0.01 * axes[:, 0]) == -np.inf


def random_field(kind, backend, rng):
    n = 45
    links = np.triu(rng.random((n, n)) < 0.04, 1) * rng.uniform(0.5, 2, (n, n))
    graph = gm.Graph.from_adjacency(links + links.T)
    if kind == "proper":
        Q, b = precisions.leroux(graph, 0.8), rng.normal(size=n)
        covariance = np.linalg.inv(Q.toarray())
        return gm.GMRF.from_canonical(b, Q, backend=backend), Dense(covariance @ b, covariance)
    if kind == "graph":
        Q = graph.laplacian().toarray() + np.diag(graph.adjacency.sum(axis=1) == 0)
        field = gm.GMRF.intrinsic(graph, 2.5, backend=backend)
    else:
        Q = precisions.kronecker(precisions.random_walk(9, 2), precisions.ar1(5, 0.4)).toarray()
        field = gm.GMRF.intrinsic(Q, 2.5, null_space=3 * linalg.null_space(Q), backend=backend)
    return field, Dense(np.zeros(n), np.linalg.pinv(2.5 * Q, 1e-11, hermitian=True))


@every_backend
@pytest.mark.parametrize("kind", ["proper", "graph", "null space"])
@pytest.mark.parametrize("seed", range(6))
def test_operations_in_any_order(backend, kind, seed):
    rng = np.random.default_rng(seed)
    field, dense = random_field(kind, backend, rng)
    assert_same(field, dense, rng)
    for step in rng.permutation(["nodes", "nodes", "hard", "soft", "correlated", "mixed", "many"]):
        n, x = field.n_nodes, field.sample(rng=rng)
        if step == "nodes":
            index = rng.choice(n, 6, replace=False)
            field, dense = field.condition(index, x[index]), dense.condition(index, x[index])
        else:
            A = (
                np.eye(n)[rng.integers(n // 2, size=40)]
                if step == "many"
                else rng.normal(size=(2, n))
            )
            noise = {"hard": None, "correlated": [[2, 1], [1, 3]], "mixed": [0, 2]}.get(step, 0.7)
            matrix = np.array(noise) if step == "correlated" else np.eye(len(A)) * (noise or 0)
            b = rng.normal(size=len(A))
            field = field.constrain(sparse.csr_array(A) if seed % 2 else A, b, noise)
            dense = dense.constrain(A, b, matrix)
        assert_same(field, dense, rng)
    assert_same(pickle.loads(pickle.dumps(field)), dense, rng)


def test_scaling_is_by_component_and_islands_are_independent():
    graph = gm.Graph.from_edges([(0, 1), (1, 2), (3, 4)], ids=range(6))
    variance = gm.GMRF.intrinsic(graph, 4, scale=True).variance()
    assert [stats.gmean(part) for part in np.split(variance, [3, 5])] == pytest.approx([0.25] * 3)
    assert variance[0] / variance[1] == pytest.approx(2.5)


def test_shapes_seeds_and_snapshots():
    factor = gm.cholesky(np.eye(3))
    field = gm.GMRF(factor, mean=2)
    factor.refactor(9 * np.eye(3))
    field.mean[:] = 0
    assert field.variance().tolist() == [1] * 3 and field.mean.tolist() == [2] * 3
    assert [field.sample(size).shape for size in (None, 0, (2, 4))] == [(3,), (0, 3), (2, 4, 3)]
    np.testing.assert_array_equal(field.sample(rng=1), field.sample(50, rng=1)[0])
    assert field.logpdf(np.zeros((2, 4, 3))).shape == (2, 4)
    assert field.condition([], []).n_nodes == 3
    assert field.condition([True, False, True], 1).n_nodes == 1


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda f: f.constrain([[1, 2, 0], [2, 4, 0]], [0, 0]), "dependent: row 1"),
        (lambda f: f.constrain([1, 1, 1], 0), "dependent: row 0"),
        (lambda f: f.constrain([1, 0, 0], 0).constrain([0, 1, 1], 5), "dependent"),
        (lambda f: f.constrain([1, 0, 0], 1).condition([0], [2]), "contradict"),
        (lambda f: f.constrain([1, 0], 0), "3 columns"),
        (lambda f: f.constrain([1, np.nan, 0], 0), r"A\[1\] is nan"),
        (lambda f: f.constrain([1, 0, 0], [0, 1]), "b must be"),
        (lambda f: f.constrain([1, 0, 0], 0, -1), "noise is a variance"),
        (lambda f: f.constrain(np.eye(3)[:2], 0, [[1, 2], [2, 1]]), "positive definite"),
        (lambda f: f.condition([0, 0], [1, 1]), "more than once"),
        (lambda f: f.condition([3], [1]), "index holds 3"),
        (lambda f: f.condition([0.5], [1]), "whole numbers"),
        (lambda f: f.condition([0, 1, 2], 0), "every node"),
        (lambda f: f.logpdf([0, 0]), "3 values"),
        (lambda f: f.sample(-1), "size"),
        (lambda f: f.sample(10**13), "too large"),
        (lambda f: gm.GMRF(np.eye(3), [0, 0]), "mean"),
        (lambda f: gm.GMRF.intrinsic(PATH.adjacency), "Graph.from_adjacency"),
        (lambda f: gm.GMRF.intrinsic(PATH, 0), "precision"),
    ],
)
def test_bad_input(action, words):
    with pytest.raises(ValueError, match=words):
        action(gm.GMRF.intrinsic(PATH))


def test_nothing_is_n_by_n():
    n = 20_000
    pairs = gm.Graph.from_edges(np.arange(n).reshape(-1, 2))
    tracemalloc.start()
    field = gm.GMRF.intrinsic(pairs, scale=True)
    assert np.isfinite(field.logpdf(field.sample(rng=1)))
    np.testing.assert_allclose(field.variance(), 1)
    observed = gm.GMRF(precisions.ar1(n, 0)).constrain(sparse.eye_array(n), 2, noise=1)
    np.testing.assert_allclose(observed.condition(np.arange(0, n, 2), 0).mean, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n / 4


def test_precision_matrices():
    graph = gm.Graph.from_edges([(0, 1), (1, 2)], ids=range(4), weights=[2, 3])
    W = graph.adjacency.toarray()
    D, lags = np.diag(W.sum(axis=1)), np.abs(np.subtract.outer(range(5), range(5)))
    second = np.diff(np.eye(5), 2, axis=0)
    for matrix, truth in [
        (precisions.icar(graph), D - W),
        (precisions.proper_car(graph, -0.5), D + 0.5 * W + np.diag([0, 0, 0, 1])),
        (precisions.leroux(graph, 0.3), 0.3 * (D - W) + 0.7 * np.eye(4)),
        (precisions.ar1(5, -0.6), np.linalg.inv((-0.6) ** lags)),
        (precisions.ar1(1, 0.6), [[1]]),
        (precisions.random_walk(5, 2), second.T @ second),
        (precisions.random_walk([0, 0.5, 5 / 6]), (D - W)[:3, :3]),
        (precisions.kronecker(W, D, [[2]]), 2 * np.kron(W, D)),
    ]:
        np.testing.assert_allclose(matrix.toarray(), truth, atol=1e-12)
    times = np.array([0, 1, 4, 4.5, 9])
    np.testing.assert_allclose(precisions.random_walk(times, 2) @ times, 0, atol=1e-12)
    assert gm.GMRF(precisions.lattice((31, 31), 6)).variance()[480] == pytest.approx(1, abs=0.005)
    for build in (precisions.leroux, precisions.proper_car):
        assert gm.cholesky(build(graph, 0)).refactor(build(graph, 0.5)).shape == (4, 4)
        with pytest.raises(ValueError, match="rho"):
            build(graph, 1.5)


def test_scaling_factors_are_geometric_means_by_component():
    edges = [("a", "c"), ("c", "f"), ("f", "a"), ("f", "g"), ("b", "e")]
    graph = gm.Graph.from_edges(edges, list("abcdefg"), weights=[1, 2, 3, 4, 5])
    variances, reference = np.linalg.pinv(precisions.icar(graph).toarray()).diagonal(), np.ones(7)
    for nodes in ([0, 2, 5, 6], [1, 4]):
        reference[nodes] = variances[nodes].prod() ** (1 / len(nodes))
    np.testing.assert_allclose(precisions.scaling_factor(graph), reference)
    islands = gm.Graph.from_adjacency(np.zeros((3, 3)))
    np.testing.assert_array_equal(precisions.scaling_factor(islands), 1)
    with pytest.raises(TypeError, match="must be a gmrfcore Graph"):
        precisions.scaling_factor(graph.adjacency)
