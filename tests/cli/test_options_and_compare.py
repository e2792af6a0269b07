"""One simulated survey that needs every option, from the file to a map and a ranking."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.numerics.convergence import import_arviz

N, M, ANGLE, RATIO = 130, 200, 0.6, 0.25
COLUMNS = "survey.csv --coords e n --value zinc"
MODEL = f"{COLUMNS} --covariates soil --categorical flood --trend 1 --log --known-noise error -q"


def simulate():
    rng = np.random.default_rng(0)
    x = rng.random((N + M, 2))
    axes = np.array([[np.cos(ANGLE), -np.sin(ANGLE)], [np.sin(ANGLE), np.cos(ANGLE)]])
    warped = x @ axes / [1, RATIO]
    r = np.minimum(cdist(warped, warped), 1)
    error, soil = rng.uniform(0, 0.02, N + M), rng.choice(["none", "sand"], N + M)
    flood = rng.choice([1, 2, 3], N + M)
    root = np.linalg.cholesky(0.3 * (1 - 1.5 * r + r**3 / 2) + np.diag(0.005 + error))
    log = 5 + x[:, 0] + 0.5 * (soil == "sand") - (flood == 2) + root @ rng.normal(size=N + M)
    e, n = (4e5 + 1000 * x).T
    columns = {"e": e, "n": n, "soil": soil, "flood": flood, "error": error, "zinc": np.exp(log)}
    return pd.DataFrame(columns)


TABLE = simulate()
NEW = TABLE[N:]


def run(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE[:N].to_csv("survey.csv", index=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        TABLE[:N].to_csv("survey.csv", index=False)
        result = run(f"fit {MODEL} --kernel spherical --anisotropic -o fit.nc --plot fit.svg")
    assert result.exit_code == 0, result.output
    return folder


@pytest.fixture
def fit(folder):
    shutil.copy(folder / "fit.nc", "fit.nc")
    return js.load("fit.nc")


def test_the_truth_is_recovered(fit):
    assert fit.converged
    summary = fit.summary()
    truth = {"angle": ANGLE, "ratio": RATIO, "slope[trend:e]": 1e-3, "slope[soil=sand]": 0.5}
    for name, value in (truth | {"slope[flood=2]": -1, "slope[flood=3]": 0}).items():
        assert abs(summary["mean"][name] - value) < 3 * summary["sd"][name], name
    assert summary["97.5%"]["ratio"] < 0.7


def test_covariance_and_figures_follow_the_direction(fit, folder):
    draw = {name: values[1, 7] for name, values in fit.draws.items()}
    along = js.Spherical(draw["length_scale"] / np.sqrt(draw["ratio"]), draw["variance"])
    kernel = js.Anisotropic(along, draw["angle"], draw["ratio"])
    found = fit.covariance([100.0], direction=[3, 4])[1, 7]
    assert_allclose(found, kernel([[0, 0]], [[60, 80]])[0], rtol=1e-7)
    longest, shortest = (line.get_ydata() for line in js.plot.covariance(fit).lines[1:])
    assert longest[30] > 1.2 * shortest[30]
    assert "C(h) of log zinc" in (folder / "fit.svg").read_text()
    with pytest.raises(NotImplementedError, match="Spherical"):
        fit.spectrum(1.0)


def test_predictions_are_of_the_values_and_survive_saving(fit):
    prediction = fit.predict(NEW, NEW, new_known_noise=NEW["error"])
    assert 0.88 < js.scores(prediction, NEW["zinc"])["covered"].mean() < 0.995
    assert np.mean(NEW["zinc"] / prediction.mean) == pytest.approx(1, abs=0.1)

    fit.save("again.nc")
    NEW.to_csv("grid.csv", index=False)
    assert run("predict again.nc grid.csv -o map.csv --plot map.png").exit_code == 0
    plain = fit.predict(NEW, NEW)
    expected = np.column_stack([plain.mean, plain.sd, *plain.interval()])
    assert_allclose(pd.read_csv("map.csv").iloc[:, -4:], expected, rtol=1e-12)
    assert_allclose(fit.data.known_noise, TABLE["error"][:N])

    NEW.assign(flood=4).to_csv("grid.csv", index=False)
    assert "'flood' has the level '4'" in run("predict fit.nc grid.csv -o map.csv").stderr


def test_saved_fits_are_scored_as_arviz_scores_them(fit):
    shutil.copy("fit.nc", "same.nc")
    assert run("compare fit.nc same.nc -o ranks.csv").exit_code == 0
    table, loo = pd.read_csv("ranks.csv"), import_arviz().loo(fit.to_arviz())
    assert_allclose(table["elpd"], loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo, atol=0.1)
    assert_allclose(table["se"], loo.se, rtol=0.02)


def test_kernels_are_ranked():
    result = run(
        f"compare {MODEL} --anisotropic --kernels spherical askey --method laplace --max-draws 200"
    )
    assert result.exit_code == 0, result.output
    table = pd.read_csv(io.StringIO(result.stdout), sep=r"\s+")
    assert set(table["model"]) == {"spherical", "askey"}
    assert table["difference"][0] == 0
    # Askey's can imitate the truth.
    assert -5 < table["difference"][1] <= 0 < table["difference_se"][1]


def test_the_variogram_takes_categories():
    assert run(f"variogram {COLUMNS} --covariates soil --categorical flood -o v.csv").exit_code == 0
    old = TABLE[:N]
    levels = np.column_stack([old.soil == "sand", old.flood == 2, old.flood == 3])
    expected = js.variogram(old[["e", "n"]], old.zinc, covariates=levels)
    assert_allclose(pd.read_csv("v.csv").semivariance, expected.semivariance)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("compare survey.csv", "Give one table"),
        ("compare survey.csv survey.csv --log", "Give one table"),
        (f"compare {COLUMNS} --kernels spline", "at least two"),
        (f"compare {COLUMNS} --kernels spline periodic", "at most 1 dim"),
        ("fit typo.csv --coords t --value v --covariates c -o f.nc", "line 3: 'n.d.'"),
        ("fit typo.csv --coords t --value v --log -o f.nc", "line 2: --log"),
        ("fit typo.csv --coords t --value v --known-noise v -o f.nc", "line 3: the variance"),
    ],
)
def test_mistakes_get_a_message(command, message):
    Path("typo.csv").write_text("t,v,c\n1,0,2.5\n2,-1,n.d.\n")
    result = run(command)
    assert result.exit_code != 0
    assert message in result.stderr
