"""The exactness of the lattice sampler with effects, events and several sources."""

import numpy as np
import pytest
import shapely
import small_lattices as small
from montecarlo import assert_matches_weighted, assert_mean, assert_uniform
from scipy import interpolate, linalg, special, stats
from small_lattices import FEW, SMALL, interpolated
from small_rasters import SOUTH, WEST, boxes, raster

import gmrfcore as gm
from gmrfcore import effects, priors

pytestmark = pytest.mark.filterwarnings(
    "ignore::gmrfcore.ConvergenceWarning", "ignore:The (range|cells)", "ignore:.*the same cells"
)
FIELD = {"precision": small.PRECISION, "range": small.RANGE}
LEVEL, LOADING = {"intercept": small.INTERCEPT}, priors.Normal(0.6, 0.5)
RUN = {"draws": 2500, "chains": 2, "rng": 1, "n_jobs": 1, "surface_draws": 2500}
LAYER, WEIGHTS = np.add.outer(SMALL.y, 2 * np.sin(SMALL.x)) / 3, SMALL.weights.toarray()
AT_FEW = LAYER[np.abs(SMALL.y - FEW[:, 1:]).argmin(1), np.abs(SMALL.x - FEW[:, :1]).argmin(1)]
EVENTS = np.array([[0.7, 0.9], [0.6, 0.8], [2.3, 1.2], [5.2, 3.3], [4.1, 0.4], [1.5, 4.4]])
PLAIN = gm.Lattice.from_polygons(
    [shapely.box(0, 0, 2.5, 5), shapely.box(2.5, 0, 6, 5)], cell_size=1, buffer=1
).with_population(np.random.default_rng(0).gamma(2, 0.1, SMALL.shape))
TRIALS, VILLAGES = np.array([6, 3, 4, 5, 2, 4]), np.array([0, 0, 1, 2, 3, 4])


@pytest.fixture(params=["usual", "every"])
def moves(request, monkeypatch):
    if request.param == "every":
        small.every_move(monkeypatch)


def two_sources():
    """Probabilities by region with a nugget inside their mean, and counts at points in groups."""
    groups = {"v": effects.IID(index=VILLAGES, precision=small.PRECISION)}
    sources = {
        "a": gm.Source(
            [3, 1, np.nan, 3, 0], [4] * 5, family="binomial", unstructured=small.PRECISION, **LEVEL
        ),
        "b": gm.Source(
            [4, 2, 1, 2, 0, 3], TRIALS / 3, at=FEW, effects=groups, loading=LOADING, **LEVEL
        ),
    }
    options = {"covariates": {"z": LAYER}, "coef": priors.Normal(0, 0.3)} | FIELD
    return gm.LatticeModel.from_sources(sources, SMALL, **options)


@pytest.mark.quick("every")
def test_two_sources_with_a_free_loading_match_importance_sampling(moves):
    posterior, rng = two_sources().sample(**RUN), np.random.default_rng(1)
    precision, range_, field = small.prior_draws(SMALL, rng, n_each=1000)
    n = len(field)
    (a, b), loading, coef = (
        rng.normal(0.2, 0.4, (2, n, 1)),
        rng.normal(0.6, 0.5, (n, 1)),
        rng.normal(0, 0.3, (n, 1)),
    )
    nuggets = rng.gamma(5, size=(2, n, 1))
    u, v = rng.normal(size=(2, n, 5)) / np.sqrt(nuggets)
    shared = field + coef * LAYER.ravel()
    p = np.transpose(
        [special.expit(shared[:, w > 0] + a + u[:, [k]]) @ w[w > 0] for k, w in enumerate(WEIGHTS)]
    )
    rates = b + loading * (interpolated(field) + coef * AT_FEW) + v[:, VILLAGES]
    logs = stats.binom.logpmf([3, 1, 3, 0], 4, p[:, [0, 1, 3, 4]]).sum(axis=1)
    logs += stats.poisson.logpmf([4, 2, 1, 2, 0, 3], TRIALS / 3 * np.exp(rates)).sum(axis=1)
    second = posterior.select(source="b")
    for name, (draws, truth) in {
        "precision": (np.log(posterior["precision"]), np.log(precision)),
        "range": (np.log(posterior["range"]), np.log(range_)),
        "nugget": (np.log(posterior["a_unstructured_precision"]), np.log(nuggets[0, :, 0])),
        "groups": (np.log(second["v_precision"]), np.log(nuggets[1, :, 0])),
        "loading": (second["loading"], loading[:, 0]),
        "coef": (second["coef"], coef),
        "u": (posterior["a_unstructured"], u),
        "v": (second["v"], v),
        "p": (posterior["a_risk"], p),
        "rates": (np.log(second["risk"]), rates),
        "surface": (
            np.log(second.surface.draws()[..., SMALL.inside].astype(float)),
            (b + loading * shared)[:, SMALL.inside.ravel()],
        ),
    }.items():
        assert_matches_weighted(draws, truth, logs, name=name)


