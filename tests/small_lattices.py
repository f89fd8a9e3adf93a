"""Small lattice models, and their priors by dense algebra that shares no code with the samplers."""

import numpy as np
import shapely
from scipy import interpolate

import gmrfcore as gm
from gmrfcore import priors
from gmrfcore.correlation import spectrum
from gmrfcore.mcmc.chain import Trace
from gmrfcore.surface.block import sampler as block
from gmrfcore.surface.joint import kriging, slack, tiles, transport
from gmrfcore.surface.model import _choose_sampler

PRECISION = priors.Gamma(5, rate=1)
RANGE = priors.LogUniform(1.5, 8)
INTERCEPT = priors.Normal(0.2, 0.4)


def awkward_lattice():
    """7 x 8 cells, with a buffer, shared cells, an overlap, a gap and a speck of a region."""
    shapes = [
        shapely.box(0, 0, 2.5, 3),
        shapely.box(2.5, 0, 6, 1.6),
        shapely.box(2.2, 1.6, 6, 4),
        shapely.box(0, 3.4, 2.2, 5),
        shapely.box(2.1, 4.1, 2.2, 4.2),
    ]
    lattice = gm.Lattice.from_polygons(shapes, cell_size=1, buffer=1)
    return lattice.with_population(np.random.default_rng(0).gamma(2, size=lattice.shape))


SMALL = awkward_lattice()
# Two share a place, one is at a node, one in no region and one beyond the last nodes.
FEW = np.array([[0.7, 0.9], [0.7, 0.9], [2.5, 1.5], [5.2, 3.3], [4.1, 4.8], [-0.8, 2.2]])


def interpolated(fields, lattice=SMALL, xy=FEW):
    """From (draw, node) to (draw, point), by SciPy."""
    xy = xy.clip([lattice.x[0], lattice.y[-1]], [lattice.x[-1], lattice.y[0]])
    grids = fields.T.reshape(*lattice.shape, -1)
    return interpolate.RegularGridInterpolator((lattice.y, lattice.x), grids)(xy[:, ::-1]).T


def checkerboard(n_regions=4, side=4, margin=2):
    """n_regions x n_regions squares of side x side cells."""
    labels = np.kron(np.arange(n_regions**2).reshape(n_regions, -1), np.ones((side, side), int))
    return gm.Lattice.from_labels(np.pad(labels, margin, constant_values=-1))


def dense_precision(shape, range_, name="exponential"):
    """The stencil's polynomial in the path Laplacians of the rows and the columns."""
    steps = [np.diff(np.eye(n), axis=0) for n in shape]
    a, b = ([np.linalg.matrix_power(d.T @ d, p) for p in range(3)] for d in steps)
    terms = spectrum.polynomial(name, range_)
    return sum(terms[p, q] * np.kron(a[p], b[q]) for p in range(3) for q in range(3))


def prior_draws(lattice, rng, n_ranges=400, n_each=500):
    """Precisions, ranges (a midpoint rule) and fields."""
    ranges = RANGE.quantile((np.arange(n_ranges) + 0.5) / n_ranges)
    precisions = rng.gamma(PRECISION.shape, 1 / PRECISION.rate, n_ranges * n_each)
    roots = (np.linalg.cholesky(np.linalg.inv(dense_precision(lattice.shape, r))) for r in ranges)
    fields = np.vstack([rng.standard_normal((n_each, len(root))) @ root.T for root in roots])
    return precisions, ranges.repeat(n_each), fields / np.sqrt(precisions)[:, None]


def every_move(monkeypatch):
    """Give each region a slack step, and leave the kriging too small to hide a fault in them.

    The block sampler takes its small boundary for a large one.
    """
    monkeypatch.setattr(block, "_SITES_AN_ITERATION", 4)
    monkeypatch.setattr(slack, "_STIFF", 0)
    monkeypatch.setattr(slack, "_COST", 0)
    for module in (kriging, transport):
        monkeypatch.setattr(
            module, "block_size", lambda own: (2, min(len(own.domain.low_modes), 6))
        )


def with_tiles(monkeypatch):
    """The slack steps are those of cities."""
    every_move(monkeypatch)
    monkeypatch.setattr(transport, "_FOR_TILES", 0)
    for name, value in {"_CROWDING": 0, "_STIFF": 0, "_SIDE": 4, "_LEAST_PULL": 0.01}.items():
        monkeypatch.setattr(tiles, name, value)


def warmed_chain(model, method="joint", order=None, *, rng):
    sampler = _choose_sampler(model._problem, method, order)
    sampler.prepare([None], 300)
    chain = sampler.start(rng, 300)
    chain.advance(300, Trace({}))
    return chain


def draws_of(chain, n, after_each=None):
    """The next n draws, by name."""
    arrays = {name: np.empty((n, *shape)) for name, shape in chain.sampler.shapes.items()}
    trace = Trace(arrays, first=chain.iteration - chain.warmup)
    for row in range(n if after_each else 1):
        chain.advance(1 if after_each else n, trace)
        if after_each:
            after_each(arrays["risk"][row])
    return arrays


def assert_forces_are_the_gradient(chain):
    """The forces take one determinant from its eigenvalues, and are exact but for that."""
    assert chain.position.transport.slack
    density, position = chain.kernels.density, np.r_[chain.position.noise, chain.position.others]
    n_modes, n_scales = len(chain.position.noise), len(chain.sampler.domain.axes)

    def parts(at):
        return at[:n_modes].astype(np.float32), at[n_modes:]

    def potential(at):
        return density.point(*parts(at)).density + density.determinant_gap()

    gradient = np.concatenate(density.forces(*parts(position)))
    gradient[:-n_scales] -= position[:-n_scales]
    steps = np.eye(len(position)) / 2048
    differences = [1024 * (potential(position + h) - potential(position - h)) for h in steps]
    np.testing.assert_allclose(gradient, differences, atol=0.005, rtol=1e-3)
