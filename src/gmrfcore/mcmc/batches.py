"""Many fits at once: batches of models, and cross-validation."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np

from .._support import checks
from .._support.blas import one_blas_thread
from .._support.checks import warn
from .._support.types import Bools, Floats, Seed
from ..results import convergence, criteria
from ..results.posterior import Posterior, risk_rows
from ..results.table import Table
from . import jobs, runner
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
    folds: int = 10,
    *,
    rng: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Table:
    """K-fold cross-validation, with the criteria of Smith, Wakefield and Dobra (2015).

    The observations are split at random. The same `rng` gives the same split for any model of the
    same data. Other keywords go to the model's ``sample``.

    Returns
    -------
    Table
        A row for each fold, and one called "all". Over the held-out observations: the predictive
        ``squared_bias``, ``variance`` and their sum ``mse``, and the ``coverage`` and ``length``
        of 95% predictive intervals. Then the fit's ``p_dic``, ``p_waic`` and greatest ``r_hat``;
        in the row "all" those three are for a fit to all the data.
    """
    cells = np.flatnonzero(_check_model(model)._observations.exposure > 0)
    if not 2 <= checks.integer(folds, "folds") <= len(cells):
        raise ValueError(f"folds must be from 2 to the {len(cells)} observations; got {folds}.")
    if (keep := options.get("keep")) is not None:
        options["keep"] = ["risk", *checks.names(keep)]
    rng = checks.generator(rng)
    fold_of = np.full(len(model._observations.values), -1)
    fold_of[rng.permutation(cells)] = np.arange(len(cells)) % folds
    tasks = []
    for k in range(folds + 1):
        try:
            tasks.append((model._without(fold_of == k), fold_of == k, model._observations.values))
        except ValueError as error:
            raise ValueError(f"With fold {k} held out: {error}") from None
    results = _map(_score, tasks, rng, executor, progress, options)
    scores, fits, complaints = zip(*results, strict=True)
    for text in filter(None, complaints if executor else []):  # a worker's warnings stay with it
        warn(text, convergence.ConvergenceWarning)
    means = [part.mean(axis=1) for part in (*scores[:-1], np.hstack(scores))]
    names = ("squared_bias", "variance", "mse", "coverage", "length", "p_dic", "p_waic", "r_hat")
    return Table([*range(folds), "all"], dict(zip(names, np.c_[means, fits].T, strict=True)))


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
    held_out: Bools,
    values: Floats,
    seed: np.random.SeedSequence,
    options: dict[str, Any],
) -> tuple[Floats, list[float], str]:
    posterior = _fit(model, seed, options)
    risk, parameters = risk_rows(posterior)
    data, truth = model._observations.take(np.flatnonzero(held_out)), values[held_out]
    predicted = data.simulate(risk[:, held_out], parameters, np.random.default_rng(seed))
    low, high = np.quantile(predicted, [0.025, 0.975], axis=0, method="inverted_cdf")
    bias, variance = (predicted.mean(axis=0) - truth) ** 2, predicted.var(axis=0)
    scores = np.array(
        [bias, variance, bias + variance, (low <= truth) & (truth <= high), high - low]
    )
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
                results.append(future.result())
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
