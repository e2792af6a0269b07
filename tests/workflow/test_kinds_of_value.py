"""With no option, `auto_fit` predicts nothing impossible."""

import re

import geopandas as gpd
import numpy as np
import pytest
import shapely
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
