"""Likelihoods from NumPyro's own distributions, against sums over a grid of one shared effect."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.nn import sigmoid
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.special import expit

import jaxspec as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

F = np.linspace(-5, 5, 1001)[:, None]
TABLE, CUTS = pd.DataFrame({"place": [0, 0, 1, 1]}), np.array([-0.5, 1.0])
CLASSES = np.diff(expit(np.r_[-np.inf, CUTS, np.inf] - F))
# Each has its function, some values, their densities at each f, and their mean there.
KINDS = {
    "gamma": (
        lambda f: dist.Gamma(4.0, 4.0 * jnp.exp(-f)),
        [1.5, 2.5, 0.3, 1.0],
        lambda y: stats.gamma.pdf(y, 4, scale=np.exp(F) / 4),
        np.exp(F),
    ),
    "beta": (
        lambda f: dist.Beta(9 * sigmoid(f), 9 * sigmoid(-f)),
        [0.7, 0.8, 0.2, 0.5],
        lambda y: stats.beta.pdf(y, 9 * expit(F), 9 * expit(-F)),
        expit(F),
    ),
    "zero-inflated": (
        lambda f: dist.ZeroInflatedPoisson(0.2, jnp.exp(f)),
        [3, 2, 0, 1],
        lambda y: 0.2 * (y == 0) + 0.8 * stats.poisson.pmf(y, np.exp(F)),
        0.8 * np.exp(F),
    ),
    "ordered": (
        lambda f: dist.OrderedLogistic(f, CUTS),
        [2, 1, 0, 1],
        lambda y: CLASSES[:, y],
        CLASSES @ np.arange(3)[:, None],
    ),
}


def process(data):
    variance = numpyro.sample("variance", dist.LogNormal())
    return js.GaussianProcess(js.Nugget(variance).on("place"), data)


def by_place(densities):
    """The prior times the likelihood on the grid, for each of the two places."""
    return 0.01 * stats.norm.pdf(F, scale=0.5**0.5) * densities.reshape(-1, 2, 2).prod(-1)


def expected(densities, values):
    return (by_place(densities) * values).sum(0) / by_place(densities).sum(0)


@pytest.mark.parametrize("kind", ["beta", "zero-inflated", "ordered"])
def test_a_prediction_follows_the_function(kind):
    function, y, density, mean = KINDS[kind]

    def model(data):
        numpyro.sample("y", js.ObservedProcess(process(data), function), obs=np.array(y))

    found = js.Posterior(model, {"variance": [0.5]}, TABLE).predict("y", {"place": [0, 1]})
    assert_allclose(found.mean, expected(density(np.array(y)), mean), rtol=0.02)


def test_a_delta_model_its_folds_and_its_ranks():
    catch = np.array([1.5, 2.5, 0.0, 1.0])
    gamma, _, density, _ = KINDS["gamma"]

    def model(data):
        field = process(data)
        found = js.ObservedProcess(field, js.observations.Binomial())
        numpyro.sample("found", found, obs=catch > 0)
        numpyro.sample("amount", js.ObservedProcess(field, gamma, present=catch > 0), obs=catch)

    posterior = js.Posterior(model, {"variance": np.full(20, 0.5)}, TABLE)
    total = posterior.total(
        ["found", "amount"], {"place": [0, 1]}, by="place", num_draws=4000, among=1
    )
    amounts = np.where(catch > 0, density(catch), 1.0)
    chance = expected(np.where(catch > 0, expit(F), expit(-F)), expit(F))
    assert_allclose(total["mean"], chance * expected(amounts, np.exp(F)), rtol=0.04)
    scores = posterior.cross_validate("amount", "place")["elpd"]
    assert_allclose(scores, np.log(by_place(amounts).sum(0)), atol=0.01)
    others = np.where([False, True, False, False], amounts, 1.0)
    below = expected(others, special.gammainc(4, 4 * catch[[0, 3]] / np.exp(F)))
    ranks = posterior.ranks("amount")
    assert_allclose(ranks[[0, 3]], below, atol=0.05)
    assert np.isnan(ranks[2])


def test_a_weight_is_a_power_on_its_row():
    y, weights = np.array([3, 2, 0, 1]), np.array([2.0, 0.5, 0.0, 3.0])
    field = js.GaussianProcess(js.Nugget(0.5).on("place"), TABLE)
    seen = js.ObservedProcess(field, js.observations.Poisson(), weights=weights)
    densities = stats.poisson.pmf(y, np.exp(F)) ** weights
    assert_allclose(jax.jit(seen.log_prob)(y), np.log(by_place(densities).sum(0)).sum(), atol=0.01)
    with pytest.raises(ValueError, match="weights must be finite and zero or positive"):
        js.ObservedProcess(field, js.observations.Poisson(), weights=-weights)
    with pytest.raises(ValueError, match="noise=variance / weights"):
        js.ObservedProcess(field, js.observations.Log(), weights=weights)