def events_model(points=EVENTS, **options):
    sources = {"cases": gm.Source.events(points)}
    return gm.LatticeModel.from_sources(sources, PLAIN, **FIELD | options)


@pytest.mark.quick("every")
def test_events_match_importance_sampling(moves):
    """The flat intercept is integrated out: the places are then a sample from the intensity."""
    posterior = events_model(covariates={"z": LAYER}, coef=priors.Normal(0, 0.5)).sample(**RUN)
    rng = np.random.default_rng(1)
    precision, range_, field = small.prior_draws(PLAIN, rng)
    coef = rng.normal(0, 0.5, (len(field), 1))
    shared, people = field + coef * LAYER.ravel(), PLAIN.population @ PLAIN.weights
    rows, columns = (
        np.abs(PLAIN.y - EVENTS[:, 1:]).argmin(1),
        np.abs(PLAIN.x - EVENTS[:, :1]).argmin(1),
    )
    total = np.exp(shared) @ people
    logs = shared[:, rows * PLAIN.shape[1] + columns].sum(axis=1) - 6 * np.log(total)
    intercept = np.log(rng.gamma(6, size=len(total)) / total)
    risk = np.exp(shared + intercept[:, None]) @ PLAIN.weights.T
    for name, truth in {"precision": precision, "range": range_, "risk": risk}.items():
        assert_matches_weighted(np.log(posterior[name]), np.log(truth), logs, name=name)
    for name, truth in {"coef": coef, "intercept": intercept}.items():
        assert_matches_weighted(posterior[name], truth, logs, name=name)


