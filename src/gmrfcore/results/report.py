"""What a printed posterior says."""

from typing import TYPE_CHECKING

import numpy as np

from .table import Table

if TYPE_CHECKING:
    from .posterior import Posterior


def report(posterior: "Posterior") -> tuple[str, Table, list[str]]:
    """A heading, a table of the short arrays, and a line for each of the others."""
    context, (n_chains, n_draws) = posterior._context, posterior._size
    heading = f"Posterior of {posterior.info.get('model', 'a model')}: "
    heading += f"{n_chains} chains of {n_draws:,} draws"
    heading += ", directly standardised" * bool(context.meaning and context.meaning.is_standardised)
    few = {
        "covariate",
        "group",
        "outcome",
        "outcome2",
        *(f"{k}_covariate" for k in context.sources),
    }
    few |= {dim for dim in context.coords if dim.endswith(("_level", "_level2"))}
    short = [name for name in posterior._sampled() if set(context.dims.get(name, ())) <= few]
    table = posterior.summary(short)
    shown = np.concatenate([[], *(_once(posterior, name) for name in short)]).astype(bool)
    index = [label for label, is_shown in zip(table.index, shown, strict=True) if is_shown]
    notes = []
    for name in (name for name in context.fixed if name in posterior):
        values = posterior[name][0, 0].ravel()[_once(posterior, name)]
        values = values if np.ptp(values) > 1e-12 else values[:1]
        notes.append(f"{name} is fixed at {', '.join(f'{own:.4g}' for own in values)}")
    for name in (name for name in posterior._sampled() if name not in short):
        mean, (rhat, ess) = posterior.mean(name), posterior._worst(name)
        notes.append(
            f"{name}: {mean.size:,} means from {mean.min():.3g} to {mean.max():.3g}; "
            f"least ess {ess.min():.0f}, greatest r_hat {np.fmax.reduce(rhat, None):.3f}"
        )
    return heading, Table(index, {name: own[shown] for name, own in table.items()}), notes


def is_correlation(dims: tuple[str, ...]) -> bool:
    """Whether these are the dimensions of a matrix between the levels of a column."""
    return len(dims) == 2 and dims[1] == f"{dims[0]}2"


def _once(posterior: "Posterior", name: str) -> np.ndarray:
    """All of an array's elements, but of a correlation matrix only those above the diagonal."""
    shown = np.ones(posterior[name].shape[2:], bool)
    return (
        np.triu(shown, 1) if is_correlation(posterior._context.dims.get(name, ())) else shown
    ).ravel()
