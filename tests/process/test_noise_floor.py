"""Vague slopes and constants add no noise that the model lacks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxspec as js

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.random((50, 3)) * [1, 1, 1e5], columns=["x", "y", "area"])
OLD, NEW, Y = TABLE[:40], TABLE[40:], RNG.normal(size=40)
FIELD = np.exp(-cdist(*[TABLE[["x", "y"]]] * 2) / 0.3)
VAGUE = {
    "slope": (js.Linear(1.0).on("area"), TABLE["area"].to_numpy()),
    "constant": (1e10, np.ones(50)),
}


def universal_kriging(design, noise):
    inverse, across = np.linalg.inv(FIELD[:40, :40] + noise * np.eye(40)), FIELD[40:, :40]
    precision, gap = (
        design[:40] @ inverse @ design[:40],
        design[40:] - across @ inverse @ design[:40],
    )
    mean = across @ inverse @ Y + gap * (design[:40] @ inverse @ Y) / precision
    return mean, 1 + noise - (across @ inverse * across).sum(1) + gap**2 / precision


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("kind", VAGUE)
def test_predictions_and_joint_distributions(kind, noise):
    term, design = VAGUE[kind]
    process = js.GaussianProcess(js.Exponential(0.3).on("x", "y") + term, OLD, noise=noise)
    mean, variance = universal_kriging(design, noise)
    for each in (process.predict(Y, NEW), process.conditional(Y, NEW)):
        assert_allclose([each.mean, each.variance], [mean, variance], atol=5e-3)


def test_leave_one_out_terms_of_counts():
    def terms(variance):
        process = js.GaussianProcess(js.Exponential(0.3).on("x", "y") + variance, OLD)
        counts = js.ObservedProcess(process, js.observations.Poisson())
        return counts.loo_log_prob(np.round(np.exp(2 + Y / 2)))

    assert_allclose(terms(1e9), terms(1e4), atol=1e-2)
