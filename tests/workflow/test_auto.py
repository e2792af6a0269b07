"""`auto_fit` finds what was put in the data and nothing else. All share one compiled model."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from click.testing import CliRunner
from scipy import stats
from scipy.spatial.distance import cdist

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.data.table import Data
from jaxspec.ingredients import shrinkage
from jaxspec.model.options import Options
from jaxspec.model.problem import Problem
from jaxspec.workflow import auto, explanation

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG, N = np.random.default_rng(0), 128
X, WHITE, NOISE = RNG.random((2 * N, 2)), RNG.normal(size=2 * N), RNG.normal(size=2 * N)


def field(scales=(0.15, 0.15)):
    r = 3**0.5 * cdist(X / scales, X / scales)
    return np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-9 * np.eye(2 * N)) @ WHITE


PLAIN = field() + 0.2 * NOISE
PATCHY = field((0.5, 0.5)) + NOISE * np.where(X[:, 0] < 0.5, 0.05, 0.7)
TRUTHS = {
    None: PLAIN,
    "transform": np.exp(PLAIN),
    "anisotropic": field((0.4, 0.08)) + 0.2 * NOISE,
    "trend": PLAIN + 20 * X[:, 0],
    "likelihood": PLAIN + 30 * (np.arange(2 * N) == 7),
    "lines": PLAIN + 0.7 * np.sin(45 * X[:, 1]),
    "local_variance": PATCHY,
}
# Patchy noise and wild values also make heavy tails, and stripes have a direction.
ALIKE = {"likelihood": {"transform"}, "local_variance": {"transform"}, "lines": {"anisotropic"}}


@pytest.fixture
def chosen(monkeypatch):
    """The options with odds of a hundred to one, without the sampling that follows."""
    monkeypatch.setattr(auto, "sampled", lambda draft, problem, *_: problem)

    def search(*data, **options):
        weighed = js.auto_fit(*data, progress=False, **options).estimates.weighed
        return {name for name, log_odds in weighed if (log_odds or 0) > 4.6}

    return search


@pytest.mark.parametrize("option", TRUTHS)
def test_each_ingredient_is_found(option, chosen):
    found = chosen(X[:N], TRUTHS[option][:N])
    assert found - ALIKE.get(option, set()) == ({option} if option else set())


def test_the_odds_of_a_normal_ingredient_are_those_of_its_marginal_densities():
    estimate, errors = np.array([0.9, -0.4]), np.array([[0.09, 0.03], [0.03, 0.2]])
    covariance = np.linalg.inv(np.linalg.inv(errors) + np.eye(2))
    absent, small, large = (
        stats.multivariate_normal(cov=errors + share**2 * np.eye(2)).pdf(estimate)
        for share in (0.02, 0.3, 1)
    )
    found = shrinkage.weigh(covariance @ np.linalg.solve(errors, estimate), covariance)
    assert found.log_odds == pytest.approx(np.log((small + large) / 2 / absent))
    assert 0.3 < found.share < 1


def test_the_map_follows_the_data_smoothly_and_hardly_depends_on_the_seed():
    def mapped(stretch, seed=0):
        y = field((0.15 * stretch, 0.15 / stretch)) + 0.2 * NOISE
        fit = js.auto_fit(X[:N], y[:N], seed=seed, progress=False)
        return fit.predict(X[N:]), dict(fit.problem.estimates.weighed)["anisotropic"], fit

    maps, odds, fits = zip(*map(mapped, (1.2, 1.28, 1.36, 1.44)), strict=True)
    moves = [np.max(np.abs(b.mean - a.mean) / a.sd) for a, b in pairwise(maps)]
    assert odds[0] < 0 and odds[-1] > 1 and max(moves) < 1.6 * np.median(moves)
    assert np.max(np.abs(mapped(1.2, seed=1)[0].mean - maps[0].mean) / maps[0].sd) < 0.15
    assert fits[0].converged and (fits[0].summary()["ess"] >= 100).all()
    assert re.search(r"a preferred direction +anisotropic=True +\d+% +shrunk", fits[0].explain())


def test_what_is_given_stays_and_what_cannot_apply_is_not_tried(chosen):
    fixed = {"likelihood": "gaussian", "trend": 0, "anisotropic": False, "lines": 0}
    assert not chosen(X[:N], np.exp(PLAIN[:N]), log=False, local_variance=False, **fixed)
    counts = Data.of(X[:N, 0], np.arange(N) % 3)
    poisson = Options(likelihood="poisson")
    applies = [each.option for each in auto._with_everything(poisson, counts, set())[1]]
    assert applies == ["trend", "lines"]
    with pytest.raises(TypeError, match="kernal"):
        js.auto_fit(X, PLAIN, kernal="matern")


@pytest.mark.parametrize(
    ("y", "likelihood"),
    [
        (np.arange(20) % 4, "negative_binomial"),
        (np.arange(20) % 2, "binomial"),
        (np.maximum(NOISE[:20], 0), "hurdle"),
    ],
)
def test_values_of_another_kind_get_advice(y, likelihood):
    assert f"'{likelihood}'" in explanation.advice(Problem(Options(), Data.of(X[:20], y)))
    assert not explanation.advice(Problem(Options(), Data.of(X[:20], y + NOISE[:20])))


def test_from_a_table_to_a_map_with_local_variance(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    east, north = (5e5 + 1000 * X).T
    pd.DataFrame({"e": east, "n": north, "z": PATCHY})[:N].to_csv("a.csv")
    flags = "--kernel exponential --max-draws 64 --spacing 100 --bounds 500000 501500 500000 501000"
    command = f"map a.csv --coords e n --value z --crs EPSG:32632 {flags} -o z.tif"
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert "rough places and calm ones" in result.stdout.split("\n\n")[0].replace("\n", " ")
    assert "local_variance=True" in result.stdout.splitlines()[-3]
    assert "What was tried" in Path("z.html").read_text("utf-8") and Path("z.png").exists()
    with rasterio.open("z.tif") as raster:
        assert raster.crs.to_epsg() == 32632 and raster.descriptions[-1] == "far"
        calm, rough, beyond = raster.sample(
            [(500_200, 500_500), (500_800, 500_500), (501_500, 500_500)]
        )
    assert rough[1] > 1.5 * calm[1] and (rough[-1], beyond[-1]) == (0, 1)

    fit = js.load("z.fit.nc")
    assert fit.explain() in result.stdout
    new = np.column_stack([east, north])[N:]
    prediction = fit.predict(new)
    scores = js.scores(prediction, PATCHY[N:], level=0.9)
    stationary = replace(prediction, observation=prediction.observation.inner)
    assert scores["log_score"].mean() < js.scores(stationary, PATCHY[N:])["log_score"].mean() - 0.1
    assert 0.83 < scores["covered"].mean() < 0.97
    draws = fit.simulate(new[:20], num_draws=2000)
    for q in (0.1, 0.9):
        assert np.abs((draws < prediction.quantile(q)[:20]).mean(0) - q).max() < 0.04
    terms = fit.to_arviz()["log_likelihood"]["y"].mean(("chain", "draw")).values
    assert terms[X[:N, 0] < 0.4].mean() > terms[X[:N, 0] > 0.6].mean() + 1
