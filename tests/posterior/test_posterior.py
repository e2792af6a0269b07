"""Users' models, against a conjugate posterior and against brute force."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.numerics.convergence import import_arviz

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG = np.random.default_rng(0)
X, NEW, DEPTH = RNG.random((30, 2)), RNG.random((4, 2)), RNG.normal(size=30)
KERNEL, FIELD = js.Exponential(0.4), np.exp(-cdist(X, X) / 0.4)
F = 1.5 + np.linalg.cholesky(FIELD) @ RNG.normal(size=30)
Y, COUNTS = F + 0.3 * RNG.normal(size=30), RNG.poisson(np.exp(F))
# With the level integrated out.
WHOLE = FIELD + 4 + 0.09 * np.eye(30)


def level():
    return numpyro.sample("level", dist.Normal(0.0, 2.0))


def gaussian(x, y=None):
    numpyro.sample("y", js.GaussianProcess(KERNEL, x, level(), 0.09), obs=y)


def latent():
    process = js.GaussianProcess(KERNEL, X, level())
    f = js.sample_latent("f", process, lambda f: dist.Poisson(jnp.exp(f)).log_prob(COUNTS))
    numpyro.sample("y", dist.Poisson(numpyro.deterministic("rate", jnp.exp(f))), obs=COUNTS)


def marginalised():
    process = js.GaussianProcess(KERNEL, X, level())
    numpyro.sample("y", js.ObservedProcess(process, js.observations.Poisson()), obs=COUNTS)


def elpd(posterior):
    loo = import_arviz().loo(posterior.to_arviz())
    return loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo


@pytest.fixture(scope="module")
def posterior():
    return js.sample(gaussian, X, y=Y, progress=False)


def test_predictions_and_simulations_are_the_conjugate_ones(posterior):
    cross = np.exp(-cdist(NEW, X) / 0.4) + 4
    mean = cross @ np.linalg.solve(WHOLE, Y)
    covariance = (
        np.exp(-cdist(NEW, NEW) / 0.4)
        + 4
        + 0.09 * np.eye(4)
        - cross @ np.linalg.solve(WHOLE, cross.T)
    )
    prediction, draws = posterior.predict("y", NEW), posterior.simulate("y", NEW, num_draws=6400)
    assert posterior.converged
    assert_allclose(
        [prediction.mean, prediction.variance], [mean, covariance.diagonal()], atol=0.02
    )
    assert_allclose(draws.mean(0), mean, atol=0.04)
    assert_allclose(np.cov(draws.T), covariance, atol=0.03)


def test_leave_one_out_of_a_process_is_that_of_refits(posterior):
    precision = np.linalg.inv(WHOLE)
    exact = stats.norm.logpdf(precision @ Y / precision.diagonal(), 0, precision.diagonal() ** -0.5)
    assert elpd(posterior) == pytest.approx(exact.sum(), abs=0.2)
    assert posterior.to_arviz()["posterior_predictive"]["y"].shape == (
        *posterior.draws["level"].shape,
        30,
    )


@pytest.fixture(scope="module")
def refits():
    """Each count's score, by elliptical slice sampling of the exact posterior without it."""
    rng, root, weights = np.random.default_rng(1), np.linalg.cholesky(FIELD + 4), 1 - np.eye(30)
    f, kept = np.tile(np.log(COUNTS + 0.5), (30, 1)), []
    for _ in range(6000):
        other, angle = rng.normal(size=(30, 30)) @ root.T, rng.uniform(0, 2 * np.pi, 30)
        floor = (weights * (COUNTS * f - np.exp(f))).sum(1) - rng.exponential(size=30)
        low, high, is_open = angle - 2 * np.pi, angle, np.ones(30, bool)
        while is_open.any():
            new = f * np.cos(angle)[:, None] + other * np.sin(angle)[:, None]
            is_found = is_open & ((weights * (COUNTS * new - np.exp(new))).sum(1) > floor)
            f[is_found], is_open = new[is_found], is_open & ~is_found
            low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
            angle = rng.uniform(low, high)
        kept.append(f.copy())
    precision = np.linalg.inv(FIELD + 4)
    f, sd = np.array(kept[500::5]), precision.diagonal() ** -0.5
    means = f.diagonal(0, 1, 2) - (f * precision).sum(-1) * sd**2
    z = special.ndtri((np.arange(100) + 0.5) / 100)[:, None, None]
    return np.log(stats.poisson.pmf(COUNTS, np.exp(means + sd * z)).mean((0, 1))).sum()


