"""The change of variables that makes the lattice posterior nearly standard normal.

The likelihood is replaced by Gaussian pseudo-observations of the regional means of the field.
Under them the lowest cosine frequencies and the betas get their joint precision matrix; the
other frequencies keep their prior variances; and all are centred on their posterior mean, which
follows the hyperparameters to first order. Only the speed of the sampler depends on these
approximations: its target is the exact density of the transformed variables.
"""

import math

import numpy as np
from scipy import linalg, sparse

from .._archive import record
from .._cosine import Transform
from .._joint import Scales
from .._memory import aligned_zeros
from .._typing import Floats, Ints
from ..lattice.cosine import CosineLayout
from .adaptation import Reference
from .lattice_problem import LatticeProblem

_N_PROBES = 16


class Modes:
    """The model in the cosine basis, split into a dense block and the high frequencies."""

    def __init__(self, problem: LatticeProblem, nodes: Ints, weights: sparse.csr_array) -> None:
        self.problem = problem
        shape = problem.lattice.shape
        self.layout = CosineLayout(shape, nodes)
        self.window_index = self.layout.window_index(nodes)
        self.weights = sparse.csr_array(
            (
                weights.data,
                self.window_index[weights.indices].astype(np.intc),
                weights.indptr.astype(np.intc),
            ),
            (weights.shape[0], self.layout.n_window),
        )
        self.link = problem.observations.link
        self.has_parameter = bool(problem.observations.parameter_name)
        self.design = problem.regression.design * (self.link == "log")
        self.has_unstructured = problem.has_unstructured
        self.node_betas = problem.node_betas.astype(np.intc)
        self.node_design = np.zeros((len(self.node_betas), self.layout.n_window))
        self.node_design[:, self.window_index] = problem.node_design

        # Factorising the dense block should cost about as much as a transform.
        n_low = round(8 * math.prod(shape) ** (1 / 3))
        radii = np.hypot.outer(*problem.spectrum.frequencies)
        by_frequency = np.argsort(radii, axis=None, kind="stable")
        self.low = by_frequency[:n_low]
        # Frequencies from about one wave in a region upwards.
        self.rough = by_frequency[min(weights.shape[0], radii.size - 1) :: 1 + radii.size // 500]
        self.low_index = self.layout.coefficient_index(self.low).astype(np.intc)
        self.dense_mean = np.r_[np.zeros(len(self.low)), problem.regression.mean]
        self.n_dense = len(self.dense_mean)
        self.size = (
            self.layout.n_coefficients + self.n_dense + len(self.design) * self.has_unstructured
        )

        # How the regional means depend on the dense block.
        self.jacobian = np.c_[np.empty((weights.shape[0], len(self.low))), self.design]
        self.jacobian[:, len(self.low) + self.node_betas] += weights @ problem.node_design.T
        rows, columns = np.divmod(nodes, shape[1])
        down, across = np.divmod(self.low, shape[1])
        row_basis = self.layout.rows.basis(np.arange(down.max() + 1))
        column_basis = self.layout.columns.basis(np.arange(across.max() + 1))[columns]
        for frequency in np.unique(down):
            chosen = np.flatnonzero(down == frequency)
            waves = column_basis[:, across[chosen]] * row_basis[rows, frequency, None]
            self.jacobian[:, chosen] = weights @ waves

    def new_scales(self) -> Scales:
        """Room for the map at one theta."""
        return Scales(self.layout.n_coefficients, self.n_dense)

    def roughness(self, eigenvalues: Floats, values: dict[str, float]) -> float:
        """A number proportional to the variance of the field within a region."""
        return float((1 / eigenvalues.take(self.rough)).sum()) / values["precision"]

    def prior(self, values: dict[str, float]) -> tuple[Floats, Floats]:
        """The eigenvalues at unit variance, and the prior precisions of the dense block."""
        problem = self.problem
        eigenvalues = problem.spectrum.eigenvalues(values["range"] / problem.lattice.cell_size)
        low = values["precision"] * eigenvalues.take(self.low)
        return eigenvalues, np.concatenate([low, problem.regression.precision])


@record
class Transport:
    """Maps from z to the coefficients for every theta, fitted near `centre`.

    Parameters
    ----------
    root : matrix
        Its columns are steps of about one posterior standard deviation of theta.
    offset : array by region
        By how much the predictor exceeds its linear approximation (Jensen's inequality).
    """

    def __init__(
        self,
        modes: Modes,
        centre: Floats,
        root: Floats,
        reference: Reference,
        offset: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.centre = centre
        self.steps = root * np.minimum(1.2, 1 / np.abs(root).max(axis=0, initial=0))
        self.inverse_steps = np.ascontiguousarray(np.linalg.inv(self.steps))
        values, observations = modes.problem.hyper.values(centre), modes.problem.observations
        self.parameter = values.get(observations.parameter_name, 1.0)
        self.pseudo, self.curvature = observations.kernel().expand(
            reference.mean, reference.sd, self.parameter
        )
        # The part of a pseudo-observation's variance that is inverse to the family's parameter.
        self.dispersed = np.zeros(len(offset))
        if observations.family == "negative-binomial":
            self.dispersed = np.minimum(self.curvature / self.parameter, 1)
        elif observations.family == "gaussian":
            self.dispersed += 1

        linear = LinearProblem(modes)
        self.high_variance = linear.probe(values, rng)
        self.total_weight = self.weights(modes, values).sum()
        self.gram = modes.jacobian.T @ (modes.jacobian * self.weights(modes, values)[:, None])

        def pull(theta: Floats, observed: Floats = self.pseudo - offset) -> Floats:
            return linear.pull(self, modes.problem.hyper.values(theta), observed)

        # The offset is about half the variance within a region, and grows with it.
        self.roughness = modes.roughness(modes.prior(values)[0], values)
        central = pull(centre)
        slopes = [(pull(centre + step) - pull(centre - step)) / 2 for step in self.steps.T]
        pulls = np.array([central, central - pull(centre, self.pseudo), *slopes])
        self.pulls = pulls[:, : -modes.n_dense].astype(np.float32)
        self.dense_pulls = pulls[:, -modes.n_dense :].copy()

    def curvature_at(self, modes: Modes, values: dict[str, float]) -> Floats:
        """The precisions of the pseudo-observations."""
        if not modes.has_parameter:
            return self.curvature
        change = self.parameter / values[modes.problem.observations.parameter_name] - 1
        return self.curvature / (1 + self.dispersed * max(change, 1e-12 - 1))

    def weights(self, modes: Modes, values: dict[str, float]) -> Floats:
        """The same, given the dense block alone."""
        variance = self.high_variance + 1 / values.get("unstructured_precision", math.inf)
        curvature = self.curvature_at(modes, values)
        return curvature / (1 + curvature * variance)

    def gram_scale(self, modes: Modes, values: dict[str, float]) -> float:
        """How variances other than the field's change the data's weight on the dense block."""
        if (modes.has_unstructured or modes.has_parameter) and self.total_weight:
            return self.weights(modes, values).sum() / self.total_weight
        return 1.0

    def fill(self, modes: Modes, scales: Scales, theta: Floats) -> float:
        """Set the scales for theta. Return the terms of the log density that are free of z."""
        values = modes.problem.hyper.values(theta)
        scales.parameter = values.get(modes.problem.observations.parameter_name, 1.0)
        eigenvalues, precision = modes.prior(values)
        steps = self.inverse_steps @ (theta - self.centre)
        steps /= math.sqrt(1 + steps @ steps / 25)  # so as not to extrapolate far
        scales.growth = growth = min(modes.roughness(eigenvalues, values) / self.roughness, 20)
        weights = np.array([1, growth - 1, *steps])
        scales.set_modes(eigenvalues, values["precision"], self.pulls, weights, modes.low_index)
        pull = weights @ self.dense_pulls
        logdet = scales.set_dense(self.gram, self.gram_scale(modes, values), precision, pull)
        constant = (np.log(precision[: len(modes.low)]).sum() - logdet) / 2

        if modes.has_unstructured:
            scales.unstructured_precision = kappa = values["unstructured_precision"]
            curvature = self.curvature_at(modes, values)
            scales.pseudo = self.pseudo
            scales.gain = curvature / (kappa + curvature)
            scales.spread = (kappa + curvature) ** -0.5
            constant -= np.log1p(curvature / kappa).sum() / 2
        return float(constant)


class LinearProblem:
    """The posterior mean under the pseudo-observations, by conjugate gradients over the regions."""

    def __init__(self, modes: Modes) -> None:
        self.modes = modes
        self.transform = Transform(modes.layout)
        self.scales = modes.new_scales()
        self.window = aligned_zeros(modes.layout.n_window, np.float32)
        self.weights = modes.weights.astype(np.float32)
        self.transposed = self.weights.T

    def _set(self, values: dict[str, float]) -> tuple[Floats, Floats]:
        """The prior standard deviations of the high frequencies, and the dense precisions."""
        eigenvalues, precision = self.modes.prior(values)
        no_pulls = np.zeros((1, self.modes.layout.n_coefficients), np.float32)
        self.scales.set_modes(
            eigenvalues, values["precision"], no_pulls, np.zeros(1), self.modes.low_index
        )
        return np.asarray(self.scales.sd_single), precision

    def _means(self, coefficients: Floats) -> Floats:
        self.transform.synthesize(coefficients, self.window)
        return self.weights @ self.window

    def _spread(self, regional: Floats) -> Floats:
        coefficients = aligned_zeros(self.modes.layout.n_coefficients, np.float32)
        self.transform.analyze(self.transposed @ regional.astype(np.float32), coefficients)
        return coefficients

    def probe(self, values: dict[str, float], rng: np.random.Generator) -> Floats:
        """Estimate the prior variance that the high frequencies give each regional mean."""
        sd, _ = self._set(values)
        noise = (rng.random(len(sd), np.float32) - np.float32(0.5) for _ in range(_N_PROBES))
        return 12 * np.mean([self._means(sd * u).astype(float) ** 2 for u in noise], axis=0)

    def pull(self, transport: Transport, values: dict[str, float], observed: Floats) -> Floats:
        """The posterior mean times the transport's precision: high frequencies, then dense.

        The equation is (C + noise + J prior^-1 J^T) alpha = observed, for the covariance C of the
        high frequencies. The preconditioner M has the diagonal of C in its place. M times the
        search direction follows by recurrence, so flat priors need no inverse.
        """
        modes, jacobian = self.modes, self.modes.jacobian
        sd, precision = self._set(values)
        weights = transport.weights(modes, values)
        gram = transport.gram
        if modes.has_unstructured or modes.has_parameter:
            gram = jacobian.T @ (jacobian * weights[:, None])
        factor = linalg.cho_factor(gram + np.diag(precision), check_finite=False)

        alpha, dense = np.zeros(len(observed)), modes.dense_mean.copy()
        residual = observed - jacobian @ dense
        direction = image = dense_direction = np.zeros(1)
        previous = math.inf
        for _ in range(100):
            dense_step = linalg.cho_solve(factor, (weights * residual) @ jacobian, False, False)
            step = weights * (residual - jacobian @ dense_step)
            size = residual @ step
            if not size > 1e-3:  # in posterior variances, summed over the regions
                dense += dense_step
                alpha += step
                break
            carry, previous = size / previous, size
            direction = step + carry * direction
            image = residual + carry * image
            dense_direction = dense_step + carry * dense_direction
            product = image - transport.high_variance * direction
            product += self._means(sd * sd * self._spread(direction))
            length = size / (direction @ product)
            alpha += length * direction
            dense += length * dense_direction
            residual = residual - length * product
        dense_pull = (
            transport.gram_scale(modes, values) * (transport.gram @ dense) + precision * dense
        )
        return np.concatenate([self._spread(alpha), dense_pull])
