import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Gibbs
from scipy import special, stats

from jaxspec import GaussianProcess, SpectralKernel, SplineBasis, SplineSpectrum
from jaxspec.inference.ensley import MonteCarloMetropolis, Proposal, metropolis_step
from jaxspec.inference.monte_carlo import monte_carlo_error, quadrature_weights
from jaxspec.kernels.spectral import MonteCarloKernel
from jaxspec.numerics.convergence import import_arviz

pytestmark = pytest.mark.usefixtures("optimised")

BASIS = SplineBasis(-1.0, 4.0, 8)
X = np.linspace(0.0, 3.0, 12)
Y = np.sin(3 * X) + 0.3 * np.random.default_rng(0).normal(size=12)
COVARIANCE = np.array([[100.0, 0.9], [0.9, 0.01]])


def assert_mean(draws, expected):
    """Within four Monte Carlo standard errors, for draws of shape (chain, draw)."""
    draws = np.asarray(draws)
    ess = effective_sample_size(draws)
    assert ess > 100
    assert abs(draws.mean() - expected) < 4 * draws.std() / np.sqrt(ess)


def run(kernel, *args, num_chains=1, chain_method="sequential", num_samples=4000, **options):
    mcmc = MCMC(
        kernel,
        num_warmup=600,
        num_samples=num_samples,
        num_chains=num_chains,
        chain_method=chain_method,
        progress_bar=False,
    )
    mcmc.run(jax.random.PRNGKey(0), *args, **options)
    return mcmc


def plain_model():
    pair = numpyro.sample("pair", dist.MultivariateNormal(np.zeros(2), COVARIANCE))
    numpyro.deterministic("product", pair[0] * pair[1])
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.sample("count", dist.Poisson(rate), obs=6)


def process(peak, num_draws=None, **options):
    spectrum = SplineSpectrum(BASIS, -jnp.square(BASIS.knots - peak))
    kernel = SpectralKernel(spectrum, 1)
    if num_draws:
        kernel = MonteCarloKernel(spectrum, 1, jax.random.key(0), num_draws, **options)
    return GaussianProcess(0.8 * kernel, X, noise=0.1)


def field_model(num_draws):
    peak = numpyro.sample("peak", dist.Uniform(0.0, 3.0))
    level = numpyro.sample("level", dist.Normal())
    numpyro.sample("y", process(peak, num_draws), obs=Y - level)


@pytest.fixture(scope="module")
def exact():
    """Posterior means of `field_model`, by summing its quadrature likelihood over a grid."""
    peaks, levels = (np.arange(60) + 0.5) / 20, np.linspace(-4.0, 4.0, 81)
    at = jax.jit(lambda peak: process(peak).log_prob(Y - levels[:, None]))
    weights = special.softmax(np.array([at(peak) for peak in peaks]) - levels**2 / 2)
    return {"peak": weights.sum(1) @ peaks, "level": weights.sum(0) @ levels}


@pytest.mark.parametrize("chain_method", ["sequential", "parallel", "vectorized"])
def test_chains_find_a_badly_scaled_posterior_and_go_to_arviz(chain_method):
    mcmc = run(MonteCarloMetropolis(plain_model), num_chains=2, chain_method=chain_method)
    draws = mcmc.get_samples(group_by_chain=True)
    assert_mean(draws["rate"], 4.0)
    assert_mean(draws["product"], COVARIANCE[0, 1])
    assert_mean(draws["pair"][..., 0] ** 2, COVARIANCE[0, 0])
    assert not np.array_equal(*draws["rate"])
    data = import_arviz().from_numpyro(mcmc)
    assert data.posterior["pair"].shape == (2, 4000, 2)
    assert 0.12 < data.sample_stats["acceptance_rate"].mean() < 0.4


def test_frequencies_are_redrawn_and_the_posterior_is_that_of_quadrature(exact):
    mcmc = run(
        MonteCarloMetropolis(field_model),
        300,
        num_chains=2,
        chain_method="vectorized",
        num_samples=2000,
        extra_fields=["potential_energy"],
    )
    draws = mcmc.get_samples(group_by_chain=True)
    for name, mean in exact.items():
        assert_mean(draws[name], mean)
    energy = mcmc.get_extra_fields(group_by_chain=True)["potential_energy"]
    stayed = np.diff(draws["peak"]) == 0
    assert stayed.any() and np.all(np.diff(energy)[stayed] != 0)


def test_as_a_gibbs_block_beside_nuts(exact):
    blocks = [(MonteCarloMetropolis(field_model), ["peak"]), (NUTS(field_model), None)]
    draws = run(Gibbs(blocks), 300, num_samples=1500).get_samples(group_by_chain=True)
    for name, mean in exact.items():
        assert_mean(draws[name], mean)