def test_events_in_pixels_match_quadrature():
    """With next to no field, each event has the covariate of its own pixel, not its cell's mean."""
    rng = np.random.default_rng(2)
    people, x = rng.integers(1, 9, (12, 12)), rng.normal(size=(12, 12))
    pixels = rng.choice(144, 40, p=special.softmax(np.log(people) + 0.8 * x).ravel())
    xy = 1000 * (np.c_[pixels % 12, 11 - pixels // 12] + rng.uniform(0.1, 0.9, (40, 2)))
    lattice = gm.Lattice.from_polygons(boxes(2, 6), cell_size=4000, population=raster(people))
    options = {"covariates": {"x": raster(x)}, "precision": 1e8, "range": 9000}
    sources = {"cases": gm.Source.events(xy + np.array([WEST, SOUTH]))}
    posterior = gm.LatticeModel.from_sources(sources, lattice, **options).sample(1000, rng=1)
    slopes = np.linspace(-1, 3, 400)
    totals = np.exp(np.outer(slopes, x)) @ people.ravel()
    weights = special.softmax(slopes * x.flat[pixels].sum() - 40 * np.log(totals) - slopes**2 / 200)
    assert_mean(posterior["coef"][..., 0], weights @ slopes)
    assert_mean(posterior["coef"][..., 0] ** 2, weights @ slopes**2)
    assert_mean(posterior["intercept"], special.digamma(40) - weights @ np.log(totals))
    assert_mean(posterior["risk"] @ lattice.population, 40)


def spline_prior(low, high, means_of):
    """The basis on five knots; and the nodes' covariance at unit precision, and their line."""
    knots = low + (high - low) / 4 * np.arange(-3, 8)

    def basis(x):
        return interpolate.BSpline(knots, np.eye(7), 3)(np.clip(x, low, high))

    root = np.linalg.pinv(np.diff(np.eye(7), 2, axis=0))
    root /= stats.gmean(np.linalg.norm(basis(knots[3:-3]) @ root, axis=1))
    centring = np.eye(7) - means_of(basis)
    return basis, centring @ root @ (centring @ root).T, centring @ np.arange(7)


@pytest.mark.parametrize("has_time", [False, True])
@pytest.mark.quick("usual-False|every-True")
def test_a_smooth_and_a_loading_match_dense_algebra_and_quadrature(moves, has_time):
    y = np.array([1.0, 0.6, -0.4, 0.2, 0.9, 0.3, -1, 0.8, 0.1, 1.4, -0.6, 0.7, 0.1, 0.5, 1.2, 0.4])
    times = np.array([0] * 5 + [3] * 5 + [1, 3, 3, 1, 3, 1]) * has_time
    step, options = np.array([0, 1, 2, 2, 1, 0]), {"family": gm.families.Gaussian(sd=0.3)}
    options |= {"intercept": priors.Normal(0, 1)}
    walk = {"w": effects.RandomWalk(index=step, precision=4, scale=False)}
    time = [times[:10], times[10:]] if has_time else [None, None]
    sources = {
        "a": gm.Source(y[:10], at=list(range(5)) * 2, time=time[0], **options),
        "b": gm.Source(y[10:], at=FEW, time=time[1], effects=walk, loading=LOADING, **options),
    }
    smooth = {"f": effects.Smooth(LAYER, n_knots=5, precision=priors.Gamma(2, rate=1))}
    options = {"effects": smooth, "precision": 2, "range": 3, "time_rho": 0.8 if has_time else None}
    posterior = gm.LatticeModel.from_sources(sources, SMALL, **options).sample(**RUN)

    areas, values = np.vstack([WEIGHTS] * 2), np.r_[LAYER[SMALL.inside], AT_FEW]
    basis, curved, line = spline_prior(
        values.min(),
        values.max(),
        lambda b: np.vstack([areas @ b(LAYER.ravel()), b(AT_FEW)]).mean(axis=0),
    )
    on_nodes = np.vstack([areas @ basis(LAYER.ravel()), basis(AT_FEW)])
    rows = np.vstack([areas, interpolated(np.eye(LAYER.size)).T])
    field = rows @ np.linalg.inv(2 * small.dense_precision(SMALL.shape, 3)) @ rows.T
    field *= 0.8 ** np.abs(np.subtract.outer(times, times))
    levels = times + 10 * (np.arange(16) >= 10)
    steps = np.linalg.pinv(4 * gm.precisions.random_walk(3).toarray())[np.ix_(step, step)]
    own = np.equal.outer(levels, levels) + linalg.block_diag(np.zeros((10, 10)), steps)
    grid, logs, moments = np.meshgrid(np.linspace(-2, 3, 41), np.linspace(-5, 3.5, 35)), [], []
    for loading, log_precision in zip(*map(np.ravel, grid), strict=True):
        factors = np.where(np.arange(16) < 10, 1, loading)
        nodes = curved / np.exp(log_precision) + 1e5 * np.outer(line, line)
        signal = np.outer(factors, factors) * (field + on_nodes @ nodes @ on_nodes.T) + own
        law = stats.multivariate_normal(cov=signal + 0.09 * np.eye(16))
        logs.append(
            law.logpdf(y) - 2 * (loading - 0.6) ** 2 + 2 * log_precision - np.exp(log_precision)
        )
        cross = np.vstack([signal, nodes @ on_nodes.T * factors])
        gain = np.linalg.solve(law.cov, cross.T).T
        variances = np.r_[np.diag(signal), np.diag(nodes)] - np.sum(gain * cross, axis=1)
        means = np.r_[gain @ y, loading, log_precision]
        moments.append([means, means**2 + np.r_[variances, 0, 0]])
    mean, square = np.tensordot(special.softmax(logs), moments, 1)
    parts = [posterior[name] for name in ("a_risk", "b_risk", "f", "b_loading")]
    draws = np.dstack([*parts, np.log(posterior["f_precision"])])
    assert_mean(draws, mean, name="a mean")
    assert_mean((draws - mean) ** 2, square - mean**2, name="a variance")


def mixed(family, has_time):
    rng = np.random.default_rng(3)
    time = rng.permutation([1, 2, 4] * 4) if has_time else None
    terms = {
        "v": effects.IID(index=[0, 1, 2, 3, 4] * 2 + [0, 1]),
        "g": effects.RandomWalk(index=np.arange(12) % 4, order=2),
    }
    sources = {
        "a": gm.Source(
            rng.poisson(40, 12),
            [90] * 12,
            at=[0, 1, 2, 3, 4] * 2 + [0, 1],
            family=family,
            effects=terms,
            time=time,
            loading=priors.Normal(1, 0.1),
        ),
        "b": gm.Source(
            [5, 2, 3, 1, 2, 4],
            TRIALS + 4,
            at=FEW,
            covariates={"x": rng.normal(size=6)},
            family="binomial",
            unstructured=True,
            time=2 if has_time else None,
            loading=-0.7,
        ),
    }
    smooth = {"f": effects.Smooth(LAYER**2, n_knots=4)}
    return gm.LatticeModel.from_sources(sources, SMALL, covariates={"z": LAYER}, effects=smooth)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(lambda: mixed("negative-binomial", False), id="negative binomial"),
        pytest.param(lambda: mixed("binomial", True), id="binomial with time"),
        pytest.param(lambda: mixed("gaussian", False), id="gaussian"),
        pytest.param(lambda: events_model(covariates={"z": LAYER}), id="events"),
    ],
)
@pytest.mark.quick("negative|time")
def test_forces_are_the_gradient(model, monkeypatch):
    small.every_move(monkeypatch)
    small.assert_forces_are_the_gradient(small.warmed_chain(model(), rng=np.random.default_rng(1)))


