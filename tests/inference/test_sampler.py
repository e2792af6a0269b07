"""The default sampler against closed forms, and its diagnostics against ArviZ's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats
from scipy.signal import lfilter

import jaxspec as js
from jaxspec.inference import sampler
from jaxspec.inference.search import Mode
from jaxspec.inference.target import Target
from jaxspec.numerics.convergence import Convergence, import_arviz, r_hat_and_ess, tail_ess


def skewed():
    rate = numpyro.sample("rate", dist.Gamma(1.5, 1.0))
    numpyro.sample("count", dist.Poisson(rate), obs=jnp.array([0, 1]))


def assert_is_the_gamma(posterior):
    assert posterior.converged
    for q in (0.025, 0.5, 0.975):
        share = np.mean(posterior.draws["rate"] < stats.gamma.ppf(q, 2.5, scale=1 / 3))
        assert abs(share - q) < 4 * np.sqrt(q * (1 - q) / posterior.diagnostics["ess"])


@pytest.mark.parametrize("method", ["independence", "laplace", "nuts"])
def test_a_conjugate_posterior(method):
    assert_is_the_gamma(js.sample(skewed, method=method, progress=False))


VALUES = np.array([0.3, -1.2, 0.8, 2.0, -0.4, 0.1])


def unknown_variance():
    """The values are independent, so the precision's posterior is a gamma."""
    kernel = js.Exponential(1e-3, 1 / numpyro.sample("precision", dist.Gamma(2.0, 1.0)))
    numpyro.sample("y", js.GaussianProcess(kernel, np.arange(6.0)), obs=VALUES)


@pytest.mark.parametrize(
    "method, least_reach, work",
    [
        ("independence", 0, "proposals"),
        ("independence", 9, "gradients"),
        ("laplace", 0, "pareto_k"),
    ],
)
def test_a_process_gets_its_exact_posterior(method, least_reach, work, monkeypatch):
    """If the surrogate is given up, exact gradients take its place."""
    monkeypatch.setattr(sampler, "_LEAST_REACH", least_reach)
    monkeypatch.setattr(sampler, "_EXACT_ACCEPTANCE", 2.0 if least_reach else 0.35)
    posterior = js.sample(unknown_variance, method=method, progress=False)
    assert posterior.converged and work in posterior.diagnostics
    for q in (0.05, 0.5, 0.95):
        limit = stats.gamma.ppf(q, 5, scale=1 / (1 + VALUES @ VALUES / 2))
        share = np.mean(posterior.draws["precision"] < limit)
        assert abs(share - q) < 4 * np.sqrt(q * (1 - q) / posterior.diagnostics["ess"])


@pytest.mark.parametrize("method, a_draw", [("independence", 8), ("laplace", 1)])
def test_max_draws_caps_the_work_and_too_few_are_not_converged(method, a_draw):
    with pytest.warns(js.ConvergenceWarning) as told:
        posterior = js.sample(unknown_variance, method=method, max_draws=40, progress=False)
    assert "max_draws" in str(told[0].message)
    assert not posterior.converged and posterior.diagnostics["proposals"] <= a_draw * 4 * 40


def test_chains_that_drift_together_have_not_converged():
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    assert Convergence.of({"a": noise}).reached
    assert not Convergence.of({"a": noise + np.linspace(0, 1, 1000)}).reached


def test_arviz_gets_each_chain_as_it_was_walked(monkeypatch):
    walked, advance = [], sampler.Sampler.advance

    def recorded(self):
        statistics = advance(self)
        walked.append(self.state.draw["rate"])
        return statistics

    monkeypatch.setattr(sampler.Sampler, "advance", recorded)
    draws = js.sample(skewed, progress=False).to_arviz().posterior["rate"].values
    np.testing.assert_array_equal(draws, np.transpose(walked)[:, -draws.shape[1] :])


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
    low, high = np.quantile(grid, [0.25, 0.75], weights=weights, method="inverted_cdf")
    assert low < Mode.of(Target.of(model), 4).state.draw["sd"] < high
    posterior = js.sample(model, method="laplace", progress=False)
    assert posterior.converged and abs(posterior.draws["sd"].mean() - mean) < 0.4 * sd


def test_chains_reach_the_tails_that_weak_data_leave_to_a_spline(optimised):
    """The answer is by brute force: draws from the prior, weighted by their likelihood."""
    x = np.random.default_rng(0).random((25, 2))
    y, basis = np.sin(6 * x[:, 0]) + x[:, 1], js.SplineBasis.from_locations(x, 10)
    y = y - y.mean() + np.random.default_rng(1).normal(0, 0.3, 25)

    def model():
        kernel = js.SpectralKernel(js.sample_spectrum("s", basis, dim=2), 2, 0.6)
        numpyro.sample("y", js.GaussianProcess(kernel, x, noise=0.09), obs=y)

    def from_prior(key):
        trace = handlers.trace(handlers.seed(model, key)).get_trace()
        return trace["y"]["fn"].log_prob(y), {k: trace[k]["value"] for k in names}

    names, levels = ("s_tau", "s_nu", "s_length_scale"), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    logs, prior = jax.lax.map(from_prior, jax.random.split(jax.random.key(0), 15_000))
    weights = np.exp(logs - logs.max())
    assert weights.sum() ** 2 / np.square(weights).sum() > 1000
    posterior = js.sample(model, progress=False)
    assert posterior.converged and "proposals" in posterior.diagnostics
    errors = np.sqrt(levels * (1 - levels) * (1 / 400 + 1 / 1000))
    for name in names:
        quantiles = np.quantile(prior[name], levels, weights=weights, method="inverted_cdf")
        shares = (posterior.draws[name][..., None] < quantiles).mean((0, 1))
        assert (np.abs(shares - levels) < 3 * errors).all(), (name, shares)


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_diagnostics_are_arvizs(memory):
    values = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 501))).round(1)
    (r_hat,), (ess,) = r_hat_and_ess(values[..., None])
    assert r_hat == pytest.approx(float(import_arviz().rhat(values)), abs=1e-9)
    assert ess == pytest.approx(float(import_arviz().ess(values)), rel=0.02)
    expected = float(import_arviz().ess(values, method="tail", prob=(0.05, 0.95)))
    assert tail_ess(values[..., None])[0] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("method", ["independence", "laplace"])
def test_a_density_that_is_undefined_in_part_is_sampled_where_it_is_defined(method):
    def model():
        numpyro.factor("root", jnp.log(1 + numpyro.sample("a", dist.Normal())))

    draws = js.sample(model, method=method, progress=False).draws["a"]
    # The mean of (1 + a) φ(a) on a > −1.
    expected = stats.norm.cdf(1) / (stats.norm.cdf(1) + stats.norm.pdf(1))
    assert draws.min() > -1 and draws.mean() == pytest.approx(expected, abs=0.15)


def test_laplace_tests_its_moves_if_the_surrogate_has_a_false_mode(monkeypatch):
    monkeypatch.setattr("jaxspec.inference.importance._LOST", -np.inf)
    posterior = js.sample(unknown_variance, method="laplace", progress=False)
    assert posterior.converged and "pareto_k" not in posterior.diagnostics
    median = stats.gamma.median(5, scale=1 / (1 + VALUES @ VALUES / 2))
    assert abs(np.mean(posterior.draws["precision"] < median) - 0.5) < 2 / 100**0.5
