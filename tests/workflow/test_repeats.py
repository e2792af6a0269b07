"""Every repeat counts, and copies do no harm."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxspec as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

QUICK = {"kernel": "exponential", "method": "laplace", "progress": False}
RNG = np.random.default_rng(0)
X, NEW = RNG.random((50, 2)), RNG.random((30, 2))
F = np.sin(5 * X[:, 0]) + X[:, 1] + 0.3 * RNG.normal(size=50)


@pytest.mark.parametrize(("count", "solver"), [(5, "dense"), (200, "vecchia")])
def test_yes_or_no_repeats_all_count(count, solver):
    chance = 0.15 + 0.1 * np.sin(5 * X[:, 0])
    y = 1.0 * (np.random.default_rng(1).random((50, count)) < chance[:, None])
    fit = js.fit(np.repeat(X, count, axis=0), y.ravel(), solver=solver, **QUICK)
    found = fit.predict(X)
    assert len(fit.data.y) == 50 * count
    assert found.mean.mean() == pytest.approx(y.mean(), abs=0.01)
    assert found.sd.mean() == pytest.approx(y.std(), rel=0.1)
    # Pooling the villages must beat taking each one's own share.
    assert np.std(found.mean - chance) < np.std(y.mean(1) - chance)


@pytest.mark.parametrize(
    "options",
    [
        {"y": F},
        {
            "y": np.exp(F) + 99 * (X[:, 0] == X[0, 0]),
            "transform": "auto",
            "likelihood": "robust",
            "method": "auto",
        },
        {"y": RNG.poisson(np.exp(1 + F)), "likelihood": "poisson"},
    ],
    ids=["plain", "skewed and wild", "counts"],
)
def test_a_table_pasted_twice_gives_the_same_map(options):
    twice = options | {"y": np.tile(options["y"], 2)}
    fits = js.fit(X, **QUICK | options), js.fit(np.tile(X, (2, 1)), **QUICK | twice)
    once, again = (fit.predict(np.vstack([X, NEW])) for fit in fits)
    assert np.abs((again.mean - once.mean) / once.sd).max() < 0.25
    assert_allclose(again.sd, once.sd, rtol=0.15)


def test_copies_among_real_repeats_leave_the_map_as_it_was():
    x, y = np.vstack([X, X[:3]]), np.append(F, F[:3] + np.array([0.3, -0.4, 0.2]))
    once, again = (js.fit(np.tile(x, (k, 1)), np.tile(y, k), **QUICK).predict(NEW) for k in (1, 2))
    assert np.abs((again.mean - once.mean) / once.sd).max() < 0.25
    assert_allclose(again.sd, once.sd, rtol=0.1)


def test_a_covariate_far_out_of_range_gets_no_value():
    height = pd.DataFrame({"height": 5000 * X[:, 1]})
    fit = js.fit(X, np.exp(F), covariates=height, log=True, **QUICK)
    new = pd.DataFrame({"height": [2000, 12_000, 30_000, -9999]})
    expected = fit.predict(NEW[:4], new, extrapolate=True).to_frame()
    with pytest.warns(js.DataWarning, match="'height' .* rows 2, 3 "):
        found, draws = fit.predict(NEW[:4], new).to_frame(), fit.simulate(NEW[:4], new)
        kriged = js.krige(js.Exponential(0.3), X, F, NEW[:4], 0.1, height, new)
    assert_allclose(found, expected.mask(expected.index.to_series() > 1))
    assert np.isfinite(expected).all(axis=None)
    assert np.isnan(draws[0]).tolist() == np.isnan(kriged.sd).tolist() == [False, False, True, True]


def test_replicates_with_gaps(tmp_path):
    rng, scaled = np.random.default_rng(1), np.sqrt(3) * cdist(X[:20], X[:20]) / 0.3
    true = 4 * (1 + scaled) * np.exp(-scaled) + 0.2 * np.eye(20)
    y = (np.linalg.cholesky(true) @ rng.normal(size=(20, 30))).T
    hidden = rng.random(y.shape) < 0.1
    js.fit(
        X[:20], np.where(hidden, np.nan, y), kernel="matern", method="laplace", progress=False
    ).save(tmp_path / "f")
    fit = js.load(tmp_path / "f")
    low, high = np.quantile(fit.covariance([0.0, 0.3]), [0.005, 0.995], axis=(0, 1))
    assert np.all((low < [4, 1.933]) & (high > [4, 1.933]))
    assert high[0] < 2 * low[0]
    assert fit.to_arviz()["log_likelihood"]["y"].shape[-1] == (~hidden).sum()
    prediction = fit.predict(X[:20])
    assert 0.7 < np.std(((y - prediction.mean) / prediction.sd)[hidden]) < 1.3