@pytest.mark.parametrize("model", [latent, marginalised])
def test_leave_one_out_of_counts_is_that_of_refits(model, refits):
    found = js.sample(model, progress=False)
    assert found.converged
    assert elpd(found) == pytest.approx(refits, abs=1)
    rates = np.exp(found.predict("f", X).mean) if model is latent else found.predict("y", X).mean
    assert np.corrcoef(rates, COUNTS)[0, 1] > 0.95


def test_draws_of_ones_own_and_a_mean_that_needs_covariates():
    def model():
        slope = numpyro.sample("slope", dist.Normal())
        with numpyro.plate("group", 2):
            kernel = js.Exponential(numpyro.sample("range", dist.LogNormal()))
            numpyro.sample(
                "y", js.GaussianProcess(kernel, X, slope * DEPTH, 0.09), obs=np.array([Y, -Y])
            )

    own = js.Posterior(model, {"slope": np.full(8, 0.5), "range": np.tile([0.2, 0.4], (8, 1))})
    with pytest.raises(ValueError, match="needs new_mean"):
        own.predict("y", NEW)
    new_mean = lambda draw: draw["slope"] * DEPTH[:4]  # noqa: E731
    second = js.GaussianProcess(KERNEL, X, DEPTH / 2, 0.09).predict(-Y, NEW, new_mean=DEPTH[:4] / 2)
    found = own.predict("y", NEW, new_mean=new_mean)
    assert_allclose([found.mean[1], found.sd[1]], [second.mean, second.sd])
    draws = own.simulate("y", NEW, new_mean=DEPTH[:4] / 2, num_draws=4000)
    assert_allclose([draws.mean(0), draws.std(0)], [found.mean, found.sd], atol=0.06)
    assert list(own.summary().index) == ["range[0]", "range[1]", "slope"]


def test_an_mcmc_is_wrapped_whole():
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(gaussian), num_warmup=20, num_samples=20, progress_bar=False
    )
    mcmc.run(jax.random.key(0), X, Y)
    with pytest.warns(js.ConvergenceWarning):
        own = js.Posterior(gaussian, mcmc, X, Y)
    assert_allclose(own.draws["level"][0], mcmc.get_samples()["level"])
    with pytest.raises(ValueError, match="no site 'y'"):
        js.Posterior(gaussian, mcmc, X)


def test_mistakes_say_what_to_do(posterior):
    with pytest.raises(ValueError, match=r"'z' is not .* Those are \['y'\]"):
        posterior.predict("z", NEW)
    with pytest.raises(ValueError, match=r"'k' is discrete.*Sum it out"):
        js.sample(lambda: numpyro.sample("k", dist.Bernoulli(0.5)), progress=False)
    with pytest.raises(ValueError, match="no latent sites"):
        js.sample(lambda: numpyro.sample("y", dist.Normal(), obs=1.0), progress=False)


def test_fits_model_written_by_hand_predicts_as_fit_does():
    spread, diameter = Y.var(), np.linalg.norm(np.ptp(X, axis=0))

    def model():
        variance = numpyro.sample("variance", dist.LogNormal(np.log(spread), 1.5))
        noise = numpyro.sample("noise", dist.Gamma(0.5, 2 / spread))
        length = numpyro.sample("length", dist.LogNormal(np.log(0.177 * diameter), 1.2))
        mean = Y.mean() + (variance + noise) ** 0.5 * numpyro.sample("level", dist.Normal(0.0, 3.0))
        numpyro.sample(
            "y", js.GaussianProcess(js.Exponential(length, variance), X, mean, noise), obs=Y
        )

    own = js.sample(model, seed=1, progress=False).predict("y", NEW, num_draws=512)
    theirs = js.fit(X, Y, kernel="exponential", progress=False).predict(NEW, num_draws=512)
    # Each has a Monte Carlo error of about 0.01 sd.
    assert np.abs((own.mean - theirs.mean) / theirs.sd).max() < 0.05
    assert_allclose(own.sd, theirs.sd, rtol=0.04)


