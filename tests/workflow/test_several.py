"""Secondary variables and time, from a table to maps, a saved fit and a report."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.data.table import Data
from jaxspec.model.field_model import FieldModel
from jaxspec.model.options import Options
from jaxspec.model.problem import Problem
from jaxspec.model.specification import Specification, checked
from jaxspec.posterior.replay import run_at

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = RNG.random((44, 2))
F = np.linalg.cholesky(np.exp(-cdist(X, X) / 0.2)) @ RNG.normal(size=44)
OTHER = 50 + 10 * (F + 0.2 * RNG.normal(size=44))
Y = np.where(np.arange(44) < 20, F + 0.1 * RNG.normal(size=44), np.nan)
QUICK = "--kernel exponential --method laplace --max-draws 64 -q"
DAYS = pd.date_range("2024-02-26", periods=6)


def run(command):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_related_variable_fills_the_gaps():
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "cd": Y, "zn": OTHER}).to_csv("a.csv")
    run(f"fit a.csv --coords x y --value cd --secondary zn {QUICK} -o fit.nc")
    fit = js.load("fit.nc")
    prediction = fit.predict(X[20:])
    assert np.std(prediction.mean - F[20:]) < 0.45 * F.std()
    assert_allclose(fit.predict(X, variable="zn").mean, OTHER, atol=4)
    assert np.median(fit.coherence(5.0)) > 0.8
    assert "noise of zn" in fit.summary().index
    assert fit.to_arviz()["log_likelihood"]["y"].shape[-1] == 20

    draws = fit.simulate([[1.5, 1.5]], variable=["cd", "zn"], num_draws=512)
    assert np.corrcoef(draws[:, :, 0].T)[0, 1] > 0.7
    js.write_report(fit, "report.html")
    assert "cross-variograms" in Path("report.html").read_text("utf-8")


def test_counts_beside_a_gaussian_variable_have_the_joint_density():
    """With counts this large, their logarithms are nearly Gaussian."""
    counts = np.round(1e5 * np.exp(Y))
    data = Data.of(X, counts, secondary=OTHER)
    options = checked(Options(kernel="exponential", likelihood="poisson"))
    model = FieldModel.of(Problem(Specification.choose(options, data), data))
    draw = {"variance": 1.0, "length_scale": 0.2, "noise": 0.02, "noise_of_1": 4.0}
    draw |= {"intercept": np.log(1e5), "intercept_of_1": 50.0, "coupling": np.array([0.9, -1.0])}
    draw |= {"nugget_correlation": 0.5, "nugget_coupling": np.arctanh([0.4])}

    root = np.array([[1, 0], [0.9, np.exp(-1)]]) * [[1], [OTHER.std() / np.nanstd(Y)]]
    nugget = np.array([[0.02, 0.2 * 0.08**0.5], [0.2 * 0.08**0.5, 4]])
    matrix = np.kron(root @ root.T, np.exp(-cdist(X, X) / 0.2)) + np.kron(nugget, np.eye(44))
    seen = ~np.isnan(values := np.append(np.log(counts / 1e5), OTHER - 50))
    expected = stats.multivariate_normal(cov=matrix[seen][:, seen]).logpdf(values[seen])
    found = run_at(model, draw)["y"]["fn"].log_prob(model.y)
    assert found == pytest.approx(expected - np.nansum(np.log(counts)), abs=0.05)


def test_stations_that_come_and_go_give_a_map_for_each_time():
    rng, stations = np.random.default_rng(1), 100 * X[:12]
    table = pd.DataFrame(np.tile(stations, (6, 1)), columns=["x", "y"]).assign(day=DAYS.repeat(12))
    regional = np.array([0.0, 3, 5, 2, -2, -4]).repeat(12)
    table["ozone"] = regional + table["x"] / 50 + 0.2 * rng.normal(size=72)
    table[rng.random(72) < 0.8].to_csv("a.csv")
    run(f"fit a.csv --coords x y --value ozone --time day --crs EPSG:32616 {QUICK} -o fit.nc")
    cells = "--spacing 50 --bounds 0 100 0 50"
    for name in ("map.nc", "map.tif"):
        run(f"predict fit.nc {cells} --times 2024-02-28 2024-03-02 -o {name}")
    with xr.open_dataset("map.nc") as cube, rasterio.open("map.tif") as bands:
        assert_allclose(cube["mean"].sel(x=50, y=50), [6, -3], atol=0.5)
        assert bands.descriptions[:3] == ("mean 2024-02-28", "mean 2024-03-02", "sd 2024-02-28")
        assert_allclose(next(bands.sample([(50, 50)]))[:2], cube["mean"].sel(x=50, y=50))

        fit = js.load("fit.nc")
        grid = fit.grid(50, [0, 100, 0, 50], DAYS[[2, 5]])
        assert_allclose(fit.predict(grid).to_xarray(grid)["mean"], cube["mean"])
    now, later = fit.predict([[50, 50]] * 2, new_time=["2024-03-02", "2024-04-01"]).sd
    assert later > 3 * now
    for time, message in [
        (DAYS[:1].tz_localize("UTC"), "zone to both"),
        (3.0, "Give dates"),
        (None, "new_time"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict([[50, 50]], new_time=time)


def test_the_units_of_time_and_space_change_neither_density_nor_neighbours():
    x, t, y = np.tile(X[:10], (4, 1)), RNG.random(40), F[:40]
    found = []
    for length, duration in [(1.0, 1.0), (1000.0, 1 / 24)]:
        data = Data.of(length * x, y, time=duration * t)
        options = checked(Options(kernel="exponential", solver="vecchia", num_neighbors=4))
        model = FieldModel.of(Problem(Specification.choose(options, data), data))
        draw = dict.fromkeys(["variance", "noise", "intercept"], 0.5)
        draw |= {f"time_{term}_variance": 0.2 for term in ("lasting", "regional", "local")}
        draw |= dict.fromkeys(
            ["length_scale", "time_lasting_range", "time_local_range"], 0.3 * length
        )
        draw |= {f"time_{k}duration": 0.4 * duration for k in ("", "regional_", "local_")}
        found.append(float(run_at(model, draw)["y"]["fn"].log_prob(model.y)))
    assert found[0] == pytest.approx(found[1], rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"secondary": np.full(44, np.nan)}, "'secondary' has no values"),
        ({"secondary": pd.DataFrame({"a": OTHER, "b": 2 * OTHER + 1})}, "'a' and 'b' are copies"),
        ({"secondary": OTHER[:5]}, "a row for each"),
        ({"time": DAYS[[0] * 44]}, "same time"),
        ({"time": ["1 May"] * 44}, "ISO 8601"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        js.fit(X, F, **options)


def test_a_date_among_the_coordinates_is_queried():
    with pytest.warns(js.DataWarning, match="time="):
        Data.of(pd.DataFrame({"x": X[:6, 0], "day": DAYS}), F[:6])
