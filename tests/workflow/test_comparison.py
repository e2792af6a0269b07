"""Fits of independent normal values, for which leave-one-out has a closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import jaxspec as js
from jaxspec.posterior.comparison import compare
from jaxspec.posterior.pointwise import Pointwise

Y = np.random.default_rng(0).normal(size=30)


def fit_of(y, sd, converged=True):
    mean = np.random.default_rng(1).normal(y.mean(), sd / np.sqrt(len(y)), (4, 1000, 1))
    found = {"y": Pointwise(stats.norm(mean, sd).logpdf(y), y, np.ones(len(y), bool), np.True_)}
    return SimpleNamespace(converged=converged, leave_one_out=lambda: found)


def exact(sd):
    others = len(Y) - 1
    return stats.norm((Y.sum() - Y) / others, sd * np.sqrt(1 + 1 / others)).logpdf(Y)


@pytest.mark.filterwarnings("error")
def test_scores_and_their_errors():
    table = compare({"wide": fit_of(Y, 3.0), "right": fit_of(Y, 1.0)})
    assert table.index.tolist() == ["right", "wide"]
    wide, gap = exact(3.0), exact(3.0) - exact(1.0)
    expected = [wide.sum(), np.sqrt(30) * wide.std(), gap.sum(), np.sqrt(30) * gap.std()]
    assert table.loc["wide"].tolist()[:4] == pytest.approx(expected, abs=0.05)
    assert table.loc["right"].tolist()[2:] == [0, 0, 0, True]


def test_an_outlier_and_an_unconverged_fit_are_named():
    y = np.append(Y, 60.0)
    with pytest.warns(js.ConvergenceWarning) as caught:
        table = compare({"tight": fit_of(y, 1.0), "short": fit_of(y, 20.0, converged=False)})
    assert table["bad_k"].to_dict() == {"short": 0, "tight": 1}
    assert "tight: Pareto k" in str(caught[0].message)
    assert "short: the fit has not converged" in str(caught[1].message)


def test_fits_of_different_values_are_refused():
    with pytest.raises(ValueError, match="different values"):
        compare({"plain": fit_of(Y, 1.0), "scaled": fit_of(2 * Y, 1.0)})
