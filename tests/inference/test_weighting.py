"""The default sampler against closed forms, and its diagnostics against ArviZ's."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.signal import lfilter

import jaxspec as js
from jaxspec.inference.samplers import adaptive
from jaxspec.numerics.convergence import import_arviz, r_hat_and_ess, tail_ess


def skewed():
    rate = numpyro.sample("rate", dist.Gamma(1.5, 1.0))
    numpyro.sample("count", dist.Poisson(rate), obs=jnp.array([0, 1]))


def assert_is_the_gamma(posterior):
    assert posterior.converged
    for q in (0.025, 0.5, 0.975):
        share = np.mean(posterior.draws["rate"] < stats.gamma.ppf(q, 2.5, scale=1 / 3))
        assert abs(share - q) < 4 * np.sqrt(q * (1 - q) / posterior.diagnostics["ess"])


@pytest.mark.parametrize("method", ["independence", "laplace"])
def test_a_conjugate_posterior(method):
    posterior = js.sample(skewed, method=method, progress=False)
    assert "proposals" in posterior.diagnostics
    assert_is_the_gamma(posterior)


def test_nuts_takes_over_from_weights_that_stay_too_heavy(monkeypatch):
    sizes = []

    def heavy(log_weights):
        sizes.append(len(log_weights))
        return np.full(len(log_weights), 1 / len(log_weights)), 0.9

    monkeypatch.setattr(adaptive, "pareto_smooth", heavy)
    posterior = js.sample(skewed, max_draws=600, progress=False)
    assert len(set(sizes)) > 3 and "gradients" in posterior.diagnostics
    assert posterior.diagnostics["tail_ess"] >= 400
    assert_is_the_gamma(posterior)


@pytest.mark.parametrize("method", ["independence", "laplace"])
def test_max_draws_caps_the_work_and_too_few_are_not_converged(method):
    with pytest.warns(js.ConvergenceWarning) as told:
        posterior = js.sample(skewed, method=method, max_draws=40, progress=False)
    assert "max_draws" in str(told[0].message)
    assert not posterior.converged and posterior.diagnostics["proposals"] <= 320


def test_weights_find_a_group_sd_that_is_far_from_its_joint_mode():
    means = np.random.default_rng(0).normal(0, 0.6, 12)

    def model():
        sd = numpyro.sample("sd", dist.HalfNormal(1.0))
        effects = numpyro.sample("effects", dist.Normal().expand([12]).to_event(1))
        numpyro.sample("y", dist.Normal(sd * effects, 0.3), obs=means)

    grid = np.linspace(0.005, 3, 600)
    weights = stats.norm.pdf(means, 0, np.hypot(grid, 0.3)[:, None]).prod(1) * stats.norm.pdf(grid)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    posterior = js.sample(model, method="laplace", progress=False)
    assert posterior.converged and abs(posterior.draws["sd"].mean() - mean) < 0.4 * sd


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_diagnostics_are_arvizs(memory):
    values = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 501))).round(1)
    (r_hat,), (ess,) = r_hat_and_ess(values[..., None])
    assert r_hat == pytest.approx(float(import_arviz().rhat(values)), abs=1e-9)
    assert ess == pytest.approx(float(import_arviz().ess(values)), rel=0.02)
    expected = float(import_arviz().ess(values, method="tail", prob=(0.05, 0.95)))
    assert tail_ess(values[..., None])[0] == pytest.approx(expected, rel=0.05)
