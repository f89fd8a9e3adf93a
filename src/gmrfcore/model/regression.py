"""The intercept and the covariates: names, checks and normal priors."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import priors
from .._support.archive import record
from .._support.types import Bools, Draws, Floats, Identity, Ints

Coef = priors.Prior | Mapping[str, priors.Prior]


@record("Regression")
@dataclass(frozen=True)
class Regression:
    """Coefficients with independent normal priors. The intercept, if any, comes first."""

    design: Floats  # rows by coefficients
    mean: Floats
    precision: Floats  # 0 for a flat prior
    has_intercept: bool
    names: list[str]  # of the covariates
    n_periods: int = 0  # if there are any, each has an intercept of its own

    @property
    def n_intercepts(self) -> int:
        return self.has_intercept * max(self.n_periods, 1)

    @property
    def intercepts_name(self) -> str:
        return "the intercept" if self.n_intercepts < 2 else "the periods' intercepts"

    def less_intercepts(self, columns: Floats, rows: Bools) -> Floats:
        """What the intercepts leave of columns that have these rows: each period's deviations."""
        if not self.has_intercept:
            return columns
        own = sparse.csr_array(self.design[:, : self.n_intercepts])[rows]
        return columns - own @ (own.T @ columns / np.maximum(own.sum(axis=0), 1)[:, None])

    def identity(self) -> Identity:
        """For checkpoints."""
        return self.design, self.mean, self.precision, self.has_intercept

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the draws."""
        return {name: np.shape(value) for name, value in self.split(self.mean).items()}

    def split(self, betas: Floats) -> Draws:
        """The draws `intercept` and `coef`, from coefficients on the last axis."""
        own = slice(self.n_periods) if self.n_periods else 0
        draws = {"intercept": betas[..., own]} if self.has_intercept else {}
        return draws | ({"coef": betas[..., self.n_intercepts :]} if self.names else {})


def by_column(coef: Coef | None, sources: Mapping[str, str]) -> dict[str, priors.Prior | None]:
    """The prior of each column of the design, which `coef` may name by the covariate it is from."""
    if not isinstance(coef, Mapping):
        return dict.fromkeys(sources, coef)
    given = {str(name): prior for name, prior in coef.items()}
    for name in given.keys() - {*sources, *sources.values()}:
        raise ValueError(f"coef has a prior for {name!r}, but the covariates are {list(sources)}.")
    return {name: given.get(name, given.get(source)) for name, source in sources.items()}


def regression(
    columns: Mapping[str, Floats],
    intercept: bool | priors.Normal,
    coef: Coef | None,
    informative: Bools,
    sources: Mapping[str, str],
    scale: float = 1.0,
    spreads: Mapping[str, float] | None = None,
    period: Ints | None = None,
) -> Regression:
    """Attach priors to the columns. `informative` marks the rows that have data.

    `sources` has the covariate that a column comes from, if `coef` may name it by that.

    By default a coefficient is normal, and a change of one standard deviation in its covariate
    moves the predictor by 10 * scale at one prior standard deviation. `spreads` has that standard
    deviation for columns that are means over pixels. `period` says whose intercept each row has.
    """
    names = list(columns)
    if not isinstance(intercept, bool | np.bool_ | priors.Normal):
        raise TypeError(f"intercept must be True (flat), False or a Normal; got {intercept!r}.")
    given = by_column(coef, {name: sources.get(name, name) for name in names})
    own = np.zeros(len(informative), int) if period is None else period
    n_intercepts = bool(intercept) * (int(own.max(initial=0)) + 1)
    vectors: list[Floats] = [1.0 * (own == k) for k in range(n_intercepts)]
    normals = [intercept if isinstance(intercept, priors.Normal) else None] * n_intercepts
    vague = [normal is None for normal in normals]
    for name, column in columns.items():
        prior = given[name]
        flat = priors.is_flat(prior)
        if not (flat or isinstance(prior, priors.Normal | None)):
            raise TypeError(f"coef must be a Normal, Improper(), or a dict of them; got {prior!r}.")
        spread = column.std() if np.ptp(column) else abs(column[0]) or 1.0
        spread = (spreads or {}).get(name) or spread
        vectors.append(column)
        normal = (
            prior if isinstance(prior, priors.Normal) else priors.Normal(0, 10 * scale / spread)
        )
        normals.append(None if flat else normal)
        vague.append(flat or prior is None)
    design = np.array(vectors).reshape(-1, len(informative)).T.copy()
    result = Regression(
        design,
        np.array([prior.mean if prior else 0.0 for prior in normals]),
        np.array([prior.sd**-2 if prior else 0.0 for prior in normals]),
        bool(intercept),
        names,
        0 if period is None else int(period.max()) + 1,
    )
    _refuse_collinear(result, informative, np.array(vague, bool))
    return result


def _refuse_collinear(fixed: Regression, rows: Bools, is_vague: Bools) -> None:
    """Among the coefficients that have no prior of the user's."""
    loose = np.flatnonzero(is_vague[fixed.n_intercepts :])
    design, labels = fixed.design[:, fixed.n_intercepts + loose][rows], []
    if not design.size:
        return
    has_level = fixed.has_intercept and is_vague[0]
    if has_level:  # then a covariate's origin does not matter
        design, labels = design - design[0], [fixed.intercepts_name]
    sizes, novelty = np.linalg.norm(design, axis=0), np.zeros(len(loose))
    design = fixed.less_intercepts(design, rows) if has_level else design
    novelty[: len(design)] = np.abs(np.diag(np.linalg.qr(design, mode="r")))
    for k, is_repeated in zip(loose, novelty <= 1e-9 * sizes, strict=True):
        if is_repeated:
            raise ValueError(
                f"covariates are collinear where there are data: {fixed.names[k]!r} is zero or "
                f"follows from {', '.join(labels) or 'nothing'}. Drop it, or give it a prior with "
                "coef=."
            )
        labels.append(repr(fixed.names[k]))
