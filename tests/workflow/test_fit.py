"""Fits share one shape where they can, so that they share one compilation."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.numerics.convergence import import_arviz
from jaxspec.runtime.threads import map_in_threads

pytestmark = pytest.mark.usefixtures("optimised")

az = import_arviz()

RNG = np.random.default_rng(0)
N, M = 50, 200
SITES, DEPTH = RNG.random((N + M, 2)), RNG.normal(5, 2, N + M)
SCALED = np.sqrt(3) * cdist(SITES, SITES) / 0.3
TRUE = 4 * (1 + SCALED) * np.exp(-SCALED) + 0.2 * np.eye(N + M)
VALUES = 10 + 3 * DEPTH + np.linalg.cholesky(TRUE) @ RNG.normal(size=N + M)
X, Y, TARGETS = SITES[:N], VALUES[:N], (SITES[N:], DEPTH[N:])
QUIET = {"covariates": DEPTH[:N], "progress": False}


@pytest.fixture(scope="module")
def fit():
    with jax.enable_x64(False):
        x = pd.DataFrame(X, columns=["east", "north"])
        result = js.fit(x, Y, covariates=pd.Series(DEPTH[:N], name="depth/m"), progress=False)
        assert not jax.config.read("jax_enable_x64")
    return result


def kernel_at(fit, chain, draw):
    spectrum = js.SplineSpectrum(
        js.SplineBasis.from_locations(X), fit.draws["spectrum_coefficients"][chain, draw]
    )
    return js.SpectralKernel(spectrum, 2, fit.draws["variance"][chain, draw])


def test_converges_by_arviz(fit):
    data = fit.to_arviz()
    assert fit.converged
    assert max(float(v.max()) for v in az.rhat(data).data_vars.values()) <= 1.01
    assert min(float(v.min()) for v in az.ess(data).data_vars.values()) >= 400
    row, theirs = fit.summary().loc["slope[depth/m]"], az.summary(data, ["slope"], round_to=8)
    assert row["2.5%"] < 3 < row["97.5%"]
    assert float(theirs["mean"].iloc[0]) == pytest.approx(row["mean"])


def test_predicts_nearly_as_well_as_the_true_model(fit):
    residual = VALUES - 10 - 3 * DEPTH
    best = residual[N:] - TRUE[N:, :N] @ np.linalg.solve(TRUE[:N, :N], residual[:N])
    scores = js.scores(fit.predict(*TARGETS), VALUES[N:]).mean()
    assert scores["squared_error"] < 1.2 * np.mean(best**2)
    assert scores["covered"] > 0.88


def test_covariance_and_loo_terms_are_those_of_the_draws(fit):
    h, draw = np.array([0.0, 0.1, 0.5]), {name: v[1, 7] for name, v in fit.draws.items()}
    assert fit.covariance(h).shape == (*fit.draws["noise"].shape, 3)
    np.testing.assert_allclose(fit.covariance(h)[1, 7], kernel_at(fit, 1, 7).covariance(h))
    matrix = np.asarray(kernel_at(fit, 1, 7)(X)) + draw["noise"] * np.eye(N)
    residual = Y - draw["intercept"] - draw["slope"] * DEPTH[:N]
    whole, rest = (
        stats.multivariate_normal(cov=matrix[i:, i:]).logpdf(residual[i:]) for i in (0, 1)
    )
    terms = fit.to_arviz()["log_likelihood"]["y"].values
    assert terms[1, 7, 0] == pytest.approx(whole - rest, abs=1e-5)
    loo = az.loo(fit.to_arviz())
    harmonic = -np.log(np.exp(-terms).mean((0, 1))).sum()
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(harmonic, abs=0.5)


def test_prediction_ignores_the_other_targets_and_the_order_of_columns(fit, monkeypatch):
    whole = fit.predict(*TARGETS)
    monkeypatch.setattr("jaxspec.posterior.predictive._VALUES_HELD", 1)
    swapped = pd.DataFrame({"north": SITES[N:, 1], "east": SITES[N:, 0]})
    part = fit.predict(swapped[:70], DEPTH[N : N + 70])
    np.testing.assert_allclose(part.interval(), np.array(whole.interval())[:, :70], rtol=1e-9)
    field = fit.predict(*TARGETS, include_noise=False)
    np.testing.assert_allclose(whole.variance - field.variance, fit.draws["noise"].mean(), rtol=0.3)


def test_predicts_another_realisation(fit):
    moved = fit.predict(SITES[N:], DEPTH[N:] + 1, given=(X, Y + 3, DEPTH[:N] + 1))
    np.testing.assert_allclose(moved.mean, fit.predict(*TARGETS).mean + 3, atol=0.03)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter_and_nothing_recompiles(fit, unit, compilations, monkeypatch):
    # With the usual 100, Monte Carlo error alone would often reach the limits.
    monkeypatch.setattr("jaxspec.inference.importance.LEAST_WEIGHTED", 500)
    js.fit(X, Y, method="laplace", **QUIET)
    compilations.clear()
    other = js.fit(5e6 + 1e3 * X, unit * Y, method="laplace", **QUIET)
    assert not compilations
    ours, theirs = (
        fit.predict(*TARGETS),
        other.predict(5e6 + 1e3 * SITES[N:], DEPTH[N:]),
    )
    assert np.abs((theirs.mean / unit - ours.mean) / ours.sd).max() < 0.15
    np.testing.assert_allclose(theirs.sd / unit, ours.sd, rtol=0.1)


def test_dropping_five_rows_compiles_nothing(fit, compilations):
    fit.predict(*TARGETS)
    compilations.clear()
    js.fit(X[5:], Y[5:], covariates=DEPTH[5:N], method="laplace", progress=False).predict(*TARGETS)
    assert not compilations


def test_the_default_draws_predict_as_many_do(fit):
    few, many = fit.predict(*TARGETS), fit.predict(*TARGETS, num_draws=256)
    assert np.quantile(np.abs(few.mean - many.mean) / many.sd, 0.99) < 0.02
    assert np.quantile(np.abs(few.sd / many.sd - 1), 0.99) < 0.01


def test_the_cap_warns_and_a_seed_repeats():
    with pytest.warns(js.ConvergenceWarning, match="Raise max_draws"):
        first, second = (js.fit(X, Y, max_draws=30, **QUIET) for _ in range(2))
    assert not first.converged
    np.testing.assert_array_equal(first.draws["noise"], second.draws["noise"])


@pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")
def test_laplace_predicts_like_the_default(fit, tmp_path):
    js.fit(X, Y, method="laplace", **QUIET).save(tmp_path / "quick.nc")
    quick = js.load(tmp_path / "quick.nc")
    ours, exact = (f.predict(*TARGETS).log_prob(VALUES[N:]).mean() for f in (quick, fit))
    assert ours == pytest.approx(exact, abs=0.03)
    seen = np.hstack([sizes.values for sizes in az.ess(quick.to_arviz()).data_vars.values()])
    assert seen.min() < quick.diagnostics["ess"]
    assert np.median(seen) < 1.5 * quick.diagnostics["ess"]
    limit = min(1 - 1 / np.log10(quick.diagnostics["proposals"]), 0.7)
    for pareto_k, is_trusted in [(limit - 0.01, True), (limit + 0.01, False)]:
        quick.posterior._fitted.chains.diagnostics["pareto_k"] = pareto_k
        assert quick.converged is is_trusted


def test_a_compilation_in_another_thread_is_seen(compilations, threaded):
    map_in_threads(jax.jit(lambda v: v + 1), [np.zeros(3), np.zeros(4)])
    assert len(compilations) == 2


def test_a_saved_or_pickled_fit_predicts_identically_in_a_new_process(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(fit))
    np.savez(tmp_path / "targets.npz", *TARGETS)
    script = """
