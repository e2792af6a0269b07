import numpy as np
import pytest
from click.testing import CliRunner

import jaxspec as js
from jaxspec.cli.fit import fit as fit_command
from jaxspec.inference.diagnostics import problems
from jaxspec.numerics.convergence import import_arviz

X = np.linspace(0.0, 6.0, 25)
Y = np.sin(2 * X) + 0.1 * np.random.default_rng(0).normal(size=25)

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")


def test_the_command_runs_ensleys_method_and_the_fit_is_usable(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxspec.inference.metropolis.WARMUP", 500)
    samples, output = tmp_path / "samples.csv", tmp_path / "fit.nc"
    np.savetxt(samples, np.column_stack([X, Y]), delimiter=",", header="t,y", comments="")
    options = (
        "--coords t --value y --kernel monte_carlo --prior ensley --method metropolis "
        "--independent --num-draws 500 --num-knots 8 --num-chains 2 --max-draws 50 --quiet"
    )
    result = CliRunner().invoke(fit_command, [str(samples), "-o", str(output), *options.split()])
    assert result.exit_code == 0, repr(result.exception)

    with pytest.warns(js.ConvergenceWarning, match="had not converged"):
        fit = js.load(output)
    assert fit.diagnostics["iterations"] == 2 * (500 + 10 * 50)
    assert 0.1 < fit.diagnostics["acceptance_rate"] < 0.4
    # Stratified draws, or the default number of them, would give much less.
    assert 0.05 < fit.diagnostics["monte_carlo_se"] < np.inf
    between = X[:-1] + 0.125
    np.testing.assert_allclose(fit.predict(between).mean, np.sin(2 * between), atol=0.25)
    assert fit.to_arviz().sample_stats["indefinite"].shape == (2, 50)
    assert np.isfinite(import_arviz().loo(fit.to_arviz()).se)
    with pytest.raises(ValueError, match="fixed frequency draws"):
        fit.quadrature_weights()


def test_a_fixed_draw_fit_is_close_to_quadrature_and_survives_saving(tmp_path):
    options = {"prior": "ensley", "num_knots": 8, "max_draws": 100, "progress": False}
    fit = js.fit(
        X, Y, kernel="monte_carlo", num_draws=np.int64(10_000), method="laplace", **options
    )
    check = fit.quadrature_weights()
    assert check.weights.shape == (1, 100)
    assert 0.95 < check.efficiency < 1
    fit.save(tmp_path / "fit.nc")
    loaded = js.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.quadrature_weights().log_ratios, check.log_ratios)


def test_options_of_the_monte_carlo_kernel_are_checked_before_fitting():
    with pytest.raises(ValueError, match="num_draws is an option of kernel='monte_carlo'"):
        js.fit(X, Y, num_draws=1000)
    with pytest.raises(ValueError, match="num_draws must be an integer"):
        js.fit(X, Y, kernel="monte_carlo", num_draws=0)


def test_a_noisy_or_often_indefinite_likelihood_is_a_problem():
    assert not problems({"monte_carlo_se": 0.4, "indefinite": 3, "iterations": 1000}, (2, 50))
    noisy, indefinite = problems(
        {"monte_carlo_se": 2.0, "indefinite": 30, "iterations": 1000}, (2, 50)
    )
    assert "Raise num_draws" in noisy and "30 moves" in indefinite
