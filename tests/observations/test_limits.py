"""Bounds and censoring, against SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxspec as js
from jaxspec.data.table import Data
from jaxspec.observations import Bounded, Censored, Hurdle, Log, Squash
from jaxspec.observations.base import Observation
from jaxspec.observations.mixtures import Widened
from jaxspec.workflow.candidates import candidates

RNG = np.random.default_rng(0)
APART = 100.0 * np.arange(4)


def test_each_kind_of_censoring_has_its_probability_under_a_transform():
    y, normal = np.array([2.0, 0.5, 3.0, 1.0]), stats.lognorm(1.25**0.5)
    seen = Censored(0.25, np.arange(4) == 1, np.arange(4) == 2, np.array([2.0, 0.5, 3.0, 4.0]))
    process = js.GaussianProcess(js.Exponential(1.0), APART)
    expected = normal.pdf(2), normal.cdf(0.5), normal.sf(3), normal.cdf(4) - normal.cdf(1)
    found = js.ObservedProcess(process, Log(inner=seen))
    np.testing.assert_allclose(found.loo_log_prob(y), np.log(expected), atol=1e-6)
    assert found.log_prob(y) == pytest.approx(np.log(expected).sum(), abs=1e-6)


def test_an_interval_far_in_a_tail_keeps_its_accuracy():
    found = Censored(1.0, up_to=np.array([31.0, -30.0])).log_likelihood(
        np.array([30.0, -31.0]), 0.0
    )
    np.testing.assert_allclose(found, stats.norm.logsf(30), rtol=1e-9)


def test_values_on_a_bound_are_censored_there():
    process = js.GaussianProcess(js.Exponential(1.0), APART, mean=0.4)
    seen, normal = (
        js.ObservedProcess(process, Bounded(Censored(0.21), 0.0, 1.0)),
        stats.norm(0.4, 1.1),
    )
    expected = normal.cdf(0), normal.pdf(0.3), normal.sf(1), normal.pdf(0.9)
    assert seen.log_prob(np.array([0, 0.3, 1, 0.9])) == pytest.approx(np.log(expected).sum(), 1e-6)


@pytest.mark.parametrize("inner", [Observation(), Squash(0.0, 1.0, 0.5, 0.1, 0.02), Log()])
def test_a_bounded_prediction_is_the_clipped_one(inner):
    draws = np.clip(inner.measure(None, RNG.normal(0.3, 0.8, 400_000)), 0, 1)
    found = js.Prediction(np.array([[0.3], [0.3]]), np.full((2, 1), 0.64), Bounded(inner, 0.0, 1.0))
    expected = draws.mean(), draws.std(), *np.quantile(draws, [0.02, 0.3, 0.98])
    ours = found.mean, found.sd, *map(found.quantile, (0.02, 0.3, 0.98))
    np.testing.assert_allclose(np.ravel(ours), expected, atol=0.005)


def test_squash_runs_from_the_logit_to_the_identity():
    y = np.array([0.01, 0.4, 0.9])
    np.testing.assert_allclose(Squash(0, 1, 0.5).backward(y)[0], 0.5 + special.logit(y) / 4)
    np.testing.assert_allclose(Squash(0, 1, 0.5, 1e4, 1e4).backward(y)[0], y, atol=1e-6)
    squash = Squash(0.0, 1.0, 0.3, 0.1, 0.5)
    z, log_slope = squash.backward(y)
    np.testing.assert_allclose(squash.forward(z), y)
    np.testing.assert_allclose(
        jax.grad(lambda y: squash.backward(y)[0].sum())(y), np.exp(log_slope)
    )


def test_a_hurdles_exposure_adds_to_its_field():
    y, plain, exposed = (
        np.array([0.0, 2.0]),
        Hurdle(0.3, 0.2, 1.0),
        Hurdle(0.3, 0.2, 1.0, exposure=3.0),
    )
    for method, given in [("log_predictive", [y]), ("exceedance", [y]), ("moments", [])]:
        expected = getattr(plain, method)(*given, np.log(3) + 0.1, 0.5)
        np.testing.assert_allclose(getattr(exposed, method)(*given, 0.1, 0.5), expected)


def test_a_joint_draw_has_calm_patches_and_rough_ones():
    widened = Widened(Observation(), 0.0, 1.0, np.array([0, 0, 1]))
    sizes = np.log(widened.scatter(jax.random.key(0), np.ones((2000, 3))))
    assert np.corrcoef(sizes.T)[0] == pytest.approx([1, 1, 0], abs=0.08)


def test_marked_cells_and_words_are_read_as_limits():
    x, cells = np.arange(5.0), pd.Series(["<0.5", "2", " > 9", "≤1", "3.5"], name="lead")
    marked = Data.of(x, cells, censored="marked", up_to=[np.nan, 2.5, np.nan, np.nan, np.nan])
    worded = Data.of(x, marked.y, censored=["below", "no", "Above", "below", None])
    assert marked.y.tolist() == [0.5, 2, 9, 1, 3.5] and marked.value_name == "lead"
    assert marked.censored.tolist() == worded.censored.tolist() == [1, 0, 2, 1, 0]
    assert marked.up_to.tolist() == [0.5, 2.5, 9, 1, 3.5]
    with pytest.raises(ValueError, match="up_to is below y"):
        Data.of(x, marked.y, up_to=np.ones(5))


@pytest.mark.parametrize(
    ("bounds", "message"), [((0, 3), "outside its bounds"), ((3, 0), "in order"), (5, "low, high")]
)
def test_impossible_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        js.fit(np.arange(6.0), np.arange(6.0), bounds=bounds)


NORMAL = RNG.normal(size=200)


@pytest.mark.parametrize(
    ("y", "first"),
    [
        (1.0 * (NORMAL > 1), {"likelihood": "binomial"}),
        (RNG.poisson(np.exp(NORMAL)), {"likelihood": "negative_binomial"}),
        ((NORMAL > 0) * np.exp(NORMAL), {"likelihood": "hurdle"}),
        (np.round(100 * special.expit(4 * NORMAL)), {"bounds": (0, 100)}),
        ((0.5 + 0.4 * NORMAL).clip(0, 1), {"bounds": (0, 1)}),
        (np.linspace(62, 99.9, 200), {}),
        (np.exp(NORMAL), {"bounds": (0, None)}),
        (np.round(600 + 90 * NORMAL), {}),
        (NORMAL - NORMAL.min() + 0.2, {}),
    ],
)
def test_the_values_narrow_down_the_observation(y, first):
    assert candidates(Data.of(np.arange(200.0), y))[0] == first


def test_a_detection_limit_is_not_a_value():
    """Counts of "<2" and 3, 4, … are concentrations, and ">100" does not make percentages."""
    y, x = np.round(np.exp(1 + NORMAL)), np.arange(200.0)
    assert candidates(Data.of(x, y.clip(2), censored=y < 2)) == [{"bounds": (0, None)}]
    high = np.round(95 + 5 * NORMAL)
    sides = np.where(high > 100, "above", "no")
    assert candidates(Data.of(x, high.clip(max=100), censored=sides)) == [{}]
