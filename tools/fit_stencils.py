"""Fit the 5x5 stencils and write src/gmrfcore/correlation/stencils.csv (about two minutes).

The method is that of Rue and Tjelmeland (2002): least squares on the correlations, weighted by
one over the distance, with the variance pinned to 1. Each range starts from the one before, and
a small penalty on the log ratio of the fitted to the exact spectrum keeps the fit in one valley,
so that the coefficients vary smoothly.
"""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

from gmrfcore.correlation import functions

TABLE = Path(__file__).parents[1] / "src/gmrfcore/correlation/stencils.csv"
RANGES = np.geomspace(functions.SHORTEST_RANGE, functions.LONGEST_RANGE, 113)
PENALTY = 0.025


def cosine_weights(lags: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Weights for the mean of f(w) cos(lag w) over (0, pi), exact for piecewise linear f."""
    middle, width = (frequencies[1:] + frequencies[:-1]) / 2, np.diff(frequencies)
    h = lags[:, None] / np.pi
    inner = middle * np.sinc(h * middle) * np.sinc(h * width / 2)
    return np.diff(np.hstack([0 * h, inner, np.pi * (h == 0)])) / np.pi


def fit(name: str, range_: float, start: np.ndarray, move: bool = True) -> tuple[np.ndarray, float]:
    """Return the six coefficients, scaled to a unit variance, and the largest error."""
    w = np.sinh(np.linspace(0, np.arcsinh(np.pi * range_), 161)) / range_
    lags = np.unique(np.round(np.sinh(np.linspace(0, np.arcsinh(2 * range_ + 4), 60)) * 2))
    transform = cosine_weights(lags, w)
    distance = np.hypot(lags[:, None], lags)
    target = functions.correlation(name, distance, range_)
    n_lags = np.gradient(lags) * np.where(lags > 0, 2, 1)
    weight = np.outer(n_lags, n_lags) / np.maximum(distance, 1) / (range_ + 1)
    weight = np.sqrt(weight / (2 * np.pi))

    a, b = np.meshgrid(2 - 2 * np.cos(w), 2 - 2 * np.cos(w))
    basis = np.array([a**0, a + b, a * b, a**2 + b**2, a * b * (a + b), (a * b) ** 2])
    # No stencil decays faster than w^-4 along an axis, so the guide has a tail of that order.
    guide = functions.spectrum(name, w, w, range_)
    guide = 0.8 * guide + 0.2 * functions.spectrum("matern", w, w, range_)
    penalty = PENALTY / len(guide)

    def covariance(spectrum: np.ndarray) -> np.ndarray:
        return transform @ spectrum @ transform.T

    def residuals(coefficients: np.ndarray) -> np.ndarray:
        eigenvalues = np.tensordot(coefficients, basis, 1)
        if eigenvalues.min() <= 0:
            return np.full(target.size + guide.size + 1, np.inf)
        fitted = covariance(1 / eigenvalues)
        ratio = eigenvalues * fitted[0, 0] * guide
        ratio = np.log(ratio) + 0.02 * (1 - 1 / ratio)  # steep near 0, which keeps it definite
        misfit = weight * (fitted / fitted[0, 0] - target)
        return np.r_[misfit.ravel(), penalty * ratio.ravel(), np.log(fitted[0, 0])]

    best = start
    if move:  # along combinations that change the spectrum by like proportions
        relative = (basis / np.tensordot(start, basis, 1)).reshape(6, -1)
        directions = np.linalg.inv(np.linalg.qr(relative.T, mode="r"))
        step = least_squares(
            lambda step: residuals(start + directions @ step), np.zeros(6), ftol=1e-9, gtol=1e-13
        ).x
        best = start + directions @ step
    fitted = covariance(1 / np.tensordot(best, basis, 1))
    return best * fitted[0, 0], np.abs(fitted / fitted[0, 0] - target).max()


def fit_all_ranges(name: str) -> list[tuple[np.ndarray, float]]:
    """The coefficients and the error at each range."""
    fits = [(np.array([1.0, 0, 0, 0, 0, 0]), 0.0)]
    with threadpool_limits(1):
        for range_ in RANGES:
            fits.append(fit(name, range_, fits[-1][0]))
    return fits[1:]


def main() -> None:
    with ProcessPoolExecutor() as pool:
        fits = dict(zip(functions.NAMES, pool.map(fit_all_ranges, functions.NAMES), strict=True))
    # The best spherical fit has a narrow valley in its spectrum, which dips below zero between
    # the fitted frequencies. A trace of the Matern stencil fills that in.
    fits["spherical"] = [
        fit("spherical", range_, 0.99 * own[0] + 0.01 * matern[0], move=False)
        for range_, own, matern in zip(RANGES, fits["spherical"], fits["matern"], strict=True)
    ]
    lines = ["correlation,range,c0,c1,c2,c3,c4,c5,largest_error"]
    for name, results in fits.items():
        for range_, (coefficients, error) in zip(RANGES, results, strict=True):
            numbers = ",".join(f"{c:.10g}" for c in (range_, *coefficients))
            lines.append(f"{name},{numbers},{error:.4f}")
    TABLE.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
