"""Terms that are sampled as weights, against the closed form that normal errors have."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxspec as js
from jaxspec.inference import routes

RNG, SD = np.random.default_rng(0), 0.3
DATA = pd.DataFrame({"x": 10 * RNG.random(320), "boat": RNG.choice(["a", "b", "c"], 320)})
Y = np.sin(2 * DATA["x"]).to_numpy() + (DATA["boat"] == "a").to_numpy() + RNG.normal(0, SD, 320)
# Within the data, at the edge, beyond the box and far away; and for a boat that is new.
NEW = pd.DataFrame({"x": [3.0, 5.0, 10.2, 10.9, 11.2, 40.0], "boat": [*"azbbbc"]})
LENGTHS = np.geomspace(0.4, 3, 40)


def terms(length):
    return js.Terms(field=js.Matern(2.5, length).on("x"), boat=js.Nugget(0.5).on("boat"))


def model(data, y=None):
    process = js.GaussianProcess(terms(numpyro.sample("length", dist.LogNormal(0.0, 0.5))), data)
    numpyro.sample("y", js.ObservedProcess(process, lambda f: dist.Normal(f, SD)), obs=y)


@pytest.fixture(scope="module")
def posterior():
    return js.sample(model, DATA, Y, progress=False)


@pytest.fixture(scope="module")
def exact():
    """By SciPy on a grid: each length's weight, and the mean and covariance at the new rows."""
    both, logs, means, matrices = pd.concat([DATA, NEW]), [], [], []
    gaps = np.abs(np.subtract.outer(*[both["x"].to_numpy()] * 2))
    for length in LENGTHS:
        h = 5**0.5 * gaps / length
        matrix = (1 + h + h**2 / 3) * np.exp(-h) + np.equal.outer(
            *[both["boat"].to_numpy()] * 2
        ) / 2
        old, cross = matrix[:320, :320] + SD**2 * np.eye(320), matrix[320:, :320]
        logs.append(stats.multivariate_normal(cov=old).logpdf(Y) - 2 * np.log(length) ** 2)
        means.append(cross @ np.linalg.solve(old, Y))
        matrices.append(matrix[320:, 320:] - cross @ np.linalg.solve(old, cross.T))
    weights = special.softmax(logs)
    spread = np.cov(np.transpose(means), aweights=weights, bias=True)
    return weights, weights @ means, np.tensordot(weights, matrices, 1) + spread


def test_the_parameters_have_their_exact_posterior(posterior, exact):
    assert posterior.converged and "cycles" in posterior._fitted.chains.plan["y"]
    assert list(posterior.draws) == ["length"]
    for q in (0.05, 0.5, 0.95):
        limit = np.exp(np.interp(q, exact[0].cumsum() - exact[0] / 2, np.log(LENGTHS)))
        error = np.sqrt(q * (1 - q) / posterior.diagnostics["ess"])
        assert abs(np.mean(posterior.draws["length"] < limit) - q) < 4 * error


def test_targets_are_predicted_within_the_box_and_beyond_it(posterior, exact):
    prediction = posterior.predict("y", NEW, include_noise=False, num_draws=400, progress=False)
    sds = exact[2].diagonal() ** 0.5
    assert np.abs((prediction.mean - exact[1]) / sds).max() < 0.2
    assert_allclose(prediction.sd, sds, rtol=0.15)


def test_draws_are_joint_beyond_the_box_too(posterior, exact):
    draws = posterior.simulate("y", NEW, num_draws=800, progress=False)
    sds = np.sqrt((expected := exact[2] + SD**2 * np.eye(6)).diagonal())
    assert np.abs((np.cov(draws.T) - expected) / np.outer(sds, sds)).max() < 0.2


def test_terms_add_up_to_the_whole(posterior):
    means = [posterior.predict("y", NEW, term=v).mean for v in ("field", "boat", ["field", "boat"])]
    assert_allclose(means[0] + means[1], means[2], atol=1e-9)


def test_leave_one_out_is_that_of_the_dense_process(posterior):
    process = js.GaussianProcess(terms(np.median(posterior.draws["length"])), DATA, noise=SD**2)
    own = posterior.to_arviz().log_likelihood["y"].values.reshape(-1, 320)
    left_out = np.log(len(own)) - special.logsumexp(-own, 0)
    assert left_out.sum() == pytest.approx(process.loo_log_prob(Y).sum(), abs=2.5)


def test_a_saved_posterior_is_small_and_predicts_the_same(posterior, tmp_path):
    posterior.save(path := tmp_path / "weights.nc")
    assert path.stat().st_size < 2e6
    loaded = js.load(path, model, DATA, Y)
    assert_allclose(*(v.predict("y", NEW, term="field").mean for v in (loaded, posterior)))


def test_a_coarse_basis_is_refined_and_a_rough_field_is_integrated_out(monkeypatch, capsys):
    monkeypatch.setitem(js.process.expansion._FIRST_CYCLES, 1, 0.5)
    monkeypatch.setattr(routes, "_MOST_CYCLES", 3)
    with pytest.warns(js.ConvergenceWarning):
        posterior = js.sample(model, DATA, Y, max_draws=10)
    assert not posterior._fitted.chains.plan
    assert "integrated out by the Dense solver" in capsys.readouterr().err


def test_many_gaussian_rows_get_vecchia_beside_knots(monkeypatch):
    def gaussian(data, y=None):
        length = numpyro.sample("length", dist.LogNormal(0.0, 0.5))
        numpyro.sample("y", js.GaussianProcess(terms(length), data, noise=SD**2), obs=y)

    monkeypatch.setattr(routes, "_MOST_DENSE", 100)
    with pytest.warns(js.ConvergenceWarning):
        posterior = js.sample(gaussian, DATA, Y, max_draws=10, progress=False)
    assert "neighbors" in posterior._fitted.chains.plan["y"]
    process = js.GaussianProcess(terms(posterior.draws["length"][0, 0]), DATA, noise=SD**2)
    near, dense = posterior.predict("y", NEW, num_draws=[0]), process.predict(Y, NEW)
    assert np.abs((near.mean - dense.mean) / dense.sd).max() < 0.1


def test_noise_beside_precise_measurements_has_its_exact_posterior():
    """Nearly all the scatter is the process's noise, so that each row ties its own to the field."""

    def noisy(data, y=None):
        noise = numpyro.sample("noise", dist.LogNormal(-2.0, 1.0))
        process = js.GaussianProcess(terms(1.0), data, noise=noise)
        numpyro.sample("y", js.ObservedProcess(process, lambda f: dist.Normal(f, 0.02)), obs=y)

    posterior = js.sample(noisy, DATA, Y, progress=False)
    assert posterior.converged and list(posterior.draws) == ["noise"]
    values, vectors = np.linalg.eigh(terms(1.0)(DATA))
    sds = np.sqrt(values + (grid := np.geomspace(0.05, 0.16, 200))[:, None] + 0.02**2)
    logs = stats.norm.logpdf(Y @ vectors, 0, sds).sum(1) + stats.norm.logpdf(np.log(grid), -2)
    for q in (0.05, 0.5, 0.95):
        share = np.mean(
            posterior.draws["noise"] < np.interp(q, special.softmax(logs).cumsum(), grid)
        )
        assert abs(share - q) < 4 * np.sqrt(q * (1 - q) / posterior.diagnostics["ess"])
