"""Each kind of measurement, from a table to a calibrated map, a saved fit and a report."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.cli.main import main

RNG, N, M = np.random.default_rng(0), 120, 250
SITES = RNG.random((N + M, 2))
F = np.linalg.cholesky(np.exp(-cdist(SITES, SITES) / 0.3)) @ RNG.normal(size=N + M)
NOISY, EFFORT = F + 0.3 * RNG.normal(size=N + M), RNG.integers(5, 30, N + M)
X, LOW = SITES[:N], np.quantile(NOISY, 0.3)
QUICK = {"kernel": "exponential", "method": "laplace", "max_draws": 100, "progress": False}

KINDS = {
    "auto": (np.exp(NOISY) - 0.5, {"transform": "auto"}),
    "robust": (NOISY + 30 * (np.arange(N + M) % 40 == 7), {"likelihood": "robust"}),
    "negative_binomial": (
        RNG.poisson(EFFORT * np.exp(F) * RNG.gamma(5, 0.2, N + M)),
        {"likelihood": "negative_binomial", "exposure": EFFORT},
    ),
    "binomial": (
        RNG.binomial(EFFORT, special.expit(F)),
        {"likelihood": "binomial", "trials": EFFORT},
    ),
    "hurdle": (
        np.exp(NOISY) * (RNG.normal(size=N + M) < 1.5 * (F - F.mean())),
        {"likelihood": "hurdle"},
    ),
    "censored": (np.exp(NOISY), {"log": True, "censored": NOISY < LOW}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_is_calibrated_and_does_all_that_a_gaussian_one_does(kind, tmp_path):
    y, options = KINDS[kind]
    given = {k: v[:N] if np.ndim(v) else v for k, v in options.items()}
    asked = {f"new_{k}": v[N:] for k, v in options.items() if k in ("exposure", "trials")}
    read = np.where(given.get("censored", False), np.exp(LOW), y[:N])
    js.fit(X, read, **given, **QUICK).save(tmp_path / "fit.nc")
    fit = js.load(tmp_path / "fit.nc")
    assert fit.outliers.tolist() == [7, 47, 87] * (kind == "robust")

    prediction = fit.predict(SITES[N:], **asked)
    above, at_least = prediction.exceedance(y[N:]), prediction.exceedance(y[N:] - 1e-9)
    ranks = above + np.random.default_rng(0).random(M) * (at_least - above)
    assert 0.83 < np.mean(np.abs(ranks - 0.5) < 0.45) < 0.97
    field = fit.predict(SITES[N:], include_noise=False).quantile(0.5)
    assert pd.Series(field).corr(pd.Series(F[N:]), "spearman") > 0.65

    few = {k: v[:20] for k, v in asked.items()}
    draws = fit.simulate(SITES[N : N + 20], num_draws=640, **few)
    assert np.abs((draws > y[N : N + 20]).mean(0) - above[:20]).max() < 0.1
    if kind in ("auto", "binomial", "hurdle"):
        replicates = fit.to_arviz()["posterior_predictive"]["y"].values
        assert np.mean(replicates > np.median(read)) == pytest.approx(
            np.mean(read > np.median(read)), abs=0.1
        )
    if kind in ("auto", "hurdle", "censored"):
        js.write_report(fit, tmp_path / "report.html")
        assert "nan%" not in (tmp_path / "report.html").read_text()


def test_a_wild_value_is_named_and_a_robust_fit_ranks_first():
    y = KINDS["robust"][0][:N]
    with pytest.warns(js.DataWarning, match="rows 7, 47, 87 .*likelihood='robust'"):
        plain = js.fit(X, y, **QUICK)
    with pytest.warns(js.ConvergenceWarning, match="Pareto k"):
        table = js.compare({"plain": plain, "robust": js.fit(X, y, likelihood="robust", **QUICK)})
    assert table.index[0] == "robust"


def test_the_command_reads_detection_limits(tmp_path):
    y, is_low = KINDS["censored"][0][:N], NOISY[:N] < LOW
    cells = np.where(is_low, f"< {np.exp(LOW):.3f}", y.round(3).astype(str))
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "lead": cells}).to_csv(tmp_path / "a.csv")
    flags = "--coords x y --value lead --transform log --kernel exponential --method laplace -q"
    result = CliRunner().invoke(
        main, ["fit", str(tmp_path / "a.csv"), "-o", str(tmp_path / "a.nc"), *flags.split()]
    )
    assert f"Took {is_low.sum()} values" in result.stderr
    np.testing.assert_array_equal(js.load(tmp_path / "a.nc").data.censored, is_low)


COUNTS = np.arange(N) % 5.0


def at(row, value, rest=COUNTS):
    return np.where(np.arange(N) == row, value, rest)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (at(3, -1), {"likelihood": "poisson"}, "not negative.*row 3"),
        (at(4, 0.5), {"likelihood": "negative_binomial"}, "whole.*row 4"),
        (at(5, 9), {"likelihood": "binomial", "trials": 4}, "above its trials in row 5"),
        (COUNTS, {"likelihood": "poisson", "exposure": at(6, 0, 1)}, "exposure must be pos.*row 6"),
        (0 * COUNTS, {"likelihood": "hurdle"}, "all zero"),
        (COUNTS, {"censored": True}, "Every value is censored"),
        (COUNTS, {"exposure": 2}, "exposure has a meaning with likelihood='poisson'"),
        (COUNTS, {"likelihood": "poisson", "transform": "auto"}, "transform has a meaning"),
        (COUNTS, {"log": True, "transform": "auto"}, "does not go with"),
        (np.array([COUNTS] * 2), {"likelihood": "poisson"}, "Replicated"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        js.fit(X, y, **options, progress=False)
