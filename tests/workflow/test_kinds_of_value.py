"""With no option, `auto_fit` predicts nothing impossible."""

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import special

import jaxspec as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG, N = np.random.default_rng(0), 120
X = RNG.random((3 * N, 2))
F, NOISE = np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1]), RNG.normal(size=3 * N)
QUICK = {"kernel": "exponential", "trend": 0, "anisotropic": False, "lines": 0}
QUICK |= {"max_draws": 200, "progress": False}
KINDS = {
    "counts": (RNG.poisson(np.exp(0.5 + F)), "to be counts", np.inf),
    "catches": (
        (F + NOISE > 0.4) * np.exp(3 + F + RNG.normal(size=3 * N) / 2),
        "zeros|at least",
        np.inf,
    ),
    "percentages": (100 * special.expit(6 * F + 0.5 * NOISE), "between 0 and 100", 100),
    "whole degrees": (np.round(15 + 6 * F + 0.5 * NOISE), "plain measurements", np.inf),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_observation_is_chosen_and_its_intervals_are_possible(kind, tmp_path):
    y, words, most = KINDS[kind]
    js.auto_fit(X[:N], y[:N], **QUICK).save(tmp_path / "fit.nc")
    fit = js.load(tmp_path / "fit.nc")
    low, high = (found := fit.predict(X[N:])).interval(0.9)
    assert re.search(words, " ".join(fit.explain().split()))
    assert low.min() >= 0 and high.max() <= most
    assert np.mean((low <= y[N:]) & (y[N:] <= high)) > 0.83
    assert found.mean.mean() == pytest.approx(y[N:].mean(), rel=0.25)


def test_a_total_of_counts_does_not_depend_on_the_unit_of_effort():
    effort, zone = RNG.uniform(2e4, 2e5, N), gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1)])
    y = RNG.poisson(2e-4 * effort * np.exp(F[:N]))
    fit = js.fit(X[:N], y, likelihood="poisson", exposure=effort, method="laplace", **QUICK)
    small, large = (fit.aggregate(zone, new_exposure=v, num_draws=200).iloc[0] for v in (1, 1e6))
    np.testing.assert_allclose(1e6 * small[1:], large[1:])
    assert (
        large["total_lower"] < large["total"] < large["total_upper"] < 1.25 * large["total_lower"]
    )
    assert large["total"] == pytest.approx(200 * np.exp(F).mean(), rel=0.08)


FAR = np.array([[1.5, 1.5], [-4.0, 3.0], [9.0, -6.0]])
PLOTS = np.r_[1, 2, 4, 3, 19, 25, 5, 10, np.zeros(N - 8)]
SKEWED = {
    "patchy counts": (PLOTS, {}),
    "patchy poisson": (PLOTS, {"likelihood": "poisson"}),
    "patchy amounts": (1.3 * PLOTS, {}),
    "log-normal": (np.exp(3 * F[:N] + NOISE[:N] / 2), {"log": True}),
    "skewed": (np.exp(2 * F[:N] + NOISE[:N] / 2), {}),
}


@pytest.mark.parametrize("kind", SKEWED)
def test_means_are_near_the_samples_between_the_sites_and_far_away(kind):
    y, options = SKEWED[kind]
    fit = js.auto_fit(X[:N], y, **QUICK | options)
    means = fit.predict(np.vstack([FAR, X[N:]])).mean
    assert 1 / 2 < means[3:].mean() / y.mean() < 2
    assert (np.abs(np.log(means[:3] / y.mean())) < np.log(3)).all()


def test_a_trend_that_was_not_asked_for_levels_off():
    y = np.random.default_rng(1).poisson(np.exp(3 * X[:N, 0]))
    fit = js.auto_fit(X[:N], y, **{k: v for k, v in QUICK.items() if k != "trend"})
    near, far = fit.predict([[3.0, 0.5], [9.0, 0.5]]).mean
    assert far == pytest.approx(near, rel=0.3) and far < 2 * y.max()


def test_heights_that_end_just_below_100_may_pass_it():
    heights = 62 + 37.5 * X[:N, 0] + 0.2 * NOISE[:N]
    fit = js.auto_fit(X[:N], heights, **{k: v for k, v in QUICK.items() if k != "trend"})
    assert heights.max() < 100 and fit.predict([[1.15, 0.5]]).mean > 102


def test_values_below_a_detection_limit_are_not_negative():
    truth = np.exp(2 * F + 0.3 * NOISE)
    fit = js.auto_fit(X[:N], truth[:N].clip(1), censored=truth[:N] < 1, **QUICK)
    prediction = fit.predict(X[N:])
    assert prediction.interval(0.9)[0].min() >= 0
    assert prediction.mean.mean() == pytest.approx(truth[N:].mean(), rel=0.15)


def test_a_total_uses_every_cell_of_its_covariates():
    axis, rng = (np.arange(40) + 0.5) / 40, np.random.default_rng(2)
    cover = xr.DataArray(rng.gamma(0.3, 1, (40, 40)), {"y": axis, "x": axis}, name="cover")
    sites, (east, north) = pd.DataFrame(X[:N], columns=["x", "y"]), (40 * X[:N].T).astype(int)
    y = 10 * cover.values[north, east] + 0.01 * NOISE[:N]
    fit = js.fit(sites, y, covariates=cover, method="laplace", **QUICK)
    # The second holds half of each cell along its eastern edge.
    zones = gpd.GeoSeries([shapely.box(0, 0, 1, 1), shapely.box(0, 0, 0.0375, 1)])
    truth = 10 * np.array([cover.sum(), cover[:, 0].sum() + cover[:, 1].sum() / 2]) / 1600
    np.testing.assert_allclose(fit.aggregate(zones, cover, num_draws=20)["total"], truth, 2e-3)
