"""Coefficients that the data cannot speak to, and priors that stand in for them."""

from collections.abc import Mapping

import numpy as np

from .._support.checks import warn
from .._support.types import Floats
from .observations import Observations
from .regression import Regression

# Shares that sum to one in single precision are collinear, so the limit is far above rounding.
_DEPENDENT = 1e-5


def check_identified(
    regression: Regression, data: Observations, lines: Mapping[str, Floats] | None = None
) -> None:
    """Warn of each coefficient that is only its prior, and refuse a direction that has none.

    `lines` has by row each straight line that an effect leaves free.
    """
    seen = data.informative.reshape(len(regression.design), -1).any(axis=1)
    if not seen.any():
        return
    design, names = regression.design[seen], [repr(name) for name in regression.names]
    if regression.n_intercepts > 1:  # they are one, and contrasts with it
        n = regression.n_intercepts
        names = [f"the intercept of period {k + 1}" for k in range(1, n)] + names
        design[:, 0] = 1
    if regression.has_intercept:
        _warn_of_origin(regression, data.scale)
        design[:, regression.n_intercepts :] -= design[:, regression.n_intercepts :].mean(axis=0)
    columns = dict(zip(["the intercept"] * regression.has_intercept + names, design.T, strict=True))
    flat = dict(zip(columns, regression.precision == 0, strict=True))
    for effect, line in (lines or {}).items():
        name = f"the straight line that the random walk {effect!r} leaves free"
        columns[name], flat[name] = line[seen], True

    # Those with flat priors come first, because the others give way to them.
    earlier: dict[str, Floats] = {}
    for name in sorted(
        columns, key=lambda name: not flat[name] and not name.startswith("the intercept")
    ):
        partners = _partners(columns[name], earlier)
        if partners is None:
            earlier[name] = columns[name] / np.linalg.norm(columns[name])
            continue
        cause = f"confounded with {' and '.join(partners)}" if partners else "constant"
        cause = f"Where there are data, {name} is {cause}"
        if flat[name] and all(flat[partner] for partner in partners) and name not in names:
            raise ValueError(f"{cause}, and no prior tells them apart. Drop one, or use order=1.")
        if not name.startswith("the intercept"):
            warn(f"{cause}, so its coefficient is not identified: it reflects only the priors.")


def _partners(column: Floats, others: dict[str, Floats]) -> list[str] | None:
    """The others that a column is a combination of, or None if it is not one."""
    size, matrix = np.linalg.norm(column), np.reshape(list(others.values()), (-1, len(column))).T
    fit = np.linalg.lstsq(matrix, column)[0]
    if np.linalg.norm(column - matrix @ fit) > _DEPENDENT * size:
        return None
    return [name for name, part in zip(others, fit, strict=True) if abs(part) > 1e-3 * size][:4]


def _warn_of_origin(regression: Regression, scale: float) -> None:
    """A proper prior on the intercept holds the line at 0, which may be far from the data."""
    precision = regression.precision[0]
    for name, column in zip(
        regression.names, regression.design.T[regression.n_intercepts :], strict=True
    ):
        if (
            precision
            and 0 < column.std() < 0.1 * scale * abs(column.mean()) * precision**0.5
            and abs(column.mean()) > 3 * column.std()
        ):
            warn(
                f"The prior of the intercept applies where {name!r} is 0, far from its values "
                f"(mean {column.mean():.4g}), and so pins its slope. Centre that covariate."
            )
