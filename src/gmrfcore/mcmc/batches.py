"""Many fits at once: batches of models, and cross-validation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._support import checks
from .._support.blas import one_blas_thread
from .._support.checks import warn
from .._support.threads import result_of
from .._support.types import Floats, Seed
from ..inputs.columns import Column
from ..model.observations import Observations
from ..results import convergence, criteria
from ..results.layout import column_of
from ..results.leaving import LeftOut
from ..results.posterior import Posterior, risk_rows
from ..results.table import Table
from . import jobs, runner
from .folds import at_random, held_out, of_doubts
from .model import Model

_Result = TypeVar("_Result")


def sample_all(
    models: Sequence[Model],
    *,
    rng: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: object,
) -> list[Posterior]:
    """Sample each model, with a seed of its own. Other keywords go to their ``sample``.

    On an executor each fit is one task. The draws are those of a run without it.

    Returns
    -------
    list of Posterior
        In the order of `models`.

    Examples
    --------
    >>> import gmrfcore as gm
    >>> models = [gm.ArealModel([cases], [10], {}) for cases in (5, 20)]
    >>> [round(fit.mean().item(), 1) for fit in gm.sample_all(models, rng=1)]
    [0.5, 2.0]
    """
    if isinstance(models, Mapping | Model):
        raise TypeError(f"models must be a list of models; got {type(models).__name__}.")
    posteriors = _map(
        _fit, [(_check_model(model),) for model in models], rng, executor, progress, options
    )
    for posterior in posteriors if executor else []:  # a worker's warnings stay with it
        convergence.warn_unless_converged(posterior)
    return posteriors


def cross_validate(
    model: Model,
    folds: int | str | ArrayLike | Table = 10,
    *,
    rng: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Table:
    """Cross-validation, with proper scores and the criteria of Smith, Wakefield and Dobra (2015).

    Other keywords go to the model's ``sample``.

    Parameters
    ----------
    folds : int, "spatial", str, array_like or Table, optional
        So many at random, for which the same `rng` gives the same split for any model of the same
        data. Or ten blocks of nearby places; or a label for each row, or the name of a column that
        the model uses. The result of `Posterior.loo` gives a fold for each row that is not
        reliable. Censored rows are held out with their block or label, but not scored.

    Returns
    -------
    Table
        A row for each fold, and one called "all". Over the held-out observations: the predictive
        ``squared_bias``, ``variance`` and their sum ``mse``, and the ``coverage`` and ``length``
        of 95% predictive intervals. Then the fit's ``p_dic``, ``p_waic`` and greatest ``r_hat``;
        in the row "all" those three are for a fit to all the data. Last, the mean ``log_score``,
        for which higher is better; its standard error ``log_score_se``; and the mean ``crps``,
        the continuous ranked probability score, for which lower is better.
    """
    data = _check_model(model)._observations
    is_scored = data.exposure > 0
    if (keep := options.get("keep")) is not None:
        options["keep"] = ["risk", *checks.names(keep)]
    rng = checks.generator(rng)
    if isinstance(folds, str) and folds == "spatial":
        blocks = model._sites().blocks(is_scored)
        column = Column(np.arange(blocks.max() + 1), blocks)
    elif isinstance(folds, LeftOut):
        column = of_doubts(folds, data)
    elif hasattr(folds, "__len__") and getattr(folds, "shape", None) != ():
        argument = 'folds, besides "spatial",' if isinstance(folds, str) else "folds"
        column = column_of(folds, *model._table(), len(is_scored), argument)
    else:
        column = at_random(folds, is_scored, rng)
    parts, tasks = [*held_out(column, is_scored), ("all", np.zeros_like(is_scored))], []
    for label, rows in parts:
        try:
            tasks.append((model._without(rows), data.without(~(rows & is_scored))))
        except ValueError as error:
            raise ValueError(f"With fold {label!r} held out: {error}") from None
    results = _map(_score, tasks, rng, executor, progress, options)
    scores, fits, complaints = zip(*results, strict=True)
    for text in filter(None, complaints if executor else []):  # a worker's warnings stay with it
        warn(text, convergence.ConvergenceWarning)
    each = [*scores[:-1], np.hstack(scores)]
    means = np.transpose([own.mean(axis=1) for own in each])
    errors = [own[5].std() / np.sqrt(own.shape[1] - 1 or np.nan) for own in each]
    names = ["squared_bias", "variance", "mse", "coverage", "length", "p_dic", "p_waic", "r_hat"]
    names += ["log_score", "log_score_se", "crps"]
    columns = *means[:5], *np.transpose(fits), means[5], errors, means[6]
    return Table([label for label, _ in parts], dict(zip(names, columns, strict=True)))


def _check_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"Expected one of gmrfcore's models; got {type(model).__name__}.")
    return model


def _fit(model: Model, seed: np.random.SeedSequence, options: dict[str, Any]) -> Posterior:
    posterior = model.sample(rng=seed, progress=False, **options)
    if posterior.info.get("interrupted"):
        raise KeyboardInterrupt
    return posterior


def _score(
    model: Model,
    hidden: Observations,
    seed: np.random.SeedSequence,
    options: dict[str, Any],
) -> tuple[Floats, list[float], str]:
    posterior = _fit(model, seed, options)
    risk, parameters = risk_rows(posterior)
    rows = np.flatnonzero(hidden.informative)
    data, truth, n = hidden.take(rows), hidden.values[rows], len(risk)
    predicted = np.sort(data.simulate(risk[:, rows], parameters, np.random.default_rng(seed)), 0)
    log_score = special.logsumexp(data.log_likelihood(risk[:, rows], parameters), 0) - np.log(n)
    spread = (2 * np.arange(n) - n + 1) @ predicted / max(n * (n - 1), 1)  # half of E|X - X'|
    crps = np.abs(predicted - truth).mean(axis=0) - spread
    low, high = np.quantile(predicted, [0.025, 0.975], axis=0, method="inverted_cdf")
    bias, variance = (predicted.mean(axis=0) - truth) ** 2, predicted.var(axis=0)
    is_covered = (low <= truth) & (truth <= high)
    scores = np.array([bias, variance, bias + variance, is_covered, high - low, log_score, crps])
    rhat = np.fmax.reduce(np.concatenate([np.ravel(posterior.rhat(name)) for name in posterior]))
    waic = criteria.waic(model._observations, [(risk, parameters)])[0]
    return (
        scores,
        [posterior.dic()["p_dic"], waic["p_waic"], rhat],
        convergence.complaint(posterior),
    )


def _map(
    function: Callable[..., _Result],
    tasks: list[tuple[Any, ...]],
    rng: Seed,
    executor: Executor | None,
    progress: bool | None,
    options: dict[str, Any],
) -> list[_Result]:
    if "checkpoint" in options:
        raise ValueError("checkpoint is for a single fit; call each model's sample for that.")
    executor = jobs.as_executor(executor)
    options = {"n_jobs": 1} | options if executor else options
    seeds = runner.chain_seeds(rng, len(tasks))
    calls = [(*task, seed, options) for task, seed in zip(tasks, seeds, strict=True)]
    results: list[_Result] = []
    pending = []
    with one_blas_thread(), runner.progress_bar(progress, "Fitting") as bar:
        bar.total = len(calls)
        try:
            pending = [executor.submit(function, *call) for call in calls] if executor else []
            for future in pending:
                results.append(result_of(future))
                bar.update()
        except Exception as error:
            if not jobs.lost_its_workers(error):
                error.add_note(f"In fit {len(results)}.")
                raise
        finally:
            for future in pending:
                future.cancel()
        for call in calls[len(results) :]:
            results.append(function(*call))
            bar.update()
    return results
