"""The sampler of Smith, Wakefield and Dobra (2015, sections 3.2 and 3.3) in NumPy, as a peer.

Each free element of the Cholesky factor takes a random walk in turn. Only the rows that depend
on it are completed anew, a row at a time, and a proposal that breaks a sign is rejected. The log
risks take single-site walks, vectorised over areas that are not neighbours. Steps are tuned in
warm-up.
"""

import networkx
import numpy as np


@np.errstate(over="ignore", invalid="ignore")  # such proposals are rejected
def sample(observed, expected, graph, rho, *, warmup, draws, rng):
    """One chain for a fixed rho, with WishartModel's default priors.

    The areas should come in an order that leaves little fill.
    """
    W, y, e, n = graph.adjacency.toarray(), observed, expected, graph.n_nodes
    mode = np.diag(W.sum(axis=1)) - rho * W
    scale, phi = np.linalg.inv(mode), np.linalg.cholesky(mode, upper=True)
    edges = np.nonzero(np.triu(W))
    free = [*zip(*edges, strict=True), *((i, i) for i in range(1, n))]
    filled = [np.flatnonzero((row != 0) & (W[i] == 0))[1:] for i, row in enumerate(phi)]
    affected = [[] for _ in range(n)]  # the ancestors in the elimination tree that have fill
    for i in range(n - 2, -1, -1):
        parent = np.flatnonzero(phi[i])[1]
        affected[i] = [parent] * bool(len(filled[parent])) + affected[parent]
    powers = 3 + np.triu(W).sum(axis=1)  # df + later neighbours - 1, and 1 for the data
    colours = networkx.greedy_color(networkx.from_numpy_array(W))
    groups = [[i for i in range(n) if colours[i] == c] for c in set(colours.values())]
    u, level, precision = np.log((y + 0.5) / e), 0.0, 1.0
    steps, walks, kept = np.full(len(free), 0.5), 1.5 / np.sqrt(y + 10), []

    for iteration in range(warmup + draws):
        gain = (iteration + 1) ** -0.6 * (iteration < warmup)
        total = scale + precision * np.outer(u - level, u - level)
        K = phi.T @ phi
        for k, (i, j) in enumerate(free):
            trial = phi.copy()
            trial[i, j] += steps[k] * rng.standard_normal()
            accepted = False
            if trial[i, i] > 0:
                for row in [i] * bool(i == j and len(filled[i])) + affected[i]:
                    products = trial[:row, row] @ trial[:row]
                    trial[row, filled[row]] = products[filled[row]] / -trial[row, row]
                new = trial.T @ trial
                ratio = powers[i] * np.log(trial[i, i] / phi[i, i]) - np.vdot(new - K, total) / 2
                accepted = np.log(rng.random()) < ratio and new[edges].max() < 0
            if accepted:
                phi, K = trial, new
            steps[k] *= np.exp(gain * (accepted - 0.4))
        for nodes in groups:
            step = walks[nodes] * rng.standard_normal(len(nodes))
            ratio = y[nodes] * step - e[nodes] * np.exp(u[nodes]) * np.expm1(step)
            ratio -= precision * step * (K[nodes] @ (u - level) + K[nodes, nodes] * step / 2)
            moved = np.log(rng.random(len(nodes))) < ratio
            u[nodes] += step * moved
            walks[nodes] *= np.exp(gain * (moved - 0.44))
        weight = 1 + precision * K.sum()
        level = rng.normal(precision * K.sum(axis=0) @ u / weight, weight**-0.5)
        precision = rng.gamma(0.5 + n / 2, 1 / (0.0015 + (u - level) @ K @ (u - level) / 2))
        partial = -K[edges] / np.sqrt(np.diag(K)[edges[0]] * np.diag(K)[edges[1]])
        kept.append((np.exp(u), level, precision, partial))
    names = ("risk", "intercept", "precision", "partial_correlation")
    return {
        k: np.array(v)[None, warmup:] for k, v in zip(names, zip(*kept, strict=True), strict=True)
    }
