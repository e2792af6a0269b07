import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.reparam import TransformReparam
from numpyro.infer.util import log_density
from scipy import stats

import jaxspec as js

RNG = np.random.default_rng(0)
X = np.linspace(0, 1, 12)
KERNEL = js.Matern(0.5, 0.3)
FIELD = np.exp(-np.abs(X[:, None] - X) / 0.3)
NOISY = stats.multivariate_normal(cov=FIELD + 0.1 * np.eye(12))
Y = 2 + NOISY.rvs(5, RNG)
KEY = jax.random.key(0)


def replicated(y=None):
    level = numpyro.sample("level", dist.Normal(0, 10))
    with numpyro.plate("replicate", 5):
        numpyro.sample("y", js.GaussianProcess(KERNEL, X, level, 0.1), obs=y)


@pytest.mark.parametrize("swap_in_matern", [False, True])
def test_a_users_model_runs_under_stock_nuts(swap_in_matern):
    rng = np.random.default_rng(1)
    x = rng.random((30, 2))
    y = np.sin(4 * x[:, 0]) + np.cos(3 * x[:, 1]) + 0.2 * rng.normal(size=30)
    basis = js.SplineBasis.from_locations(x, 8)

    def model(x, y=None):
        tau = numpyro.sample("tau", dist.HalfNormal(1.0))
        beta = numpyro.sample("beta", js.RandomWalkPrior(basis, tau))
        variance = numpyro.sample("variance", dist.LogNormal(0.0, 1.0))
        noise = numpyro.sample("noise", dist.HalfNormal(0.5))
        kernel = js.SpectralKernel(js.SplineSpectrum(basis, beta), dim=2, variance=variance)
        if swap_in_matern:
            kernel = js.Matern(1.5, 0.8, variance)
        numpyro.sample("y", js.GaussianProcess(kernel, x, noise=noise), obs=y)

    mcmc = MCMC(NUTS(model, max_tree_depth=4), num_warmup=100, num_samples=60, progress_bar=False)
    mcmc.run(KEY, x, y)
    noise = np.asarray(mcmc.get_samples()["noise"])
    assert 0.01 < np.median(noise) < 0.1
    assert len(np.unique(noise)) > 40


def test_replicates_in_a_plate_share_one_factorisation():
    terms = log_likelihood(replicated, {"level": np.array([2.0])}, Y)["y"]
    np.testing.assert_allclose(terms[0], NOISY.logpdf(Y - 2))
    program = jax.jit(lambda y: log_density(replicated, (y,), {}, {"level": 2.0})[0]).lower(Y)
    assert "5x12x12" not in program.as_text()


def test_predictive_draws_independent_replicates():
    draws = Predictive(replicated, {"level": np.zeros(4000)})(KEY)["y"]
    assert draws.shape == (4000, 5, 12)
    np.testing.assert_allclose(np.cov(draws[:, :, 0].T), 1.1 * np.eye(5), atol=0.1)


def test_a_plate_over_locations_is_refused():
    def model():
        with numpyro.plate("location", 12):
            numpyro.sample("y", js.GaussianProcess(KERNEL, X, noise=0.1), obs=Y[0])

    with pytest.raises(ValueError, match="plate over its own locations"):
        log_density(model, (), {}, {})


def test_scan():
    def model():
        def step(previous, y):
            numpyro.sample("y", js.GaussianProcess(KERNEL, X, 0.5 * previous, 0.1), obs=y)
            return y, None

        scan(step, np.zeros(12), Y)

    expected = NOISY.logpdf(Y - 0.5 * np.vstack([np.zeros(12), Y[:-1]])).sum()
    assert log_density(handlers.seed(model, 0), (), {}, {})[0] == pytest.approx(expected)


def test_transform_reparam_colours_white_noise():
    def model():
        with numpyro.plate("replicate", 5):
            return numpyro.sample("f", js.GaussianProcess(KERNEL, X, 1.0))

    white = RNG.normal(size=(5, 12))
    non_centred = handlers.reparam(model, {"f": TransformReparam()})
    field = handlers.substitute(non_centred, {"f_base": white})()
    np.testing.assert_allclose(field, 1 + white @ np.linalg.cholesky(FIELD).T, atol=1e-7)


def test_svi_finds_the_conjugate_posterior():
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 1500))
    svi = SVI(replicated, AutoNormal(replicated), optimiser, Trace_ELBO(4))
    found = svi.run(KEY, 1500, Y, progress_bar=False).params
    weights = np.linalg.solve(NOISY.cov, np.ones(12))
    precision = 5 * weights.sum() + 0.01
    assert found["level_auto_loc"] == pytest.approx((Y @ weights).sum() / precision, abs=0.05)
    assert found["level_auto_scale"] == pytest.approx(precision**-0.5, rel=0.1)
