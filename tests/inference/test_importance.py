import numpy as np
import pytest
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


def test_draws_that_all_lack_a_density_are_not_weighted_equally():
    with pytest.raises(ValueError, match="not finite at any draw"):
        pareto_smooth(np.full(100, np.nan))
