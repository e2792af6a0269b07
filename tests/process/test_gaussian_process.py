import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxspec as js

RNG = np.random.default_rng(0)
N = 15
X, X_NEW, Y = RNG.random((N, 2)), RNG.random((4, 2)), RNG.normal(size=(3, N))
NOISE, MEAN = RNG.uniform(0.05, 0.2, N), RNG.normal(size=N)
KERNEL, ORACLE = js.Matern(1.2, 0.3, 2.0), 2 * kernels.Matern(0.3, nu=1.2)
COVARIANCE = ORACLE(X) + np.diag(NOISE)
BASIS = js.SplineBasis.from_locations(X, 6)
BETA = np.array([0.0, 1.0, 1.5, 1.8, 1.0, -1.0])
CALLBACK = re.compile(r"custom_call @\w*callback")


def log_density(keep, y):
    return stats.multivariate_normal(MEAN[keep], COVARIANCE[np.ix_(keep, keep)]).logpdf(y[keep])


def log_likelihood(beta, noise, mean, y=Y[0]):
    kernel = js.SpectralKernel(js.SplineSpectrum(BASIS, beta), 2)
    return js.GaussianProcess(kernel, X, mean, noise).log_prob(y)


@pytest.mark.parametrize("fraction_missing", [0.0, 0.3])
def test_densities_and_predictions_match_brute_force(fraction_missing):
    observed = np.random.default_rng(1).random(Y.shape) >= fraction_missing
    gp = js.GaussianProcess(KERNEL, X, MEAN, NOISE, observed=observed if fraction_missing else None)
    y, new = np.where(observed, Y, np.nan), {"new_mean": 0.5, "include_noise": False}
    log_prob, loo = gp.log_prob(y), gp.loo_log_prob(y)
    prediction, joint = gp.predict(y, X_NEW, **new), gp.conditional(y, X_NEW, **new)
    for r, keep in enumerate(observed):
        whole = log_density(keep, Y[r])
        assert log_prob[r] == pytest.approx(whole, abs=1e-8)
        expected = [whole - log_density(keep & (np.arange(N) != i), Y[r]) for i in range(N)]
        np.testing.assert_allclose(loo[r], expected, atol=1e-8)
        oracle = GaussianProcessRegressor(ORACLE, alpha=NOISE[keep], optimizer=None)
        mean, cov = oracle.fit(X[keep], (Y[r] - MEAN)[keep]).predict(X_NEW, return_cov=True)
        np.testing.assert_allclose([prediction.mean[r], joint.mean[r]], [mean + 0.5] * 2, atol=1e-8)
        np.testing.assert_allclose(prediction.variance[r], np.diag(cov), atol=1e-8)
        actual = np.broadcast_to(joint.covariance_matrix, (3, 4, 4))[r]
        np.testing.assert_allclose(actual, cov, atol=1e-8)


def test_derivatives_with_missing_values_match_finite_differences():
    observed = np.random.default_rng(1).random(Y.shape) >= [[0.0], [0.2], [0.5]]

    @jax.jit
    def log_prob(length_scale, noise, mean):
        kernel = js.Matern(1.5, length_scale)
        return js.GaussianProcess(kernel, X, mean, noise, observed=observed).log_prob(Y)

    check_grads(log_prob, (0.3, NOISE, MEAN), order=2, modes=["rev"], eps=1e-6)


def test_a_new_observation_adds_the_noise_to_the_field():
    gp = js.GaussianProcess(KERNEL, X, 1.0, 0.3)
    field, observation = (gp.predict(Y[0], X, include_noise=noisy) for noisy in (False, True))
    np.testing.assert_allclose(observation.variance - field.variance, 0.3)


def test_without_noise_prediction_interpolates_even_at_repeated_sites():
    x, y = np.vstack([X, X[:1]]), np.r_[Y[0], Y[0, 0]]
    prediction = js.GaussianProcess(KERNEL, x).predict(y, X)
    np.testing.assert_allclose(prediction.mean, Y[0], atol=1e-6)
    assert np.all((prediction.variance >= 0) & (prediction.variance < 1e-8))


