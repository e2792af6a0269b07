"""Expectation propagation, against the textbook's algorithm and against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.observations import Binomial, Censored, Poisson

RNG = np.random.default_rng(0)
X = np.indices((6, 5)).reshape(2, -1).T / 5
FIELD = np.linalg.cholesky(np.exp(-cdist(X, X) / 0.5)) @ RNG.normal(size=30)
COUNTS, SUCCESSES = RNG.poisson(np.exp(1 + FIELD)), RNG.binomial(8, special.expit(1 + FIELD))
IS_LOW, READ = FIELD < -0.3, 1 + np.maximum(FIELD, -0.3)
THETA = np.array([0.5, 1.2, 0.8])


def censored(f):
    return np.where(IS_LOW, stats.norm.logcdf(READ, f, 0.3), stats.norm.logpdf(READ, f, 0.3))


KINDS = {
    "poisson": (Poisson(), COUNTS, lambda f: stats.poisson.logpmf(COUNTS, np.exp(f))),
    "function": (
        lambda f: dist.Poisson(jnp.exp(f)),
        COUNTS,
        lambda f: stats.poisson.logpmf(COUNTS, np.exp(f)),
    ),
    "binomial": (
        Binomial(8.0),
        SUCCESSES,
        lambda f: stats.binom.logpmf(SUCCESSES, 8, special.expit(f)),
    ),
    "censored": (Censored(0.09, IS_LOW), READ, censored),
}


def textbook(theta, terms):
    """One site at a time, with moments by the trapezoid rule, and nothing of the package's."""
    matrix, grid = theta[1] * np.exp(-cdist(X, X) / theta[0]), np.linspace(-8, 8, 801)
    likelihoods = np.exp(terms(theta[2] + grid[:, None])).T
    precisions, pulls, total = np.full(30, 1e-3), np.zeros(30), np.zeros(30)
    for i in np.tile(range(30), 8):
        covariance = np.linalg.inv(np.linalg.inv(matrix) + np.diag(precisions))
        variance = 1 / (1 / covariance[i, i] - precisions[i])
        mean = variance * (covariance[i] @ pulls / covariance[i, i] - pulls[i])
        tilted = likelihoods[i] * np.exp(-((grid - mean) ** 2) / 2 / variance)
        first = np.average(grid, weights=tilted)
        second = np.average((grid - first) ** 2, weights=tilted)
        precisions[i], pulls[i] = 1 / second - 1 / variance, first / second - mean / variance
        spread = variance + 1 / precisions[i]
        total[i] = np.log(0.02 * tilted.sum() * (spread / variance) ** 0.5)
        total[i] += (pulls[i] / precisions[i] - mean) ** 2 / 2 / spread
    sites = stats.multivariate_normal(cov=matrix + np.diag(1 / precisions))
    return total.sum() + sites.logpdf(pulls / precisions)


def marginal(theta, observation, solver=None, x=X):
    process = js.GaussianProcess(js.Exponential(theta[0], theta[1]), x, theta[2], solver=solver)
    return js.ObservedProcess(process, observation)


@pytest.mark.parametrize(
    ("name", "solver"), [*((name, None) for name in KINDS), ("poisson", js.Grid(X, 29))]
)
def test_value_and_gradient(name, solver):
    observation, y, terms = KINDS[name]
    value, gradient = jax.jit(
        jax.value_and_grad(lambda t: marginal(t, observation, solver).log_prob(y))
    )(THETA)
    assert value == pytest.approx(textbook(THETA, terms), abs=1e-5)
    steps = 1e-3 * np.eye(3)
    slopes = [(textbook(THETA + h, terms) - textbook(THETA - h, terms)) / 2e-3 for h in steps]
    assert_allclose(gradient, slopes, atol=2e-3)


