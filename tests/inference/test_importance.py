import numpy as np
import pytest
from jaxspec.inference.whitening.marginal import SkewedNormal, approximate
from numpyro.infer.importance import _psis_khat
from scipy import stats

from jaxspec.numerics.importance import pareto_smooth, resample

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_matches_numpyro_and_the_truth(shape):
    log_weights = np.log(stats.genpareto.rvs(shape, size=200_000, random_state=1))
    weights, k = pareto_smooth(log_weights)
    assert k == pytest.approx(_psis_khat(log_weights), abs=0.01)
    assert k == pytest.approx(shape, abs=0.15)
    assert weights.sum() == pytest.approx(1)


def test_resampling_keeps_each_draw_in_proportion():
    counts = np.bincount(resample(np.array([0.5, 0.0, 0.125, 0.375]), 80, RNG))
    np.testing.assert_array_equal(counts, [40, 0, 10, 30])


def test_marginal_finds_a_skewed_and_a_narrow_distant_coordinate():
    skewed, narrow = stats.loggamma(2.0), stats.norm(3, 0.01)
    found = approximate(
        lambda v: skewed.logpdf(v[:, 0]) + narrow.logpdf(v[:, 1]),
        SkewedNormal.normal(np.zeros(2), np.eye(2)),
        RNG,
        4000,
    )
    q = np.array([0.05, 0.5, 0.95])
    quantiles = np.quantile(found(RNG.normal(size=(50_000, 2)))[0], q, axis=0)
    np.testing.assert_allclose(quantiles[:, 0], skewed.ppf(q), atol=0.12)
    np.testing.assert_allclose(quantiles[:, 1], narrow.ppf(q), atol=0.002)


def test_draws_that_all_lack_a_density_are_not_weighted_equally():
    with pytest.raises(ValueError, match="not finite at any draw"):
        pareto_smooth(np.full(100, np.nan))
