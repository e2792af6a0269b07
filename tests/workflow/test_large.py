"""`fit` chooses by size, and a large fit recovers the truth and survives saving."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import signal
from scipy.signal import lfilter

import jaxspec as js
from jaxspec.model.options import Options
from jaxspec.model.specification import resolved


def test_the_choice_follows_size_and_layout():
    scattered = np.random.default_rng(0).random((2500, 2))
    grid = np.indices((50, 50)).reshape(2, -1).T.astype(float)
    layouts = scattered[:500], scattered[:1500], scattered, grid
    chosen = [resolved(Options(), x) for x in layouts]
    assert [(options.solver, options.method) for options in chosen] == [
        ("dense", "independence"),
        ("vecchia", "laplace"),
        ("vecchia", "laplace"),
        ("grid", "laplace"),
    ]


def test_a_dense_request_that_cannot_fit_is_refused():
    x = np.random.default_rng(0).random(500_000)
    with pytest.raises(MemoryError, match="vecchia"):
        js.fit(x, np.sin(x), solver="dense")


def test_a_long_series(tmp_path, capsys):
    rng = np.random.default_rng(0)
    # An autoregression is the exponential covariance, here with length scale 20.
    x, decay = np.arange(20_000.0), np.exp(-1 / 20)
    field = lfilter([np.sqrt(1 - decay**2)], [1, -decay], rng.normal(size=len(x)))
    y, seen = 5 + field + 0.3 * rng.normal(size=len(x)), rng.random(len(x)) < 0.9
    fit = js.fit(x[seen], y[seen], kernel="exponential", num_neighbors=6)
    assert "solver='grid', num_neighbors=6, method='laplace'" in capsys.readouterr().err
    assert fit.converged and fit.diagnostics["screened_out"] == 0
    for name, truth in {"length_scale": 20, "variance": 1, "noise": 0.09, "intercept": 5}.items():
        assert abs(fit.draws[name].mean() - truth) < 4 * fit.draws[name].std() < truth / 2

    prediction = fit.predict(x[~seen])
    assert abs(js.scores(prediction, y[~seen])["covered"].mean() - 0.95) < 0.02
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        js.load(tmp_path / "fit.nc").predict(x[~seen]).mean, prediction.mean
    )


def test_many_counts():
    """Enough to go without weights."""
    rng, x = np.random.default_rng(0), np.arange(5200.0)
    field = lfilter([0.5 * np.sqrt(1 - 0.95**2)], [1, -0.95], rng.normal(size=len(x)))
    options = {"kernel": "exponential", "solver": "vecchia", "num_neighbors": 3, "progress": False}
    fit = js.fit(x, rng.poisson(np.exp(4 + field)), likelihood="poisson", **options)
    for name, truth in {
        "length_scale": -1 / np.log(0.95),
        "variance": 0.25,
        "intercept": 4,
    }.items():
        assert abs(fit.draws[name].mean() - truth) < 4 * fit.draws[name].std() < truth
    # A count of 55 alone gives the log rate to 0.13.
    assert np.std(np.log(fit.predict(x[:500], progress=False).mean) - field[:500]) < 0.13


def test_a_normal_approximation_that_misses_is_not_called_converged():
    """The likelihood is flat at its mode, and so far narrower than its curvature there says."""
    x = np.arange(5200.0)
    solver, steps = js.Vecchia(x, 2), np.random.default_rng(0).normal(size=len(x))
    y = signal.lfilter([np.sqrt(1 - np.exp(-2))], [1, -np.exp(-1)], steps)

    def model():
        shift = numpyro.sample("shift", dist.Normal())
        process = js.GaussianProcess(js.Exponential(jnp.exp(shift**3)), x, 0.0, 1e-3, solver)
        numpyro.sample("y", process, obs=y - y.mean())

    with pytest.warns(js.ConvergenceWarning, match="normal approximation is off"):
        posterior = js.sample(model, method="laplace", progress=False)
    assert not posterior.converged and np.abs(posterior.draws["shift"]).max() < 0.7
