"""L, the halves of a solve and the selected inverse, on every back end."""

import sys

import numpy as np
import pytest
from backends import every_backend
from scipy import sparse

import gmrfcore as gm
from gmrfcore import precisions


def random_matrix(n, density, rng):
    links = np.tril(rng.normal(size=(n, n)) * (rng.random((n, n)) < density), -1)
    return sparse.csr_array(links + links.T + np.diag(0.1 + np.abs(links + links.T).sum(axis=1)))


def assert_parts_agree(factor, Q, rng):
    dense, L, p = Q.toarray(), factor.L.toarray(), factor.permutation
    assert not np.triu(L, 1).any()
    np.testing.assert_allclose(L @ L.T, dense[p][:, p], atol=1e-10)
    for b in rng.normal(size=len(p)), rng.normal(size=(len(p), 3)):
        np.testing.assert_allclose(L @ factor.solve_lower(b)[p], b[p], atol=1e-10)
        np.testing.assert_allclose(L.T @ factor.solve_upper(b)[p], b[p], atol=1e-10)
        np.testing.assert_allclose(factor.solve_upper(factor.solve_lower(b)), factor.solve(b))
    selected = factor.selected_inverse()
    assert selected.nnz == Q.nnz
    np.testing.assert_allclose(selected.toarray(), np.linalg.inv(dense) * (dense != 0), atol=1e-11)


@every_backend
@pytest.mark.parametrize(
    ("n", "density"), [(1, 0), (9, 0), (40, 0.1), (75, 1), (150, 0.04), (330, 0.2)]
)
def test_parts_equal_dense_algebra(backend, n, density):
    rng = np.random.default_rng(n)
    Q = random_matrix(n, density, rng)
    factor = gm.cholesky(Q, backend)
    for copy in factor.L.data, factor.permutation, factor.selected_inverse().indices:
        copy[:] = 0
    assert_parts_agree(factor.refactor(3 * Q), 3 * Q, rng)


def test_nested_dissection_is_taken_where_it_saves_work(monkeypatch):
    pytest.importorskip("pymetis")
    Q = precisions.kronecker(*[precisions.ar1(14, 0.5)] * 3)
    dissected = gm.cholesky(Q, "sparse")
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    np.testing.assert_array_equal(gm.cholesky(Q, "sparse").permutation, dissected.permutation)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissected.L.nnz < gm.cholesky(Q, "sparse").L.nnz
