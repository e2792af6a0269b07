"""The checks here need no fit of a new shape. `benchmarks.estimator` runs all of scikit-learn's."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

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


@pytest.mark.parametrize(
    "name",
    [
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "estimators_unfitted",
        "set_params",
        "estimators_empty_data_messages",
        "complex_data",
        "supervised_y_no_nan",
        "fit2d_1sample",
        "fit1d",
    ],
)
def test_a_check(name):
    getattr(estimator_checks, f"check_{name}")("SpectralRegressor", SpectralRegressor())
