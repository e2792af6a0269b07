import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import Predictive
from scipy import stats

import jaxspec as js
from jaxspec.priors.spectrum import EndDifferences

K, TAU = 8, 0.7
BASIS = js.SplineBasis(0.0, 4.0, K)


@pytest.fixture(scope="module")
def walks():
    """Ensley's walk by its recursion, and which of the draws are integrable."""
    beta = TAU * np.random.default_rng(0).normal(size=(200_000, K))
    beta[:, 1] += beta[:, 0]
    for k in range(2, K):
        beta[:, k] += 2 * beta[:, k - 1] - beta[:, k - 2]
    return beta, (beta[:, 1] > beta[:, 0]) & (beta[:, -1] < beta[:, -2])


def test_density_is_the_walk_over_the_probability_of_integrable_tails(walks):
    beta, kept = walks
    b = beta[kept][0]
    means = np.r_[0, b[0], 2 * b[1:-1] - b[:-2]]
    expected = stats.norm.logpdf(b, means, TAU).sum() - np.log(kept.mean())
    prior = js.RandomWalkPrior(BASIS, TAU, validate_args=False)
    assert prior.log_prob(b) == pytest.approx(expected, abs=4 / np.sqrt(kept.sum()))
    assert prior.log_prob(beta[~kept][0]) == -np.inf


@pytest.mark.parametrize("centred", [True, False])
def test_draws_match_rejection_sampling(walks, centred):
    def model():
        js.sample_spectrum("s", BASIS, 2, "random_walk", tau_prior=dist.Delta(TAU))

    if centred:
        draws = js.RandomWalkPrior(BASIS, TAU).sample(jax.random.key(0), (5000,))
    else:
        draws = Predictive(model, num_samples=5000)(jax.random.key(0))["s_coefficients"]
    reference = walks[0][walks[1]]
    for order in range(3):
        for columns in zip(np.diff(draws, order).T, np.diff(reference, order).T, strict=True):
            assert stats.ks_2samp(*columns).pvalue > 1e-3


def test_end_differences_have_the_walks_mean_and_a_normalised_density(walks):
    ends, beta = EndDifferences(K, TAU), walks[0][walks[1]]
    expected = [np.mean(beta[:, 1] - beta[:, 0]), np.mean(beta[:, -2] - beta[:, -1])]
    np.testing.assert_allclose(ends.mean, expected, rtol=0.02)
    axis = np.arange(0.01, 10, 0.02)
    density = np.exp(ends.log_prob(np.dstack(np.meshgrid(axis, axis))))
    assert density.sum() * 0.02**2 == pytest.approx(1, abs=1e-4)


def test_support_has_a_bijection_with_the_right_jacobian():
    support = js.RandomWalkPrior(BASIS, TAU).support
    transform, u = biject_to(support), np.random.default_rng(1).normal(size=K)
    assert support(transform(u))
    np.testing.assert_allclose(transform.inv(transform(u)), u, atol=1e-10)
    expected = np.linalg.slogdet(jax.jacobian(transform)(u))[1]
    assert transform.log_abs_det_jacobian(u, transform(u)) == pytest.approx(expected)


def test_ensleys_prior_is_half_normal_on_tau_squared():
    draws = Predictive(lambda: js.sample_spectrum("s", BASIS, 2, "ensley"), num_samples=3000)
    assert stats.kstest(draws(jax.random.key(0))["s_tau"] ** 2, "halfnorm").pvalue > 0.01


@pytest.mark.parametrize("dim", [1, 2, 3, np.inf])
def test_zero_tau_is_the_matern(dim):
    values = {"s_tau": 0.0, "s_nu": 1.5, "s_length_scale": 0.05}
    with handlers.seed(rng_seed=0), handlers.substitute(data=values):
        spectrum = js.sample_spectrum("s", js.SplineBasis(0.0, 6.0, 40), dim)
    h = np.linspace(0, 1, 100)
    r = np.sqrt(3) * h / 0.05
    actual = js.SpectralKernel(spectrum, dim).covariance(h)
    np.testing.assert_allclose(actual, (1 + r) * np.exp(-r), atol=2e-4)


def test_unknown_prior():
    with pytest.raises(ValueError, match="prior must be one of"):
        js.sample_spectrum("s", BASIS, 2, prior="flat")
