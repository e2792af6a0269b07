"""The default sampler against closed forms, and its diagnostics against ArviZ's."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.signal import lfilter

from jaxspec.inference.samplers import independence
from jaxspec.inference.samplers.mixture import Mixture
from jaxspec.numerics.convergence import import_arviz, r_hat_and_ess
from jaxspec.runtime.progress import progress_bar


def skewed():
    rate = numpyro.sample("rate", dist.Gamma(1.5, 1.0))
    numpyro.sample("count", dist.Poisson(rate), obs=jnp.array([0, 1]))


def sampled():
    return independence.sample_independently(
        skewed, np.random.default_rng(0), progress_bar("", False), 4, 4000
    )


def assert_is_the_gamma(chains):
    for q in (0.025, 0.5, 0.975):
        share = np.mean(chains.draws["rate"] < stats.gamma.ppf(q, 2.5, scale=1 / 3))
        assert abs(share - q) < 4 * np.sqrt(q * (1 - q) / chains.diagnostics["ess"])


def test_a_conjugate_posterior():
    chains = sampled()
    assert "proposals" in chains.diagnostics
    assert_is_the_gamma(chains)


def test_nuts_takes_over_from_weights_with_a_heavy_tail(monkeypatch):
    monkeypatch.setattr(independence, "pareto_smooth", lambda _: (None, 0.9))
    monkeypatch.setattr(independence, "_MAX_PROPOSALS", 3000)
    chains = sampled()
    assert "gradients" in chains.diagnostics
    assert_is_the_gamma(chains)


def chain_under_a_wrong_proposal(rng, steps, offers):
    state, draws = rng.normal(), []
    for _ in range(steps):
        pool = np.append(state, rng.normal(1.0, 1.3, offers))
        log_weights = ((pool - 1) / 1.3) ** 2 / 2 - pool**2 / 2
        kept, following = independence.step(log_weights, max(offers // 2, 1), rng)
        state = pool[following]
        draws.append(pool[kept])
    return np.hstack(draws)


def test_steps_correct_a_wrong_proposal_however_few_the_offers():
    # Resampling two offers alone would leave a mean of 0.5.
    draws = chain_under_a_wrong_proposal(np.random.default_rng(0), 10_000, 2)
    assert [draws.mean(), draws.std()] == pytest.approx([0, 1], abs=0.06)


def test_the_effective_size_of_the_steps_draws_is_their_real_one():
    rng = np.random.default_rng(0)
    chains = np.array([chain_under_a_wrong_proposal(rng, 4, 100) for _ in range(600)])
    (claimed,) = r_hat_and_ess(chains[..., None])[1] / len(chains)
    assert claimed == pytest.approx(1 / np.mean(chains.mean(1) ** 2), rel=0.25)


def test_a_mixtures_draws_have_its_density():
    rng = np.random.default_rng(0)
    points = np.exp(rng.normal(size=(600, 3)) / 2) - 1
    start = Mixture.standard(stats.ortho_group.rvs(3, random_state=0), 2)
    mixture = start.refitted(points, np.full(600, 1 / 600), rng)
    draws = mixture.draw(rng, 200_000)
    weights = np.exp(stats.norm.logpdf(draws, 0.1, 0.4).sum(1) - mixture.log_density(draws))
    assert weights.mean() == pytest.approx(1, abs=0.02)
    assert np.average(draws, 0, weights) == pytest.approx([0.1] * 3, abs=0.01)
    assert np.average((draws - 0.1) ** 2, 0, weights) == pytest.approx([0.16] * 3, abs=0.005)


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_diagnostics_are_arvizs(memory):
    values = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, 501))).round(1)
    (r_hat,), (ess,) = r_hat_and_ess(values[..., None])
    assert r_hat == pytest.approx(float(import_arviz().rhat(values)), abs=1e-9)
    assert ess == pytest.approx(float(import_arviz().ess(values)), rel=0.02)