def test_a_saved_posterior_is_the_same_in_a_new_process(posterior, tmp_path):
    posterior.save(tmp_path / "a.nc")
    script = f"""
import runpy, numpy as np, jaxspec as js
t = runpy.run_path({__file__!r})
loaded = js.load("a.nc", t["gaussian"], t["X"], y=t["Y"])
np.save("found.npy", loaded.predict("y", t["NEW"]).interval())
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_allclose(np.load(tmp_path / "found.npy"), posterior.predict("y", NEW).interval())


def test_a_file_refuses_another_model_or_other_data(posterior, tmp_path):
    posterior.save(path := tmp_path / "a.nc")
    for model, *args in [(gaussian, X, Y + 0.01), (gaussian, X[::-1], Y), (marginalised,)]:
        with pytest.raises(ValueError, match="another density"):
            js.load(path, model, *args)
    with pytest.raises(ValueError, match="Give load its model"):
        js.load(path)


def test_a_loaded_posterior_keeps_its_verdict(tmp_path):
    stuck = js.Posterior(gaussian, {"level": np.arange(40.0).reshape(2, 20)}, X, Y)
    stuck.save(tmp_path / "a.nc")
    with pytest.warns(js.ConvergenceWarning):
        loaded = js.load(tmp_path / "a.nc", gaussian, X, Y)
    assert not loaded.converged and loaded.diagnostics == stuck.diagnostics


def test_posteriors_are_compared_by_their_exact_scores(posterior):
    def independent():
        mean = level()
        with numpyro.plate("row", 30):
            numpyro.sample("y", dist.Normal(mean, 1.0), obs=Y)

    other = js.sample(independent, progress=False)
    table = js.compare({"independent": other, "field": posterior})
    for name, matrix in {"field": WHOLE, "independent": 4 + np.eye(30)}.items():
        precision = np.linalg.inv(matrix)
        sd = precision.diagonal() ** -0.5
        expected = stats.norm.logpdf(precision @ Y * sd**2, 0, sd).sum()
        assert table.loc[name, "elpd"] == pytest.approx(expected, abs=0.2)
    assert other.to_arviz()["log_likelihood"]["y"].dims == ("chain", "draw", "row")


def test_a_scope_and_a_transform_keep_the_terms_of_each_value():
    def scoped():
        with numpyro.handlers.scope(prefix="soil"):
            process = js.GaussianProcess(KERNEL, X, level(), 0.09)
            skewed = dist.TransformedDistribution(process, dist.transforms.ExpTransform())
            numpyro.sample("y", skewed, obs=np.exp(Y))

    found = js.Posterior(scoped, {"soil/level": np.ones(4)}).to_arviz()["log_likelihood"]["soil.y"]
    expected = js.GaussianProcess(KERNEL, X, 1.0, 0.09).loo_log_prob(Y) - Y
    assert_allclose(found[0, 0], expected)


def test_the_covariance_and_its_plot_are_the_kernels(posterior):
    assert_allclose(posterior.covariance([0.0, 0.4])[0, 0], [1, np.exp(-1)])
    h, drawn = js.plot.covariance(posterior).lines[-1].get_data()
    assert_allclose(drawn, np.exp(-h / 0.4))


def test_data_that_change_under_a_posterior_are_noticed():
    y = Y.copy()
    found = js.Posterior(lambda: gaussian(X, y), {"level": np.ones(4)})
    y += 1
    with pytest.raises(ValueError, match="has changed"):
        found.predict("y", NEW)


def test_a_function_of_the_draws_is_read_anew_at_each_call(posterior):
    shift = [0.0]

    def new_mean(draw):
        return draw["level"] + shift[0]

    before = posterior.predict("y", NEW, new_mean=new_mean).mean
    shift[0] = 5.0
    assert_allclose(posterior.predict("y", NEW, new_mean=new_mean).mean, before + 5)