def test_draws_have_the_stated_moments():
    gp = js.GaussianProcess(KERNEL, X, MEAN, NOISE)
    draws = gp.sample(jax.random.key(0), (40_000,))
    np.testing.assert_allclose(draws.mean(0), gp.mean, atol=0.04)
    np.testing.assert_allclose(np.cov(draws.T), COVARIANCE, atol=0.07)
    np.testing.assert_allclose(gp.variance, np.diag(COVARIANCE))


def test_draws_from_a_very_smooth_kernel_are_finite():
    gp = js.GaussianProcess(js.Matern(40.0, 1.0), np.linspace(0, 1, 500))
    assert np.isfinite(gp.sample(jax.random.key(0))).all()


def test_gradient_matches_finite_differences_in_both_modes():
    check_grads(jax.jit(lambda *at: log_likelihood(*at, Y)), (BETA, NOISE, MEAN), 1, eps=1e-6)


def test_hessian_and_vmap():
    gradient = jax.jit(jax.vmap(jax.grad(log_likelihood), (0, None, None)))
    steps = 1e-5 * np.eye(len(BETA))
    expected = (gradient(BETA + steps, 0.1, 0.0) - gradient(BETA - steps, 0.1, 0.0)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.hessian(log_likelihood))(BETA, 0.1, 0.0), expected, 1e-5)


def test_survives_jit_as_an_argument():
    gp = js.GaussianProcess(KERNEL, X, MEAN, NOISE)
    actual = jax.jit(lambda gp: gp.log_prob(Y[0]))(gp)
    assert actual == pytest.approx(stats.multivariate_normal(MEAN, COVARIANCE).logpdf(Y[0]))


def test_likelihood_and_gradient_lower_for_cuda_without_a_callback():
    function = jax.jit(jax.value_and_grad(log_likelihood, (0, 1, 2)))
    module = jax.export.export(function, platforms=["cuda"])(BETA, 0.1, 0.0).mlir_module()
    assert "cholesky" in module or "potrf" in module
    assert not CALLBACK.search(module)


def test_the_accelerator_route_gives_the_same_gradient():
    # Differentiating the gradient sends its evaluation down that route too.
    gradient = jax.grad(lambda beta: log_likelihood(beta, 0.1, 0.0))
    in_xla = jax.jit(lambda beta: jax.jvp(gradient, (beta,), (beta,))[0])
    assert not CALLBACK.search(in_xla.lower(BETA).as_text())
    np.testing.assert_allclose(in_xla(BETA), jax.jit(gradient)(BETA), atol=1e-9)


def test_a_singular_matrix_is_an_error_or_under_jit_impossible():
    def log_prob(y):
        return js.GaussianProcess(js.Matern(2.5, 1.0), np.zeros(3)).log_prob(y)

    with pytest.raises(ValueError, match="not positive definite"):
        log_prob(np.ones(3))
    assert jax.jit(log_prob)(jnp.ones(3)) == -np.inf


def test_float32_is_refused_with_the_remedy():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="enable_x64"):
        js.GaussianProcess(KERNEL, X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.GaussianProcess(KERNEL, X[:0]), r"x must have shape"),
        (lambda: js.GaussianProcess(KERNEL, X, noise=-1.0), "noise must be"),
        (lambda: js.GaussianProcess(KERNEL, X, noise=np.ones(3)), "noise must be a scalar"),
        (lambda: js.GaussianProcess(KERNEL, X, mean=np.ones(3)), "mean must be a scalar"),
        (lambda: js.GaussianProcess(KERNEL, X).log_prob(Y[0, :5]), "y must have shape"),
        (lambda: js.GaussianProcess(KERNEL, X[:2]).log_prob([1, np.nan]), "NaN.*row 1"),
        (lambda: js.GaussianProcess(KERNEL, [0, 1, 0]).log_prob([1, 2, 3]), "rows 0, 2"),
        (lambda: js.GaussianProcess(KERNEL, X).predict(Y[0], np.ones((2, 3))), "x_new must"),
        (lambda: js.GaussianProcess(KERNEL, X, MEAN).predict(Y[0], X), "needs new_mean"),
        (lambda: js.GaussianProcess(KERNEL, X).mask(np.ones(N, bool)), "single locations"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_many_points_are_refused_before_allocating():
    with pytest.raises(MemoryError, match=r"dense solver.* needs.*Vecchia"):
        js.GaussianProcess(KERNEL, np.arange(2e6)).log_prob(np.zeros(2_000_000))
