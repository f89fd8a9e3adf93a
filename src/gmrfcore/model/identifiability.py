"""Coefficients that the data cannot speak to, and priors that stand in for them."""

from collections.abc import Mapping

import numpy as np

from .._support.checks import warn
from .._support.types import Floats
from .coefficients import centred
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
    seen = data.informative.reshape(len(regression.design), -1).sum(axis=1) > 0
    if not seen.any():
        return
    n, level = regression.n_intercepts, regression.intercepts_name
    columns = dict(zip(map(repr, regression.names), regression.design[:, n:][seen].T, strict=True))
    flat = dict(zip(columns, regression.precision[n:] == 0, strict=True))
    covariates = set(columns)
    if regression.has_intercept:
        _warn_of_origin(regression, data.scale)
        flat[level] = regression.precision[0] == 0
    for effect, line in (lines or {}).items():
        name = f"the straight line that the effect {effect!r} leaves free"
        columns[name], flat[name] = line[seen], True
    if not columns:
        return

    # Those with flat priors come first, because the others give way to them.
    names = sorted(columns, key=lambda name: not flat[name])
    whole = np.transpose(
        [columns[name] - regression.has_intercept * columns[name].mean() for name in names]
    )
    within, earlier = regression.less_intercepts(whole, seen), list[int]()
    sizes = np.linalg.norm(whole, axis=0) + 1e-300
    triangle = np.asarray(np.linalg.qr(within / sizes, mode="r"))
    for k, name in enumerate(names):
        fit = np.linalg.lstsq(triangle[:, earlier], triangle[:, k])[0]
        if np.linalg.norm(triangle[:, k] - triangle[:, earlier] @ fit) > _DEPENDENT:
            earlier.append(k)
            continue
        partners = [names[j] for j, part in zip(earlier, fit, strict=True) if abs(part) > 1e-3][:4]
        left = whole[:, k] / sizes[k] - whole[:, earlier] / sizes[earlier] @ fit
        partners += [level] * bool(np.linalg.norm(left) > 1e-3)
        cause = f"confounded with {' and '.join(partners)}" if partners else "constant"
        cause = f"Where there are data, {name} is {cause}"
        if name not in covariates and all(flat.get(k, True) for k in partners or [level]):
            raise ValueError(f"{cause}, and no prior tells them apart. Drop one, or use order=1.")
        warn(f"{cause}, so its coefficient is not identified: it reflects only the priors.")
    if len(seen) == len(data.values):
        _warn_of_open_sides(regression, data)


def _warn_of_open_sides(regression: Regression, data: Observations) -> None:
    """A risk that the data do not bound above is as large as its coefficient's prior allows."""
    if not regression.names or data.link == "logit" or (data.bounded[1] == data.informative).all():
        return
    directions = centred(regression, data, separate=True).one_sided
    for direction in directions.T:
        moved = np.abs(regression.design @ direction) > 1e-6
        if not data.bounded[1][moved].any():
            k = np.argmax(
                np.abs(direction * regression.design.std(axis=0))[regression.n_intercepts :]
            )
            warn(
                f"Nothing in the data limits how high the risk is in {moved.sum():,} rows, which "
                f"{regression.names[k]!r} sets apart. So the prior rules it, and their risks and "
                "cases may be absurd. Give it a narrow prior with coef=, or merge those rows."
            )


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