import pickle, numpy as np, jaxspec as js
fits = js.load("fit.nc"), pickle.load(open("fit.pickle", "rb"))
np.save("out.npy", [f.predict(*np.load("targets.npz").values()).interval() for f in fits])
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = [fit.predict(*TARGETS).interval()] * 2
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, rtol=1e-12)
    opened = az.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(opened["posterior"]["noise"], fit.draws["noise"])


def test_unreadable_files_name_the_cause(fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(FileNotFoundError, match="no fit file"):
        js.load(path)
    fit.save(path)
    middle = (whole := path.read_bytes()).index(fit.draws["variance"].tobytes()[:16])
    for damaged in [
        b"",
        b"x,y\n1,2\n",
        whole[:middle],
        whole[:middle] + bytes(9) + whole[middle + 9 :],
    ]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            js.load(path)
    for attrs, message in [({}, "not a jaxspec fit"), ({"jaxspec_format": 99}, "Upgrade")]:
        xr.Dataset(attrs=attrs).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
        with pytest.raises(ValueError, match=message):
            js.load(tmp_path / "other.nc")


def test_figures_show_the_fit(fit, tmp_path):
    line = js.plot.covariance(fit).lines[-1]
    np.testing.assert_allclose(line.get_ydata()[0], np.median(fit.draws["variance"]))
    omega, power = js.plot.spectrum(fit).lines[-1].get_data()
    assert 0.5 < np.trapezoid(power, np.log(omega)) / np.median(fit.draws["variance"]) < 1.1
    prediction = fit.predict(*TARGETS)
    figure = js.plot.prediction(fit, SITES[N:], prediction)
    np.testing.assert_allclose(figure.axes[1].collections[0].get_array(), prediction.sd)
    js.plot.save(figure, tmp_path / "map.png")
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Y[:-1]}, "y must have shape"),
        ({"y": np.where(np.arange(N) == 3, np.nan, Y)}, "NaN.*row 3"),
        ({"y": np.ma.masked_array(Y, np.arange(N) == 4)}, "masked.*row 4"),
        ({"y": np.ones(N)}, "constant"),
        ({"y": ["a"] * N}, "real numbers"),
        ({"x": np.ones((N, 2))}, "same site"),
        ({"x": X[:2], "y": Y[:2]}, "at least 5"),
        ({"covariates": np.column_stack([DEPTH[:N], 2 * DEPTH[:N] + 1])}, "collinear"),
        ({"covariates": Y}, "exactly"),
        ({"kernel": "splines"}, "kernel must be one of"),
        ({"method": "guess"}, "method must be one of"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        js.fit(**({"x": X, "y": Y, "progress": False} | changes))


def test_bad_targets(fit):
    with pytest.raises(ValueError, match="1 covariate"):
        fit.predict(X)
    with pytest.raises(ValueError, match=r"x_new must have shape \(m, 2\)"):
        fit.predict(X[:, 0], DEPTH[:N])
