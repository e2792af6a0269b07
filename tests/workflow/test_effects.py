"""Covariates that bend, against the curves that made the data."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxspec as js
from jaxspec.interop.sklearn import SpectralRegressor

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG, N = np.random.default_rng(0), 128
X = RNG.random((2 * N, 2))
TABLE = pd.DataFrame(RNG.uniform(-2, 2, (2 * N, 3)), columns=["bent", "straight", "idle"])
TABLE["farm"] = RNG.choice(list("abcdefgh"), 2 * N)
FARMS = dict(zip("abcdefgh", 0.6 * RNG.normal(size=8), strict=True))
CLEAN = np.cos(2 * TABLE["bent"]) + 0.5 * TABLE["straight"] + TABLE["farm"].map(FARMS)
Y = (CLEAN + 0.5 * np.sin(4 * X[:, 0]) + 0.2 * RNG.normal(size=2 * N)).to_numpy()
QUICK = {"kernel": "exponential", "method": "laplace", "max_draws": 400, "progress": False}


@pytest.fixture(scope="module", params=["dense", "vecchia"])
def fit(request):
    return js.fit(
        X[:N], Y[:N], covariates=TABLE[:N], effects="smooth", solver=request.param, **QUICK
    )


def test_each_curve_is_found_and_named(fit):
    assert np.sqrt(np.mean((fit.predict(X[N:], TABLE[N:]).mean - Y[N:]) ** 2)) < 0.3
    curve = fit.effect("bent")
    true = np.cos(2 * curve["bent"]) - np.cos(2 * TABLE["bent"][:N]).mean()
    assert list(curve) == ["bent", "mean", "lower", "upper"]
    assert np.mean((curve["lower"] < true) & (true < curve["upper"])) > 0.8
    assert (curve["upper"] - curve["lower"]).median() < 0.4
    farms = fit.effect("farm")
    assert np.corrcoef(farms["mean"], farms["farm"].map(FARMS))[0, 1] > 0.97
    assert fit.effects()["verdict"].to_dict() == {
        "bent": "matters, and bends",
        "straight": "matters",
        "farm": "matters",
        "idle": "no clear effect",
    }


def test_intervals_widen_for_unlike_covariates_and_unseen_levels(fit):
    rows = TABLE.iloc[[0, 0, 0]].reset_index(drop=True)
    rows.loc[1, "bent"], rows.loc[2, "farm"] = 4.0, "new"
    usual, unlike, unseen = fit.predict(X[[0, 0, 0]], rows).sd
    assert unlike > 2 * usual and unseen > 1.5 * usual


def test_a_saved_fit_reports_its_effects(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = js.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.effect("bent"), fit.effect("bent"))
    assert {"effect_relevance[idle]", "group_variance[farm]"} <= set(again.summary().index)
    assert [ax.get_xlabel() for ax in js.plot.effects(again).axes] == list(TABLE)
    if fit.problem.spec.solver == "dense":
        js.write_report(again, tmp_path / "report.html")
        assert "matters, and bends" in (tmp_path / "report.html").read_text("utf-8")


def test_a_linear_effect_is_its_slope():
    fit = js.fit(X[:N], Y[:N], covariates=TABLE[:N], **QUICK)
    curve = fit.effect("straight")
    slope = np.polyfit(curve["straight"], curve["mean"], 1)[0]
    assert slope == pytest.approx(fit.summary().loc["slope[straight]", "mean"])


def test_more_covariates_than_rows_and_copies_are_shrunk():
    many = np.column_stack([TABLE["straight"][:12]] * 2 + [np.ones(12), RNG.normal(size=(12, 10))])
    y = 2 * many[:, 0] + 0.1 * RNG.normal(size=12)
    fit = js.fit(X[:12], y, covariates=many, effects="smooth", **QUICK)
    assert set(fit.effects().index[:2]) == {"covariate1", "covariate2"}


def test_the_regressor_keeps_its_covariates_in_a_pipeline_and_a_search():
    features = np.column_stack([TABLE["bent"], X])[:96]
    y = np.cos(2 * features[:, 0]) + 0.1 * RNG.normal(size=96)
    regressor = SpectralRegressor(covariates=[0], auto=False, kernel="exponential")
    options = [{"effects": kind, "max_draws": 100} for kind in ("linear", "smooth")]
    grid = {"spectralregressor__options": options}
    search = GridSearchCV(make_pipeline(StandardScaler(), regressor), grid, cv=2, refit=False)
    linear, smooth = search.fit(features, y).cv_results_["mean_test_score"]
    assert linear < 0.3 and smooth > 0.9