@pytest.mark.slow
def test_joint_distribution_of_sources_and_a_smooth(moves):
    cyclic = {"f": effects.Smooth(LAYER, n_knots=5, period=2, precision=small.PRECISION)}
    nugget = {"unstructured": small.PRECISION} | LEVEL
    sources = {
        "a": gm.Source([1] * 5, [3] * 5, family="binomial", loading=LOADING, **nugget),
        "b": gm.Source([1] * 6, [1] * 6, at=FEW, **LEVEL),
    }
    model = gm.LatticeModel.from_sources(sources, SMALL, effects=cyclic, **FIELD)
    rng, rows = np.random.default_rng(2), []
    chain, (a, b) = small.warmed_chain(model, rng=rng), model._problem.sources.values()
    for _ in range(8000):
        rows.append({name: own[0] for name, own in small.draws_of(chain, 1).items()})
        a.observations.values[:] = rng.binomial(3, rows[-1]["a_risk"])
        b.observations.values[:] = rng.poisson(rows[-1]["b_risk"])
        chain.restore()
    laws = dict.fromkeys(["precision", "a_unstructured_precision", "f_precision"], stats.gamma(5))
    laws |= dict.fromkeys(["a_intercept", "b_intercept"], stats.norm(0.2, 0.4))
    laws |= {"range": stats.loguniform(1.5, 8), "a_loading": stats.norm(0.6, 0.5)}
    for name, law in laws.items():
        assert_uniform(law.cdf([row[name] for row in rows]), name=name)


@pytest.mark.slow
def test_joint_distribution_of_events():
    """Given their number, the events' places are redrawn. The flat intercept then drops out."""
    model, rng = (
        events_model(covariates={"z": LAYER}, coef=priors.Normal(0, 0.5)),
        np.random.default_rng(2),
    )
    chain, data, rows = small.warmed_chain(model, rng=rng), model._problem.observations, []
    for _ in range(8000):
        rows.append({name: own[0] for name, own in small.draws_of(chain, 1).items()})
        means = data.expected * np.exp(chain.kernels.trajectories.point.predictor)
        data.values[:] = rng.multinomial(6, means / means.sum())
        chain.restore()
    laws = {
        "precision": stats.gamma(5),
        "range": stats.loguniform(1.5, 8),
        "coef": stats.norm(0, 0.5),
    }
    for name, law in laws.items():
        assert_uniform(law.cdf(np.ravel([row[name] for row in rows])), name=name)
    totals = [row["risk"] @ PLAIN.population for row in rows]
    assert_uniform(stats.gamma(6).cdf(totals), name="the expected number")
