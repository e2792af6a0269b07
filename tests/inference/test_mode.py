"""Posteriors that would mislead a single climb."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import jaxspec as js
from jaxspec.inference import search
from jaxspec.inference.sampler import piloted
from jaxspec.inference.target import Target


def mode_of(model, on_progress=None):
    return search.Mode.of(Target.of(model), 4, on_progress).state.draw


def test_fine_structure_is_not_taken_for_noise(monkeypatch):
    x = np.linspace(0, 10, 80)
    y = np.sin(x / 2) + 0.7 * np.sin(7 * x) + 0.05 * np.random.default_rng(0).normal(size=80)

    def model():
        kernel = js.SquaredExponential(numpyro.sample("length_scale", dist.LogNormal(1.0, 1.0)))
        noise = numpyro.sample("noise", dist.HalfNormal(0.5))
        numpyro.sample("y", js.GaussianProcess(kernel, x, noise=noise), obs=y)

    assert 0.03 < mode_of(model)["noise"] ** 0.5 < 0.07
    monkeypatch.setattr(search, "_DECISIVE_GAIN", np.inf)
    assert mode_of(model)["noise"] ** 0.5 > 0.4


@pytest.mark.parametrize(("gain", "expected"), [(1.5, 0.0), (6.0, -5.0)])
def test_a_mode_with_little_noise_needs_strong_evidence(gain, expected):
    def model():
        noise = numpyro.sample("noise", dist.LogNormal(0.0, 1.0))
        process = js.GaussianProcess(js.Exponential(1.0, 1e6), np.zeros(1), noise=noise)
        numpyro.sample("y", process, obs=np.zeros(1))
        peaks = np.array([0.0, gain]) - 2 * (jnp.log(noise) - np.array([0.0, -5.0])) ** 2
        numpyro.factor("two_modes", jnp.logaddexp(*peaks) + jnp.log(noise) ** 2 / 2)

    assert np.log(mode_of(model)["noise"]) == pytest.approx(expected, abs=0.5)


def test_scoring_finds_the_mode_that_scipy_does_in_few_evaluations():
    rng = np.random.default_rng(0)
    x = rng.random((60, 2))
    h = np.linalg.norm(x[:, None] - x, axis=-1)
    y = 5 + np.linalg.cholesky(2 * np.exp(-h / 0.3) + 0.1 * np.eye(60)) @ rng.normal(size=60)

    def model():
        logs = numpyro.sample("logs", dist.Normal(0.0, 3.0).expand([3]).to_event(1))
        scale, variance, level = jnp.exp(logs)
        kernel = js.Exponential(scale, variance)
        numpyro.sample("y", js.GaussianProcess(kernel, x, level, noise=0.1), obs=y)

    def loss(logs):
        scale, variance, level = np.exp(logs)
        matrix = variance * np.exp(-h / scale) + 0.1 * np.eye(60)
        return logs @ logs / 18 - stats.multivariate_normal(cov=matrix).logpdf(y - level)

    logs = mode_of(model, (evaluations := []).append)["logs"]
    assert loss(logs) < optimize.minimize(loss, np.ones(3)).fun + search.MAX_SHORTFALL
    assert 0 < sum(evaluations) < 100


def test_a_search_that_stops_short_is_not_called_converged(monkeypatch):
    def model():
        level = numpyro.sample("level", dist.Normal(0.0, 9.0))
        numpyro.sample("y", js.GaussianProcess(js.Exponential(1.0), np.zeros(1), level), obs=[3.0])

    monkeypatch.setattr(search.Mode, "_higher", lambda *_: None)
    with pytest.warns(js.ConvergenceWarning, match="search for the mode stopped"):
        assert not js.sample(model, method="laplace", progress=False).converged


@pytest.mark.parametrize("frequency", [1.1, 1.3, 1.9])
def test_a_quick_cycle_beside_a_smooth_trend_is_not_taken_for_noise(frequency):
    x, noise = np.arange(300.0), np.random.default_rng(0).normal(0, 0.2, 300)
    y, basis = (
        10 * np.sin(x / 100) + 0.9 * np.sin(frequency * x) + noise,
        js.SplineBasis.from_locations(x, 12),
    )

    def model():
        kernel = js.SpectralKernel(js.sample_spectrum("spectrum", basis, 1), 1, 50.0)
        numpyro.sample(
            "y", js.GaussianProcess(kernel, x, noise=js.sample_noise("noise", 10.0)), obs=y
        )

    mode = piloted(search.Mode.of(Target.of(model), 4))
    assert mode.state.draw["noise"] == pytest.approx(noise.var(), rel=0.3)
