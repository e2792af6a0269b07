"""Each observation's predictive distribution, against SciPy's densities and quadrature."""

from dataclasses import replace

import jax
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxspec as js
from jaxspec.observations import (
    Binomial,
    Censored,
    Hurdle,
    Log,
    NegativeBinomial,
    Poisson,
    Robust,
    Tweedie,
    Warp,
)

COUNTS = {
    "poisson": (Poisson(2.5), lambda f: stats.poisson(2.5 * np.exp(f))),
    "large": (Poisson(3000.0), lambda f: stats.poisson(3000 * np.exp(f))),
    "negative": (
        NegativeBinomial(2.0, 0.4),
        lambda f: stats.nbinom(2.5, 1 / (1 + 0.8 * np.exp(f))),
    ),
    "wild": (NegativeBinomial(9.0, 5.0), lambda f: stats.nbinom(0.2, 1 / (1 + 45 * np.exp(f)))),
    "binomial": (Binomial(40.0), lambda f: stats.binom(40, special.expit(f))),
    "binary": (Binomial(), lambda f: stats.binom(1, special.expit(f))),
}
CONTINUOUS = {
    "warp": Warp(0.8, 0.3, 1.0, 2.0),
    "left_skew": Warp(-0.5, 0.05),
    "straightened": Warp(1.5, 0.2, reach=0.5),
    "hurdle": Hurdle(0.3, 0.2, 1.5, 0.1),
    "tweedie": Tweedie(1.5, 1.4, 2.0),
    "robust": Robust(0.1, 3.0),
    "log_censored": Log(inner=Censored(0.2)),
}


def predicted(observation, mean, sd):
    return js.Prediction(np.array([[mean]]), np.array([[sd**2]]), observation)


@pytest.mark.parametrize("sd", [0.02, 1.2])
@pytest.mark.parametrize("name", COUNTS)
def test_counts(name, sd):
    (observation, given), z = COUNTS[name], np.linspace(-9, 9, 40_001)
    parts, weights = given(0.4 + sd * z), special.softmax(-(z**2) / 2)
    prediction = predicted(observation, 0.4, sd)
    mean = weights @ parts.mean()
    assert_allclose(prediction.mean, mean, rtol=1e-5)
    assert_allclose(prediction.variance, weights @ (parts.var() + (parts.mean() - mean) ** 2), 1e-4)
    for q in (0.03, 0.5, 0.97):
        (k,) = prediction.quantile(q)
        assert weights @ parts.cdf(k - 1) - 1e-4 < q <= weights @ parts.cdf(k) + 1e-4
        assert_allclose(prediction.exceedance(k + 0.5), weights @ parts.sf(k), atol=2e-4)
        assert_allclose(prediction.log_prob([k]), np.log(weights @ parts.pmf(k)), atol=1e-4)
    assert prediction.log_prob([0.5]) == prediction.log_prob([-1.0]) == -np.inf


@pytest.mark.parametrize("name", COUNTS | CONTINUOUS)
def test_draws_follow_the_predictive_distribution(name):
    observation = CONTINUOUS[name] if name in CONTINUOUS else COUNTS[name][0]
    f = np.random.default_rng(0).normal(0.4, 0.7, 40_000)
    draws, prediction = observation.measure(jax.random.key(0), f), predicted(observation, 0.4, 0.7)
    assert abs(draws.mean() - prediction.mean[0]) < 4 * prediction.sd[0] / 200
    assert draws.std() == pytest.approx(prediction.sd[0], rel=0.08)
    for q in (0.05, 0.5, 0.95):
        (value,) = prediction.quantile(q)
        assert np.mean(draws < value) - 0.01 < q < np.mean(draws <= value) + 0.01
        assert np.mean(draws > value) == pytest.approx(prediction.exceedance(value)[0], abs=0.01)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_density_integrates_to_the_exceedance(name):
    prediction = predicted(CONTINUOUS[name], 0.4, 0.7)
    mass = integrate.quad(lambda y: np.exp(prediction.log_prob([y])[0]), 0.3, 1.7)[0]
    assert_allclose(prediction.exceedance(0.3) - prediction.exceedance(1.7), mass, atol=1e-6)


def test_the_warp_runs_from_the_identity_to_a_logarithm():
    y = np.array([0.2, 1.0, 30.0])
    assert_allclose(Warp(0.0, 1e-5).backward(y)[0], y, rtol=1e-6)
    z, log_slope = Warp(1.0, 1e-7, centre=1.0).backward(y)
    assert_allclose([z - 1, log_slope], [np.log(y), -np.log(y)], atol=1e-4)


def test_an_uncertain_field_does_not_give_a_wild_mean():
    template = Warp.prepare(np.exp(np.linspace(-2, 2, 41)), {}, "y")[0]
    # A logarithm up to the largest value, and then its tangent.
    warp, bend = replace(template, skew=template.scale, tails=1e-6), np.exp(2)
    z = np.random.default_rng(0).normal(0, 5, 400_000)
    y = np.where(z < np.log(bend), np.exp(z), bend * (1 + z - np.log(bend)))
    prediction = predicted(warp, 1.0, 5.0)
    assert_allclose([prediction.mean[0], prediction.sd[0]], [y.mean(), y.std()], rtol=0.02)


def test_ties_cannot_make_the_jacobian_infinite():
    template = Warp.prepare(np.append(np.zeros(20), np.arange(1.0, 42)), {}, "y")[0]
    assert template.softness == 20
    # A logarithm of y itself, but for the softness.
    draw = {"_skew": template.scale / template.centre, "_tails": 1e-9}
    warp, _ = numpyro.handlers.substitute(template.declare, draw)(1.0, {})
    y = np.array([0.0, 5.0, 40.0])
    assert_allclose(np.diff(warp.backward(y)[1] + np.log(np.hypot(y, 20))), 0, atol=1e-6)


def test_the_crps_of_counts_is_its_sum():
    prediction, k = predicted(Poisson(4.0), 0.0, 1e-4), np.arange(60)
    expected = np.square(stats.poisson.cdf(k, 4) - (k >= 6)).sum()
    assert js.scores(prediction, [6])["crps"][0] == pytest.approx(expected, rel=0.01)
