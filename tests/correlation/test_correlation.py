import numpy as np
import pytest
from scipy import fft
from small_lattices import dense_precision

from gmrfcore.correlation import functions, spectrum
from gmrfcore.surface.joint._cosine import Transform
from gmrfcore.surface.joint.cosine import CosineLayout


def largest_error(name, range_, proxy):
    """Of the covariances with the middle node of a lattice whose edges are far away."""
    n = fft.next_fast_len(int(7 * range_) + 16)
    unit = np.zeros((n, n))
    unit[n // 2, n // 2] = 1
    eigenvalues = spectrum.Spectrum(name, (n, n), proxy).eigenvalues(range_)
    covariance = fft.idctn(fft.dctn(unit, norm="ortho") / eigenvalues, norm="ortho")
    lags = np.arange(n // 3)
    target = functions.correlation(name, np.hypot.outer(lags, lags), range_)
    return np.abs(covariance[n // 2 :, n // 2 :][: n // 3, : n // 3] - target).max()


@pytest.mark.parametrize("range_", [0.1, 0.7, 2, 4.1, 9, 13, 20, 26, 30, 45, 70, 100])
def test_exponential_stencil_error(range_):
    assert largest_error("exponential", range_, True) < (0.02 if range_ <= 30 else 0.04)


@pytest.mark.parametrize(
    ("name", "bound"),
    {
        "matern": 0.013,
        "matern32": 0.027,
        "matern52": 0.04,
        "gaussian": 0.065,
        "spherical": 0.05,
    }.items(),
)
def test_other_stencils_keep_their_documented_errors(name, bound):
    assert max(largest_error(name, r, True) for r in (1, 2.7, 4, 7, 15, 30, 100)) < bound


@pytest.mark.parametrize("name", functions.NAMES)
def test_exact_spectrum(name):
    assert max(largest_error(name, r, False) for r in (0.8, 3.3, 11, 37)) < 0.01


@pytest.mark.parametrize("name", functions.NAMES)
def test_stencils_are_definite_and_smooth_in_the_range(name):
    a = np.vander(4 * np.r_[0, np.geomspace(1e-9, 1, 200), np.linspace(0, 1, 200)], 3, True)
    previous = None
    for range_ in np.exp(np.arange(np.log(0.2), np.log(functions.LONGEST_RANGE), 0.02)):
        eigenvalues = a @ spectrum.polynomial(name, range_) @ a.T
        assert eigenvalues.min() > 0
        if previous is not None:
            assert np.abs(np.log(eigenvalues / previous)).max() < (
                0.1 if name == "exponential" else 0.7
            )
        previous = eigenvalues


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (2, 3), (7, 5)])
def test_every_form_of_the_precision_is_the_same_matrix(shape):
    dense, stencil = dense_precision(shape, 7), spectrum.stencil("exponential", 7)
    np.testing.assert_allclose(spectrum.stencil_matrix(stencil, shape).toarray(), dense, atol=1e-12)
    x = np.random.default_rng(0).normal(size=shape)
    product = (dense @ x.ravel()).reshape(shape)
    np.testing.assert_allclose(spectrum.apply_stencil(stencil, x), product, atol=1e-12)
    eigenvalues = spectrum.Spectrum("exponential", shape).eigenvalues(7)
    np.testing.assert_allclose(fft.idctn(eigenvalues * fft.dctn(x)), product, atol=1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_cosine_transforms_equal_scipys(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 6 if seed < 10 else 100, 2).tolist())
    size = shape[0] * shape[1]
    nodes = np.unique(rng.integers(size, size=4))
    layout = CosineLayout(shape, nodes)
    modes, points = layout.coefficient_index(np.arange(size)), layout.window_index(nodes)
    transform, values = Transform(layout), rng.normal(size=shape)
    for dtype, synthesize in [("f", transform.synthesize), ("d", transform.synthesize_exactly)]:
        coefficients, window = (
            np.zeros(layout.n_coefficients, dtype),
            np.ones(layout.n_window, dtype),
        )
        coefficients[modes] = values.ravel()
        synthesize(coefficients, window)
        expected = fft.idctn(values, norm="ortho").ravel()[nodes]
        np.testing.assert_allclose(window[points], expected, atol=100 * np.finfo(dtype).eps)

    window, coefficients = np.zeros(layout.n_window, "f"), np.ones(layout.n_coefficients, "f")
    field = np.zeros(shape)
    window[points] = field.flat[nodes] = values.flat[nodes]
    transform.analyze(window, coefficients)
    np.testing.assert_allclose(
        coefficients[modes], fft.dctn(field, norm="ortho").ravel(), atol=1e-5
    )
