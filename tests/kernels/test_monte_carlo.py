import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from jaxspec import GaussianProcess, SpectralKernel, SplineBasis, SplineSpectrum
from jaxspec.kernels.spectral import MonteCarloKernel
from jaxspec.spectrum.draws import draw_log_frequencies, draws_table, literal_correlation

# A Matérn with ν = 3/2 in the plane, and a spline that follows its spectrum.
KAPPA, NOISE = 8.0, 0.05
BASIS = SplineBasis(-2.0, 7.0, 40)
_LOG_OMEGA = BASIS.lower + BASIS.spacing * np.arange(-1, 41)
_VALUES = 2 * _LOG_OMEGA - 2.5 * np.log(KAPPA**2 + np.exp(2 * _LOG_OMEGA))
BETA = _VALUES[1:-1] - np.diff(_VALUES, 2) / 6

X = np.random.default_rng(0).random((30, 2))
H = cdist(X, X)
MATERN = stats.multivariate_normal(cov=(1 + KAPPA * H) * np.exp(-KAPPA * H) + NOISE * np.eye(30))
Y = MATERN.rvs(random_state=1)


def log_likelihood(beta, key, x=X, y=Y, **options):
    kernel = MonteCarloKernel(SplineSpectrum(BASIS, beta), 2, key, **options)
    return GaussianProcess(kernel, x, noise=NOISE).log_prob(y)


def draws(seed, count, stratified=True, beta=BETA):
    return draw_log_frequencies(BASIS, beta, jax.random.key(seed), count, stratified)


def error_of(correlation):
    matrix = np.asarray(correlation) + NOISE * np.eye(len(X))
    return stats.multivariate_normal.logpdf(Y, cov=matrix) - MATERN.logpdf(Y)


def rms_error(count, stratified):
    tables = (draws_table(BASIS, BETA, draws(s, count, stratified), 2) for s in range(150))
    return np.sqrt(np.mean([error_of(table(H)) ** 2 for table in tables]))


def test_likelihood_converges_at_the_root_rate_and_faster_when_stratified():
    independent, stratified = ([rms_error(m, s) for m in (1000, 16_000)] for s in (False, True))
    rates = [np.log(errors[1] / errors[0]) / np.log(16) for errors in (independent, stratified)]
    # Each rate has a standard error of about 0.03.
    assert rates[0] == pytest.approx(-0.5, abs=0.1)
    assert rates[1] < -0.5 - 0.1
    assert stratified[1] < independent[1] / 10


def test_literal_is_the_plain_average_and_the_table_is_no_further_from_the_truth():
    errors = []
    for seed in range(40):
        log_omega = draws(seed, 1000)
        literal = literal_correlation(log_omega, H, 2)
        errors.append([error_of(literal), error_of(draws_table(BASIS, BETA, log_omega, 2)(H))])
    np.testing.assert_allclose(
        literal, special.j0(H[..., None] * np.exp(log_omega)).mean(-1), atol=1e-13
    )
    literal_error, table_error = np.sqrt(np.mean(np.square(errors), 0))
    assert table_error <= literal_error


@pytest.mark.parametrize("dim", [1, 2, 5, math.inf])
def test_both_evaluations_tend_to_quadrature(dim):
    h, spectrum = np.array([0.0, 1e-3, 0.05, 0.3, 1.0]), SplineSpectrum(BASIS, BETA)
    exact = SpectralKernel(spectrum, dim, 2.0).covariance(h)
    for tabulated in (True, False):
        kernel = MonteCarloKernel(
            spectrum, dim, jax.random.key(0), 16_000, 2.0, tabulated=tabulated
        )
        np.testing.assert_allclose(kernel.covariance(h), exact, atol=1.5e-3)
        assert kernel.covariance(h)[0] == pytest.approx(2.0, abs=1e-12)


def test_the_table_has_no_bias_to_outlast_the_monte_carlo_error():
    # The blur, if not undone, is an error of 3e-5 here.
    peaked = -2 * np.square(BASIS.knots - 1.0)
    table = draws_table(BASIS, peaked, draws(0, 400_000, beta=peaked), 2)
    exact = SpectralKernel(SplineSpectrum(BASIS, peaked), 2).covariance(H)
    np.testing.assert_allclose(table(H), exact, atol=5e-6)


def test_tails_beyond_the_table_act_as_a_constant_and_a_nugget():
    heavy = -0.02 * np.abs(BASIS.knots - 2.0)
    log_omega = draws(0, 16_000, beta=heavy)
    exact = SpectralKernel(SplineSpectrum(BASIS, heavy), 2).covariance(H)
    np.testing.assert_allclose(draws_table(BASIS, heavy, log_omega, 2)(H), exact, atol=1e-3)
    np.testing.assert_allclose(literal_correlation(log_omega, H, 2), exact, atol=1e-3)


def test_few_draws_still_give_a_valid_covariance():
    matrix = draws_table(BASIS, BETA, draws(0, 3), 2)(H)
    assert np.linalg.eigvalsh(matrix).min() > -1e-8


@pytest.mark.parametrize(("tabulated", "stratified"), [(True, False), (False, True)])
def test_fixed_draw_gradient_matches_finite_differences(tabulated, stratified):
    options = {"num_draws": 1000, "tabulated": tabulated, "stratified": stratified}
    both = jax.jit(jax.value_and_grad(partial(log_likelihood, key=jax.random.key(0), **options)))
    gradient = both(BETA)[1]
    for step in 1e-6 * np.random.default_rng(2).normal(size=(4, len(BETA))):
        difference = (both(BETA + step)[0] - both(BETA - step)[0]) / 2
        assert float(gradient @ step) == pytest.approx(float(difference), rel=1e-4)
    assert both(np.arange(40.0))[0] == -np.inf


def test_literal_gradient_needs_little_memory_at_full_size():
    x, y = np.random.default_rng(0).random((400, 2)), np.zeros(400)
    gradient = jax.jit(jax.grad(partial(log_likelihood, tabulated=False)))
    compiled = gradient.lower(BETA, jax.random.key(0), x, y).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200e6


@pytest.mark.parametrize("tabulated", [True, False])
def test_gradient_lowers_for_cuda(tabulated):
    gradient = jax.jit(jax.value_and_grad(partial(log_likelihood, tabulated=tabulated)))
    exported = jax.export.export(gradient, platforms=["cuda"])(BETA, jax.random.key(0))
    assert "callback" not in exported.mlir_module()


def test_the_key_alone_decides_the_draws():
    def at(key):
        return MonteCarloKernel(SplineSpectrum(BASIS, BETA), 2, key, 1000)

    typed = at(jax.random.key(3))
    np.testing.assert_array_equal(typed.covariance(H), at(jax.random.PRNGKey(3)).covariance(H))
    assert np.abs(typed.covariance(H) - typed.redrawn(0).covariance(H)).max() > 1e-5


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key": 0}, TypeError, r"jax.random.key\(0\)"),
        ({"key": np.zeros((3, 2), np.uint32)}, TypeError, "one JAX random key"),
        ({"num_draws": 5e4}, ValueError, "num_draws must be an integer"),
        ({"stratified": "no"}, TypeError, "stratified must be True or False"),
        ({"dim": 0}, ValueError, "dim must be"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    arguments = {"dim": 2, "key": jnp.zeros(2, jnp.uint32)} | options
    with pytest.raises(error, match=message):
        MonteCarloKernel(SplineSpectrum(BASIS, BETA), **arguments)
