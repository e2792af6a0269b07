"""Posteriors that would mislead a single climb, or an undamped surrogate."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxspec as js
from jaxspec.inference.whitening import mode
from jaxspec.inference.whitening.coordinates import Survey
from jaxspec.inference.whitening.objective import Objective
from jaxspec.inference.whitening.stages import Search
from jaxspec.inference.whitening.surrogate import Surrogate


def test_fine_structure_is_not_taken_for_noise(monkeypatch):
    x = np.linspace(0, 10, 80)
    y = np.sin(x / 2) + 0.7 * np.sin(7 * x) + 0.05 * np.random.default_rng(0).normal(size=80)

    def model():
        kernel = js.SquaredExponential(numpyro.sample("length_scale", dist.LogNormal(1.0, 1.0)))
        noise = numpyro.sample("noise", dist.HalfNormal(0.5))
        numpyro.sample("y", js.GaussianProcess(kernel, x, noise=noise), obs=y)

    assert 0.03 < np.exp(Search.of(model).mode.outer[0] / 2) < 0.07
    monkeypatch.setattr(mode, "_DECISIVE_GAIN", np.inf)
    assert np.exp(Search.of(model).mode.outer[0] / 2) > 0.4


@pytest.mark.parametrize(("gain", "expected"), [(1.5, 0.0), (6.0, -5.0)])
def test_a_mode_with_little_noise_needs_strong_evidence(gain, expected):
    def model():
        noise = numpyro.sample("noise", dist.LogNormal(0.0, 1.0))
        process = js.GaussianProcess(js.Exponential(1.0, 1e6), np.zeros(1), noise=noise)
        numpyro.sample("y", process, obs=np.zeros(1))
        peaks = np.array([0.0, gain]) - 2 * (jnp.log(noise) - np.array([0.0, -5.0])) ** 2
        numpyro.factor("two_modes", jnp.logaddexp(*peaks) + jnp.log(noise) ** 2 / 2)

    found = Search.of(model).mode.outer
    assert found[0] == pytest.approx(expected, abs=0.1)


def test_a_surrogate_that_rises_for_ever_is_damped():
    def model():
        numpyro.sample("f", dist.Normal(0.0, 1.0).expand([2]).to_event(1))

    coordinates, rng = Survey.of(model).coordinates, np.random.default_rng(0)
    runaway = Surrogate(coordinates, np.zeros(2), np.ones(2), 1e-9 * np.eye(2))
    trial, _ = Search(Objective(model), mode.Mode(runaway, np.zeros(2), 0.0, 0.0)).first_trial(rng)
    assert np.abs(trial.exact.features).max() < 6


def test_a_vanishing_noise_has_a_curvature():
    x = np.linspace(0, 1, 30)

    def model():
        kernel = js.Exponential(1.0, numpyro.sample("variance", dist.LogNormal()))
        noise = numpyro.sample("noise", dist.HalfNormal(0.5))
        numpyro.sample("y", js.GaussianProcess(kernel, x, noise=noise), obs=np.sin(3 * x))

    flat, objective = Surrogate.flat(Survey.of(model).coordinates), Objective(model)
    tiny, small = (
        objective.curvature(flat, point, objective.at(flat, point).features)
        for point in (np.array([-40.0, 0.0]), np.array([-14.0, 0.0]))
    )
    np.testing.assert_allclose(tiny.diagonal(), small.diagonal(), rtol=0.01)
