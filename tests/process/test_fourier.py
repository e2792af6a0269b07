"""A field in a basis, against the kernel that it stands for, and in the manual's recipes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from numpyro.infer.util import log_density
from scipy.spatial.distance import cdist

import jaxspec as js

RNG = np.random.default_rng(0)
X = RNG.random((200, 2))
SPLINE = js.SplineSpectrum(js.SplineBasis(0.0, 4.0, 6), [0.0, 1.5, 2.5, 2.5, 0.0, -3.0])
KERNELS = {
    "matern": (js.Matern(1.5, 0.2, 2.0), 2),
    "line": (js.Exponential(0.5), 1),
    "space": (js.SquaredExponential(0.2), 3),
    "turned": (js.Anisotropic(js.Matern(2.5, 0.3), 0.6, 0.4), 2),
    "sum": (js.Matern(1.5, 0.25) + 0.5 * js.SquaredExponential(0.08) + 0.3, 2),
    "spline": (js.SpectralKernel(SPLINE, 2), 2),
}


def field_of(kernel, basis, weights):
    return handlers.substitute(js.sample_field, {"f_weights": weights})("f", kernel, basis)


def implied(kernel, basis, x):
    values = jax.jit(jax.jacrev(lambda weights: field_of(kernel, basis, weights)(x)))
    root = values(np.zeros(np.prod(basis.shape)))
    return root @ root.T


@pytest.mark.parametrize("name", KERNELS)
def test_the_field_has_the_kernels_covariance(name):
    kernel, dim = KERNELS[name]
    x = np.vstack([np.zeros(dim), np.ones(dim), RNG.random((10, dim))])
    x = np.vstack([x, x[2:] * 0.95])
    found, expected = implied(kernel, js.FourierBasis.from_locations(x), x), kernel(x)
    np.testing.assert_allclose(found, expected, atol=0.02 * expected[0, 0])
    np.testing.assert_allclose(found.diagonal(), expected[0, 0], rtol=1e-3)


def test_the_error_falls_at_the_stated_rate():
    lags, errors = np.geomspace(1e-3, 1, 200)[:, None], []
    r = 3**0.5 * lags[:, 0] / 0.05
    for count in (65, 257):
        basis = js.FourierBasis.from_locations([0.0, 1.0], count)
        error = basis.covariance(js.Matern(1.5, 0.05), lags) - (1 + r) * np.exp(-r)
        errors.append((basis.frequencies.max(), np.abs(error).max()))
    rise, fall = np.diff(np.log(errors), axis=0)[0]
    assert fall / rise == pytest.approx(-3, abs=0.4)


@pytest.mark.parametrize(("scale", "which"), [(0.01, 0), (3.0, 1)])
def test_a_kernel_beyond_the_basis_keeps_its_variance_and_is_noticed(scale, which):
    basis, kernel = js.FourierBasis.from_locations(X, 15), js.Matern(0.5, scale)
    np.testing.assert_allclose(implied(kernel, basis, X[:5]).diagonal(), 1, rtol=0.01)
    draws = {"f_weights": RNG.normal(size=(2, 300, 225))}
    with pytest.warns(js.ConvergenceWarning) as told:
        js.Posterior(lambda: js.sample_field("f", kernel, basis), draws)
    assert any(["too coarse", "too long"][which] in str(each.message) for each in told)


def test_what_has_no_density_or_lies_outside_is_refused():
    basis = js.FourierBasis.from_locations(X, 5)
    for kernel in (js.Nugget(), js.Spherical(0.3), js.Exponential(1.0) * js.Exponential(2.0)):
        with pytest.raises(ValueError, match="no spectral density"):
            field_of(kernel, basis, np.zeros(25))
    with pytest.raises(ValueError, match=r"outside.*row 1"):
        field_of(js.Exponential(1.0), basis, np.zeros(25))([[0.5, 0.5], [0.5, 3.0]])


def test_members_of_a_plate_have_their_own_kernels_and_slopes():
    basis, weights = js.FourierBasis.from_locations(X, 9), RNG.normal(size=(2, 81))
    with numpyro.plate("member", 2):
        both = field_of(js.Matern(2.5, np.array([0.2, 0.5])), basis, weights)(X[:4])
    second = field_of(js.Matern(2.5, 0.5), basis, weights[1])
    np.testing.assert_allclose(both[1], second(X[:4]))
    step = np.array([1e-6, 0])
    slopes = jax.grad(lambda x: second(x).sum())(X[:4])[:, 0]
    np.testing.assert_allclose(slopes, (second(X[:4] + step) - second(X[:4] - step)) / 2e-6, 1e-5)


BASIS = js.FourierBasis.from_locations(X, 19)
R = 3**0.5 * cdist(X, X) / 0.3
TRUE = np.linalg.cholesky(0.5 * (1 + R) * np.exp(-R) + 1e-9 * np.eye(200)) @ RNG.normal(size=200)
COUNTS = RNG.poisson(np.exp(1 + TRUE))


def counts(y=None):
    sd = numpyro.sample("sd", dist.LogNormal(-0.3, 0.4))
    field = js.sample_field("f", js.Matern(1.5, 0.3, sd**2), BASIS)
    numpyro.sample("y", dist.Poisson(jnp.exp(1 + field(X))), obs=y)


def test_the_gradient_lowers_for_cuda_with_no_loop():
    density = lambda values: log_density(counts, (COUNTS,), {}, values)[0]  # noqa: E731
    exported = jax.export.export(jax.jit(jax.grad(density)), platforms=["cuda"])
    assert "while" not in exported({"sd": 1.0, "f_weights": np.zeros(361)}).mlir_module()


@pytest.fixture(scope="module")
def exact():
    """The field at the sites, and its sd, by importance sampling on a grid: no part of jaxspec."""
    rng, grid = np.random.default_rng(1), np.exp(np.linspace(-1.2, 0.4, 17))
    root = np.linalg.cholesky((1 + R) * np.exp(-R) + 1e-9 * np.eye(200))
    means, variances, evidence = [], [], []
    for sd in grid:
        f, prior = np.zeros(200), sd**2 * root @ root.T
        for _ in range(8):
            rate = np.exp(1 + f)
            gain = prior @ np.linalg.inv(prior + np.diag(1 / rate))
            f = gain @ (f + (COUNTS - rate) / rate)
        # Importance sampling from the normal at the mode.
        covariance = prior - gain @ prior
        draws = rng.multivariate_normal(f, covariance, 2000, method="eigh")
        gaps = draws - f
        logs = (rate * (1 + gaps + gaps**2 / 2) - np.exp(1 + draws)).sum(1)
        weights = np.exp(logs - logs.max())
        means.append(np.average(draws, 0, weights))
        variances.append(covariance.diagonal())
        peak = COUNTS @ f - rate.sum() - f @ (COUNTS - rate) / 2
        volume = np.linalg.slogdet(np.eye(200) + prior * rate)[1] / 2
        evidence.append(peak - volume + np.log(weights.mean()) + logs.max())
    logs = np.array(evidence) - ((np.log(grid) + 0.3) / 0.4) ** 2 / 2
    shares = np.exp(logs - logs.max())
    return [np.average(v, 0, shares) for v in (means, np.sqrt(variances), grid)]


def test_the_posterior_is_the_exact_one_and_can_be_kept(exact, tmp_path):
    mean, spread, sd = exact
    posterior = js.sample(counts, COUNTS, num_chains=2, progress=False)
    found = posterior.predict("f", X, num_draws=512)
    assert posterior.converged
    assert np.sqrt(np.mean(((found.mean - mean) / spread) ** 2)) < 0.15
    assert np.mean(found.sd / spread) == pytest.approx(1, abs=0.06)
    assert posterior.draws["sd"].mean() == pytest.approx(sd, abs=0.03)
    assert posterior.simulate("f", X[:3], num_draws=400).std(0) == pytest.approx(found.sd[:3], 0.15)
    np.testing.assert_allclose(posterior.covariance([0.0])[..., 0], posterior.draws["sd"] ** 2)
    posterior.save(tmp_path / "f.nc")
    again = js.load(tmp_path / "f.nc", counts, COUNTS)
    np.testing.assert_array_equal(again.predict("f", X, num_draws=512).mean, found.mean)
    assert again.to_arviz()["log_likelihood"]["y"].shape[-1] == 200


def test_stock_nuts_needs_few_steps_once_it_is_whitened(exact):
    mcmc = MCMC(NUTS(js.whiten(counts, COUNTS)), num_warmup=60, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(0), COUNTS, extra_fields=["num_steps"])
    draws = mcmc.get_samples(group_by_chain=True)["sd"]
    assert mcmc.get_extra_fields()["num_steps"].mean() < 40
    assert abs(draws.mean() - exact[2]) < 4 * draws.std() / effective_sample_size(draws) ** 0.5


@pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")
def test_svi_finds_the_field(exact):
    guide = autoguide.AutoNormal(counts)
    svi = SVI(counts, guide, optax.adam(0.03), Trace_ELBO())
    found = svi.run(jax.random.key(0), 800, COUNTS, progress_bar=False)
    draws = guide.sample_posterior(jax.random.key(1), found.params, sample_shape=(128,))
    mean = js.Posterior(counts, draws, COUNTS).predict("f", X).mean
    assert np.corrcoef(mean, exact[0])[0, 1] > 0.97
