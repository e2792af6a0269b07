import numpy as np
import pytest
from scipy import stats

import jaxspec as js
from jaxspec.process.prediction import merge_components

RNG = np.random.default_rng(0)
MEANS, SDS = 3 * RNG.normal(size=(64, 20)), RNG.lognormal(size=(64, 20))
MIXTURE = js.Prediction(MEANS, SDS**2)


def test_interval_and_density_are_the_mixtures():
    for bound, q in zip(MIXTURE.interval(0.9), (0.05, 0.95), strict=True):
        np.testing.assert_allclose(stats.norm.cdf(bound, MEANS, SDS).mean(0), q, atol=1e-10)
    y = np.linspace(-5, 5, 20)
    np.testing.assert_allclose(np.exp(MIXTURE.log_prob(y)), stats.norm.pdf(y, MEANS, SDS).mean(0))


def test_merging_keeps_the_mean_and_variance():
    merged = merge_components(js.Prediction(MEANS, SDS**2), 16)
    assert len(merged.component_means) == 16
    np.testing.assert_allclose(merged.mean, MEANS.mean(0))
    np.testing.assert_allclose(merged.variance, (MEANS**2 + SDS**2).mean(0) - MEANS.mean(0) ** 2)


def test_bad_input():
    with pytest.raises(ValueError, match="level must be between"):
        MIXTURE.interval(95)
    with pytest.raises(ValueError, match="20 targets"):
        MIXTURE.log_prob(np.zeros(3))
