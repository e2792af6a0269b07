"""The regressor passes all of scikit-learn's estimator checks, with no exceptions."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxspec as js
from jaxspec.interop.sklearn import SpectralRegressor

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = RNG.random((60, 2))
Y = np.sin(4 * X[:, 0]) + X[:, 1] + 0.05 * RNG.normal(size=60)
QUICK = SpectralRegressor(auto=False, kernel="exponential", options={"max_draws": 20})


def test_in_a_pipeline_under_cross_validation():
    assert cross_val_score(make_pipeline(StandardScaler(), QUICK), X, Y, cv=KFold(3)).min() > 0.85


def test_rows_are_paired_by_position_and_no_prediction_is_blank():
    table = pd.DataFrame(X, columns=["a", "b"]).assign(c=X[:, 1] ** 2)
    model = clone(QUICK).set_params(covariates=["c"]).fit(table, pd.Series(Y, range(60)[::-1]))
    assert model.score(table, Y) > 0.9
    assert np.isfinite(model.predict(table.assign(c=50.0))).all()


def test_it_predicts_as_the_fit_does():
    fit = js.fit(X, Y, kernel="exponential", method="laplace", max_draws=20, progress=False)
    expected = fit.predict(X[:3] + 0.1)
    found = QUICK.fit(X, Y).predict(X[:3] + 0.1, return_std=True)
    np.testing.assert_array_equal(found, [expected.mean, expected.sd])


@pytest.mark.filterwarnings("ignore::jaxspec.DataWarning")
@parametrize_with_checks([QUICK])
def test_an_estimator_check(estimator, check):
    check(estimator)
