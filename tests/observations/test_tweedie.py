"""The Tweedie, against a Poisson mixture of SciPy's gammas."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxspec as js
from jaxspec.observations import Tweedie


def mixture(mean, dispersion, power, terms):
    """On a new first axis: the log chance of each number of amounts, and their sum's law."""
    j = np.arange(1, terms).reshape(-1, *[1] * np.broadcast(mean, dispersion).ndim)
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    return stats.poisson.logpmf(j, rate), stats.gamma(j * (2 - power) / (power - 1), scale=scale)


def log_density(y, mean, dispersion, power, terms=3000):
    chances, sums = mixture(mean, dispersion, power, terms)
    return special.logsumexp(chances + sums.logpdf(y), axis=0)


@jax.jit
def compiled(dispersion, power):
    def density(dispersion, power):
        return Tweedie(dispersion, power).log_likelihood(2.0 + 0 * dispersion, np.log(2.2))

    ones = 1 + 0 * dispersion
    value, by_dispersion = jax.jvp(density, (dispersion, power), (dispersion, 0.0))
    return value, by_dispersion, jax.jvp(density, (dispersion, power), (0 * ones, 1.0))[1]


@pytest.mark.parametrize("most", [25, 250, 2000])
@pytest.mark.parametrize("power", [1.002, 1.05, 1.5, 1.95, 1.9995])
def test_the_density_and_its_slopes(power, most):
    """The largest term is at up to `most` amounts, which decides how compiled code sums them."""
    peaks = np.r_[np.geomspace(1e-3, most, 25), np.linspace(5, 25, 15)]
    dispersion = 2 ** (2 - power) / (peaks * (2 - power))
    expected = log_density(2.0, 2.2, dispersion, power)

    def plain(dispersion, power):
        return Tweedie(dispersion, power).log_likelihood(2.0, np.log(2.2))

    value, by_dispersion, by_power = compiled(dispersion, power)
    assert_allclose([plain(dispersion, power), value], [expected] * 2, rtol=1e-12, atol=1e-8)
    steps = np.array([[-1e-5], [1e-5]])
    (slope,) = np.diff(plain(dispersion * np.exp(steps), power), axis=0) / 2e-5
    assert_allclose(by_dispersion, slope, rtol=1e-3, atol=1e-3)
    steps *= 10 * min(power - 1, 2 - power)
    (slope,) = np.diff(plain(dispersion, power + steps), axis=0) / np.ptp(steps)
    assert_allclose(by_power, slope, rtol=1e-3, atol=1e-2)


def test_chains_in_one_batch_may_sum_in_different_ways():
    y, dispersions = np.array([0.0, 0.3, 9.0]), np.array([3.0, 0.004])

    def total(dispersion):
        return Tweedie(dispersion, 1.5).log_likelihood(y, 0.0).sum()

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(total)))(dispersions)
    expected = [log_density(y[1:], np.ones(2), v, 1.5).sum() - 2 / v for v in dispersions]
    assert_allclose(value, expected, rtol=1e-10)
    differences = [(total(v * 1.00001) - total(v * 0.99999)) / (2e-5 * v) for v in dispersions]
    assert_allclose(slope, differences, rtol=1e-5)


@pytest.mark.parametrize("sd", [0.02, 1.2])
@pytest.mark.parametrize(("dispersion", "power"), [(3.0, 1.5), (0.1, 1.2), (1.0, 1.9)])
def test_the_predictive_distribution(dispersion, power, sd):
    z = np.linspace(-6, 6, 481)
    means, weights = 2 * np.exp(0.4 + sd * z), special.softmax(-(z**2) / 2)
    chances, sums = mixture(means, dispersion, power, 250)
    seen = Tweedie(dispersion, power, exposure=2.0)
    prediction = js.Prediction(np.array([[0.4]]), np.array([[sd**2]]), seen)
    rates = means ** (2 - power) / (dispersion * (2 - power))
    assert_allclose(prediction.exceedance(0.0), 1 - weights @ np.exp(-rates), atol=1e-4)
    assert_allclose(np.exp(prediction.log_prob([0.0])), weights @ np.exp(-rates), atol=1e-5)
    for y in 0.5, 4.0:
        below = np.exp(-rates) + (np.exp(chances) * sums.cdf(y)).sum(0)
        assert_allclose(prediction.exceedance(y), 1 - weights @ below, atol=1e-4)
        density = np.exp(log_density(y, means, dispersion, power, 250))
        assert_allclose(prediction.log_prob([y]), np.log(weights @ density), atol=1e-3)
    assert prediction.log_prob([-1.0]) == -np.inf


@pytest.mark.parametrize(
    ("seen", "y", "message"),
    [
        (Tweedie(1.0, 2.0), 1.0, "power must be above 1 and below 2"),
        (Tweedie(0.0, 1.5), 1.0, "dispersion must be"),
        (Tweedie(1.0, 1.5), -1.0, "negative in row 1"),
    ],
)
def test_what_has_no_likelihood_is_refused(seen, y, message):
    process = js.GaussianProcess(js.Exponential(1.0), [0.0, 1.0])
    with pytest.raises(ValueError, match=message):
        js.ObservedProcess(process, seen).log_prob([0.0, y])


@pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")
def test_a_fit_finds_the_power_and_the_dispersion():
    rng = np.random.default_rng(0)
    x, effort = rng.random(120), rng.uniform(1, 3, 120)
    means = 300 * effort * np.exp(np.sin(5 * x))
    y = rng.gamma(rng.poisson(means**0.5 / 15), 15 * means**0.5)
    options = {"kernel": "exponential", "method": "laplace", "max_draws": 50, "progress": False}
    fit = js.fit(x, y, likelihood="tweedie", exposure=effort, **options)
    for name, truth in {"power": 1.5, "dispersion": 30.0}.items():
        draws = np.log(fit.draws[name])
        assert abs(draws.mean() - np.log(truth)) < 3 * draws.std() < 1.5 * np.log(truth)
