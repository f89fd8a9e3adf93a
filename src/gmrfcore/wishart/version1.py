"""What checkpoints of format version 1 need: the priors that they were begun under."""

import dataclasses

import numpy as np

from .problem import WishartProblem


def former_problem(problem: WishartProblem, has_default_intercept: bool) -> WishartProblem | None:
    """The problem as it was then, or None if that is the same.

    The first disease's precision was always pinned. The default intercept had one mean for all
    diseases, a whole number, and applied where the covariates are zero.
    """
    if not has_default_intercept:
        return None if problem.pins_outcome else dataclasses.replace(problem, pins_outcome=True)
    level, fixed = problem.observations.level(), problem.regression
    mean = np.r_[round(level) if abs(level) > 2 else 0, fixed.mean[1:]]
    regression = dataclasses.replace(fixed, mean=mean)
    return dataclasses.replace(problem, regression=regression, pins_outcome=True)


def is_former(problem: WishartProblem) -> bool:
    """Whether version 1 could have had it. Its identity then had one row of prior means."""
    return problem.pins_outcome and problem.levels is None
