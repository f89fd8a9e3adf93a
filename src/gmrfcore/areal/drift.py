"""How the predictor's mean and sd follow the hyperparameters, where the data say little.

With binary rows or mostly zeros, a wider prior moves the predictor onto a flatter part of the
likelihood. One stand-in for every theta would then tie theta to z.
"""

import copy
from collections.abc import Callable

import numpy as np

from .._support.types import Floats
from ..mcmc.adaptation import SD_LIMITS, Reference

N_DRAWS, _N_ROUNDS = 24, 4


def fit_drift(
    predictor: Callable[[Floats, Floats], Floats],
    naturals: Callable[[Floats], Floats],
    reference: Reference,
    thetas: Floats,
    noise: Floats,
) -> Floats:
    """An array (hyperparameter, 2, row): slopes of the mean, and of the sd over its usual size.

    They are against the `naturals`, and fitted at these thetas. `predictor` takes theta and z, and
    reads the reference.
    """
    usual, found = copy.deepcopy(reference), []
    for theta in thetas:
        for _ in range(_N_ROUNDS):
            mean = predictor(theta, 0 * noise[0])
            sd = np.sqrt(np.mean([(predictor(theta, z) - mean) ** 2 for z in noise], axis=0))
            reference.mean += (mean - reference.mean).clip(-reference.scale, reference.scale)
            reference.sd[:] = sd.clip(*reference.scale * np.array(SD_LIMITS))
        found.append([reference.mean.copy(), reference.sd.copy()])
        reference.mean[:], reference.sd[:] = usual.mean, usual.sd
    table = np.array(found)
    table[:, 1] /= table[:, 1].mean(axis=0)
    design = np.array([naturals(theta) for theta in thetas])
    slopes = np.linalg.lstsq(design - design.mean(axis=0), table.reshape(len(thetas), -1))[0]
    return slopes.reshape(-1, *table.shape[1:])
