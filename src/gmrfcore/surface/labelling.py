"""The context of a lattice model's posterior: of each source, and of several together."""

from dataclasses import replace

from ..lattice import Lattice
from ..lattice.lattice import mesh_of
from ..mcmc import model as base
from ..mcmc.runner import Run
from ..model.description import Description, FieldPrior, Support
from ..model.study import Study
from ..results.context import Context
from ..results.pooling import row_weights
from .reading import Labels
from .surfaces import surfaces


def context_of(study: Study, labels: dict[str, Labels], lattice: Lattice, run: Run) -> Context:
    contexts = {}
    for k, (source, (name, own)) in enumerate(zip(study.sources, labels.items(), strict=True)):
        contexts[source] = _of_source(study, k, own, lattice, run)
        contexts[source].source = name or None
    return _joined(study, contexts) if len(contexts) > 1 else contexts[source]


def _of_source(study: Study, k: int, labels: Labels, lattice: Lattice, run: Run) -> Context:
    problem, places = list(study.sources.values())[k], labels.places
    data, regions, field = problem.reported.observations, places.mesh.regions, problem.field
    rows = {places.dimension: regions.ids}
    context = base.basic_context(data, rows, problem.hyper.constants, problem.regression)
    context.dims["lognormal_ratio"] = tuple(rows)
    base.label_components(context, problem)
    if problem.canvas and problem.data.kind != "events":
        context.regions = places.mesh.outlines()
    padding, periods = run.jobs[0].state("padding"), study.periods
    prior = FieldPrior(
        field.spectrum.name,
        field.spectrum.proxy,
        vars(padding),
        periods.calendar,
        labels.time,
        labels.area,
        labels.at,
        periods.times if len(study.sources) > 1 else None,
        labels.outcome,
    )
    description = Description.of(problem, labels.names, regions.ids)
    support = Support.of(study, list(study.sources)[k])
    context.description = replace(description, field_prior=prior, support=support)
    context.weights = row_weights(data, mesh_of(problem.reported.field.lattice))
    totals = [job.state("other_surfaces")[k - 1] if k else job.state("surface") for job in run.jobs]
    found = surfaces(problem, totals, context.quantity, padding)
    if not (axes := field.periods.axes):
        (context.surface,) = found
        if places.kind in ("regions", "points"):
            context.surface.lattice = lattice
        return context
    context.surfaces, context.coords = found, context.coords | axes
    context.dims |= {"intercept": tuple(axes)} if problem.regression.has_intercept else {}
    if field.covariance:
        context.coords["outcome2"] = axes["outcome"]
        context.dims |= {"precision": ("outcome",), "outcome_correlation": ("outcome", "outcome2")}
        if "intercept" in run.trace:
            levels = run.trace["intercept"]
            run.trace["intercept"] = levels.reshape(*levels.shape[:2], *map(len, axes.values()))
    return context


def _joined(study: Study, contexts: dict[str, Context]) -> Context:
    """A source's own dimensions have its name in front, as its draws do."""
    whole = Context({}, {})
    for source, context in contexts.items():
        problem, is_own = study.sources[source], study.own_columns(source)
        own = [*(member.name for member in problem.hyper.members), "intercept", *context.dims]
        names = {name: study.name(source, name) for name in own}
        whole.sources[source] = names, context
        whole.fixed += tuple(names[k] for k in context.fixed if names[k] not in whole.fixed)
        for name, dims in context.dims.items():
            whole.dims[names[name]] = tuple(
                k if names[name] == name else f"{source}_{k}" for k in dims
            )
            whole.coords |= zip(
                whole.dims[names[name]], (context.coords[k] for k in dims), strict=True
            )
        if len(is_own):
            whole.coords[f"{source}_covariate"] = context.coords["covariate"][is_own]
        if not is_own.all():
            whole.dims["coef"] = ("covariate",)
            whole.coords["covariate"] = context.coords["covariate"][~is_own]
    return whole