def test_an_indefinite_estimate_is_a_counted_rejection():
    def model():
        noise = numpyro.sample("noise", dist.Normal(1.0, 1.0))
        matrix = jnp.ones((2, 2)) + noise * jnp.eye(2)
        numpyro.factor("nan_unless_definite", 0 * jnp.linalg.cholesky(matrix).sum())

    mcmc = run(MonteCarloMetropolis(model), init_params={"noise": 1.0})
    noise, indefinite = mcmc.get_samples()["noise"], mcmc.get_extra_fields()["indefinite"]
    assert_mean(noise[None], stats.truncnorm.mean(-1, np.inf, loc=1))
    assert 100 < indefinite.sum() < mcmc.last_state.num_indefinite
    assert np.all(np.diff(noise)[indefinite[1:]] == 0)


def test_the_two_ends_of_a_move_are_estimated_independently():
    def accept_prob(key):
        here = jnp.zeros(1)
        pure_noise = lambda _, key: jax.random.normal(key)  # noqa: E731
        return metropolis_step(pure_noise, here, Proposal.around(here, 1.0), key)[1].accept_prob

    # E min(1, exp(d)) for d ~ N(0, 2).
    found = jax.jit(jax.vmap(accept_prob))(jax.random.split(jax.random.key(0), 4000))
    assert_mean(found[None], 0.5 + np.e * stats.norm.cdf(-np.sqrt(2)))


def test_a_step_lowers_for_cuda():
    kernel = MonteCarloMetropolis(field_model)
    start = {"peak": 1.0, "level": 0.0}

    def step(key):
        return kernel.sample(kernel.init(key, 10, start, (300,), {}), (300,), {}).z

    assert jax.export.export(jax.jit(step), platforms=["cuda"])(jax.random.key(0)).mlir_module()


def test_discrete_sites_and_incomplete_starts_are_refused():
    with pytest.raises(ValueError, match="'coin' is discrete"):
        run(MonteCarloMetropolis(lambda: numpyro.sample("coin", dist.Bernoulli(0.5))))
    with pytest.raises(ValueError, match="no value for the site 'pair'"):
        run(MonteCarloMetropolis(plain_model), init_params={"rate": 1.0})


def test_weights_turn_a_fixed_draw_posterior_into_that_of_quadrature(exact):
    # Exact draws, by rejection, from the posterior with only six frequencies.
    rng = np.random.default_rng(0)
    prior = {"peak": rng.uniform(0, 3, 6000), "level": rng.normal(size=6000)}
    at = lambda draw: process(draw["peak"], 6).log_prob(Y - draw["level"])  # noqa: E731
    log_likelihood = np.asarray(jax.lax.map(at, prior))
    kept = np.log(rng.random(6000)) < log_likelihood - log_likelihood.max()
    draws = {name: values[kept] for name, values in prior.items()}
    check = quadrature_weights(field_model, draws, 6)
    error = draws["peak"].std() / np.sqrt(check.efficiency * kept.sum())
    assert check.weights @ draws["peak"] == pytest.approx(exact["peak"], abs=4 * error)
    assert check.efficiency < 0.9
    with pytest.raises(ValueError, match="has a MonteCarloKernel"):
        quadrature_weights(field_model, draws, None)
    with pytest.raises(ValueError, match="no site 'level'"):
        quadrature_weights(field_model, {"peak": draws["peak"]}, 6)


def test_standard_error_matches_the_delta_method():
    # To first order the error is the mean of g(ω) = Σᵢⱼ (∂ℓ/∂Σᵢⱼ) 0.8 cos(hᵢⱼ ω).
    estimated = process(1.0, 4000, stratified=False)
    quadrature = process(1.0).kernel
    precision = np.linalg.inv(quadrature(X) + 0.1 * np.eye(len(X)))
    slope = (np.outer(precision @ Y, precision @ Y) - precision) / 2
    omega = np.asarray(quadrature.left.spectrum.icdf((np.arange(20_000) + 0.5) / 20_000))
    g = 0.8 * np.cos(np.outer(omega, X[:, None] - X)) @ slope.ravel()
    error = monte_carlo_error(estimated, Y, num_repeats=400)
    assert error.standard_error == pytest.approx(g.std() / np.sqrt(4000), rel=0.15)
    assert abs(error.bias) < error.standard_error / 4
    with pytest.raises(TypeError, match="MonteCarloKernel"):
        monte_carlo_error(process(1.0), Y)