def test_few_neighbours_have_a_close_value_and_gradient():
    solver = js.Vecchia(X, 8)
    both = jax.jit(jax.value_and_grad(lambda t: marginal(t, Poisson(), solver).log_prob(COUNTS)))
    slopes = [(both(THETA + h)[0] - both(THETA - h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_allclose(both(THETA)[1], slopes, atol=0.1)
    assert both(THETA)[0] == pytest.approx(textbook(THETA, KINDS["poisson"][2]), abs=0.3)


def test_a_likelihood_may_close_over_parameters():
    def density(shape):
        return marginal(THETA, lambda f: dist.Gamma(shape, shape * jnp.exp(-f))).log_prob(
            np.exp(FIELD)
        )

    both = jax.jit(jax.value_and_grad(density))
    assert_allclose(both(3.0)[1], (both(3.001)[0] - both(2.999)[0]) / 0.002, atol=1e-4)


def test_pairs_of_binary_values_show_their_variance():
    """Laplace's method errs by over 1 in this difference."""
    y, (nodes, weights) = np.resize([1.0, 1, 0, 0, 1, 0], 60), special.roots_hermitenorm(80)
    x, errors = np.repeat(100.0 * np.arange(30), 2) + np.tile([0, 1e-6], 30), []
    for sd in (0.5, 3.0):
        chances = stats.bernoulli.pmf(y.reshape(30, 2, 1), special.expit(sd * nodes)).prod(1)
        found = marginal([1.0, sd**2, 0.0], Binomial(), x=x).log_prob(y)
        errors.append(found - np.log(chances @ weights / weights.sum()).sum())
    assert abs(errors[1] - errors[0]) < 0.5


def test_three_points_against_quadrature():
    y, (nodes, weights) = np.array([40, 75, 52]), special.roots_legendre(70)
    axes = np.log(y)[:, None] + nodes
    f = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    prior = stats.multivariate_normal(np.full(3, 3.0), np.exp(-cdist(X[:3], X[:3]) / 0.5))
    joint = prior.pdf(f) * stats.poisson.pmf(y, np.exp(f)).prod(-1)
    found = marginal([0.5, 1.0, 3.0], Poisson(), x=X[:3]).log_prob(y)
    assert found == pytest.approx(np.log(joint @ weights @ weights @ weights), abs=0.01)


@pytest.mark.parametrize("name", KINDS)
def test_leave_one_out_against_refits(name):
    observation, y, _ = KINDS[name]
    whole = marginal(THETA, observation)

    @jax.jit
    def without(present):
        return js.ObservedProcess(whole.process, observation, present=present).log_prob(y)

    refits = [without(np.ones(30, bool)) - without(row) for row in ~np.eye(30, dtype=bool)]
    assert abs(jax.jit(whole.loo_log_prob)(y).sum() - sum(refits)) < 1


def test_huge_counts_far_from_the_prior_mean():
    found = marginal([0.5, 4.0, -3.0], lambda f: dist.Poisson(jnp.exp(f))).predict(
        1e5 * (1 + COUNTS), X
    )
    assert_allclose(found.mean, np.log(1e5 * (1 + COUNTS)), atol=1e-3)


def presence(solver, logs):
    process = js.GaussianProcess(js.Exponential(*jnp.exp(logs)), X, solver=solver)
    return js.ObservedProcess(process, Binomial())


def differences(function, at, step=1e-3):
    ends = [(function(at + h), function(at - h)) for h in step * np.eye(len(at))]
    return np.array([(up - down) / 2 / step for up, down in ends])


@pytest.mark.parametrize("solver", [None, js.Vecchia(X, 4)], ids=["dense", "vecchia"])
def test_the_gradient_and_the_hessian_are_those_of_the_log_density(solver):
    def log_density(logs):
        return presence(solver, logs).log_prob(1.0 * (FIELD > 0))

    both, at = jax.jit(jax.value_and_grad(log_density)), np.array([-0.7, 1.0])
    assert_allclose(both(at)[1], differences(lambda at: both(at)[0], at), atol=2e-3)
    hessian = jax.jit(jax.hessian(log_density))(at)
    assert_allclose(hessian, differences(lambda at: both(at)[1], at, 0.02), atol=5e-3)


def test_a_latent_prediction_has_its_own_gradient():
    def mean(logs):
        return presence(None, logs).predict(1.0 * (FIELD > 0), [[0.3, 0.3]]).component_means.sum()

    both, at = jax.jit(jax.value_and_grad(mean)), np.array([-0.7, 1.0])
    assert_allclose(both(at)[1], differences(lambda at: both(at)[0], at, 0.02), atol=2e-3)
