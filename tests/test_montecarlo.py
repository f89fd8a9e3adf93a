"""The comparisons that the exactness tests rest on."""

import numpy as np
import pytest
from montecarlo import assert_mean, assert_same_means

NOISE = np.random.default_rng(0).normal(size=(2, 1000))


def test_a_right_mean_passes_and_a_wrong_one_fails():
    assert_mean(NOISE, 0)
    with pytest.raises(AssertionError, match="standard errors off"):
        assert_mean(NOISE, 0.2)


def test_stuck_chains_fail_whatever_their_standard_error():
    stuck = np.array([[0.0], [10.0]]) + 1e-3 * NOISE
    for compare in (lambda: assert_mean(stuck, 20), lambda: assert_same_means(NOISE + 20, stuck)):
        with pytest.raises(AssertionError, match="ESS of"):
            compare()
