"""The peers for the area-level models: PyMC with nutpie, in the fastest forms found for them."""

import harness  # isort: skip
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, sparse


def sample(model, draws):
    """Draws by name, and the CPU seconds of warm-up and sampling. Compilation is left out."""
    compiled = nutpie.compile_pymc_model(model)
    options = {"tune": 1000, "draws": draws, "cores": 1, "seed": 1, "progress_bar": False}
    sampler, seconds = harness.cpu_seconds(
        lambda: nutpie.sample(compiled, chains=4, save_warmup=False, **options)
    )
    return {name: values.to_numpy() for name, values in sampler.posterior.items()}, seconds


def bym(observed, expected, graph):
    """A zero-sum u with pairwise differences; u and v are partly non-centred."""
    first, second = sparse.triu(graph.adjacency).nonzero()
    n = graph.n_nodes
    with pm.Model() as model:
        kappa_u, kappa_v = pm.Gamma("u_precision", 1, 0.5), pm.Gamma("v_precision", 1, 0.01)
        intercept = pm.Flat("intercept")
        raw_u, raw_v = pm.ZeroSumNormal("raw_u", 1, shape=n), pm.Flat("raw_v", shape=n)
        u = pm.Deterministic("u", raw_u * kappa_u**-0.25)
        v = pm.Deterministic("v", raw_v * kappa_v**-0.425)
        # The first term cancels the density that comes with the zero-sum transform.
        spatial = pt.sum(raw_u**2) / 2 - kappa_u * pt.sum((u[first] - u[second]) ** 2) / 2
        powers = 0.25 * (n - 1) * pt.log(kappa_u) + 0.075 * n * pt.log(kappa_v)
        pm.Potential("prior", spatial - kappa_v * pt.sum(v**2) / 2 + powers)
        _poisson(intercept + u + v, observed, expected)
    return model


def leroux(observed, expected, graph):
    """With the prior 1 / kappa, which is flat in its logarithm."""
    first, second = sparse.triu(graph.adjacency).nonzero()
    eigenvalues = np.linalg.eigvalsh(graph.laplacian().toarray())
    with pm.Model() as model:
        log_kappa, rho = pm.Flat("log_kappa", initval=2.5), pm.Uniform("u_rho")
        kappa = pm.Deterministic("u_precision", pt.exp(log_kappa))
        u = pm.Deterministic("u", pm.Flat("raw", shape=graph.n_nodes) * kappa**-0.25)
        squares = rho * pt.sum((u[first] - u[second]) ** 2) + (1 - rho) * pt.sum(u**2)
        logdet = pt.sum(pt.log(rho * eigenvalues + 1 - rho))
        pm.Potential("prior", (logdet - kappa * squares) / 2 + 0.25 * graph.n_nodes * log_kappa)
        _poisson(u, observed, expected)
    return model


def space_time(cases, population, times, graph):
    """SpaceTimeModel's default priors. The noise is non-centred, and the CARs half so.

    Each CAR's mean, weighted by the degrees, is independent of the rest and is non-centred. Levels
    and trends are sampled with their CAR's mean added, which the data fix well.
    """
    adjacency = graph.adjacency.toarray()
    degrees, (first, second) = adjacency.sum(axis=1), np.nonzero(np.triu(adjacency))
    eigenvalues = linalg.eigvalsh(adjacency, np.diag(degrees))
    rate, lead = -np.log(0.05), times - times.mean()

    def car(name, scale):
        sd, rho = pm.Exponential(f"{name}_sd", rate / scale), pm.Uniform(f"{name}_rho", -1, 1)
        pm.Deterministic(f"{name}_precision", sd**-2)
        raw = pm.ZeroSumNormal(f"raw_{name}", 1, shape=len(degrees))
        x = (raw - pt.sum(degrees * raw) / degrees.sum()) * (sd * scale) ** 0.5 / 10
        squares = pt.sum(degrees * x**2) - 2 * rho * pt.sum(x[first] * x[second])
        logdet = pt.sum(pt.log1p(-rho * eigenvalues[:-1])) - (len(degrees) - 1) * pt.log(sd)
        pm.Potential(f"{name}_prior", (pt.sum(raw**2) + logdet - squares / sd**2) / 2)
        mean = pm.Normal(f"raw_{name}_mean") * sd / pt.sqrt((1 - rho) * degrees.sum())
        x = pm.Deterministic(name, x + mean)
        return x[:, None, None]

    with pm.Model() as model:
        crude = np.log(cases.sum(axis=(0, 2)) / population.sum(axis=(0, 2)))
        effect, slope = car("area_effect", 1), car("area_slope", 1 / times.std())
        shares = cases.sum(axis=(1, 2), keepdims=True) / cases.sum()
        level = pm.Flat("raw_level", shape=len(crude), initval=crude) - pt.sum(shares * effect)
        trend = pm.Flat("raw_trend", shape=len(crude)) / 10 - pt.sum(shares * slope)
        level, trend = pm.Deterministic("level", level), pm.Deterministic("trend", trend)
        pm.Potential("fixed", -pt.sum((level / 100) ** 2 + (trend * times.std() / 10) ** 2) / 2)
        sd = pm.Exponential("noise_sd", rate)
        pm.Deterministic("noise_precision", sd**-2)
        noise = sd * pm.Normal("raw_noise", shape=cases.shape)
        predictor = level[:, None] + effect + (trend[:, None] + slope) * lead + noise
        _poisson(predictor, cases, population)
    return model


def type_four(cases, expected, graph):
    """In the eigenvectors of both scaled structures. The main effects are centred."""
    steps = np.diff(np.eye(cases.shape[1]), axis=0)
    bases = []
    for structure in (graph.laplacian().toarray(), steps.T @ steps):
        values, vectors = (part[..., 1:] for part in linalg.eigh(structure))
        variances = (vectors**2 / values).sum(axis=1)
        bases.append(vectors / np.sqrt(values * np.exp(np.log(variances).mean())))
    space, time = bases
    with pm.Model() as model:
        sds = {name: pm.Exponential(f"{name}_sd", -np.log(0.05)) for name in "ugw"}
        for name, sd in sds.items():
            pm.Deterministic(f"{name}_precision", sd**-2)
        u = pm.Deterministic("u", space @ pm.Normal("raw_u", 0, sds["u"], shape=space.shape[1]))
        g = pm.Deterministic("g", time @ pm.Normal("raw_g", 0, sds["g"], shape=time.shape[1]))
        raw = pm.Normal("raw_w", shape=(space.shape[1], time.shape[1]))
        w = pm.Deterministic("w", sds["w"] * (space @ raw @ time.T))
        _poisson(pm.Flat("intercept") + u[:, None] + g + w, cases, expected)
    return model


def multivariate(observed, expected, graph):
    """BYM2 by level, under our default priors. The ICAR is half centred, and the rest not at all.

    The arrays are areas by levels.
    """
    (first, second), (n, n_levels) = sparse.triu(graph.adjacency).nonzero(), observed.shape
    scale = np.exp(np.log(np.diag(linalg.pinvh(graph.laplacian().toarray()))).mean())
    with pm.Model() as model:
        sds, rho = pm.Exponential("sds", -np.log(0.05), shape=n_levels), pm.Uniform("u_rho")
        rows = [pt.eye(n_levels)[0]]
        for j in range(1, n_levels):
            shapes = 1 + (n_levels - 2 - np.arange(j)) / 2
            z = 2 * pm.Beta(f"partials_{j}", shapes, shapes) - 1
            left = pt.sqrt(pt.concatenate([[1], pt.cumprod(1 - z**2)]))
            rows.append(
                pt.concatenate([left * pt.concatenate([z, [1]]), pt.zeros(n_levels - 1 - j)])
            )
        root = pt.stack(rows)
        pm.Deterministic("u_precision", sds**-2)
        pm.Deterministic("u_correlation", root @ root.T)
        raw = pm.ZeroSumNormal("raw", 1, shape=(n_levels, n))
        field = raw * (sds[:, None] / 0.2) ** -0.5
        squares = scale * pt.sum((field[:, first] - field[:, second]) ** 2)
        pm.Potential("prior", (pt.sum(raw**2) - squares - (n - 1) * pt.sum(pt.log(sds))) / 2)
        white = pt.sqrt(rho) * field + pt.sqrt(1 - rho) * pm.Normal("noise", shape=(n_levels, n))
        u = pm.Deterministic("u", (sds[:, None] * (root @ white)).T)
        levels = pm.Flat("levels", shape=n_levels)
        pm.Potential("slopes", -pt.sum((levels[1:] - levels[0]) ** 2) * 3 / 16 / 200)
        _poisson((levels + u).ravel(), observed.ravel(), expected.ravel())
    return model


def _poisson(predictor, observed, expected):
    risk = pm.Deterministic("risk", pt.exp(predictor))
    pm.Potential("likelihood", pt.sum(observed * predictor - expected * risk))
