"""The classical functions with terms on named columns and labels, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import jaxspec as js

pytestmark = pytest.mark.filterwarnings("error::jaxspec.DataWarning")

RNG = np.random.default_rng(0)
ALL = pd.DataFrame(RNG.random((64, 2)), columns=["x", "y"])
ALL["school"] = [*np.resize(list("abcdef"), 63), "new"]
OLD, NEW = ALL[:60], ALL[60:]
KERNEL = js.Terms(school=js.Nugget(0.5).on("school"), field=js.Exponential(0.3).on("x", "y"))


def covariance(a, b, school=0.5, length=0.3, variance=1.0):
    is_same = np.equal.outer(a["school"].to_numpy(), b["school"].to_numpy())
    return school * is_same + variance * np.exp(-cdist(a[["x", "y"]], b[["x", "y"]]) / length)


Y = np.linalg.cholesky(covariance(OLD, OLD) + 0.1 * np.eye(60)) @ RNG.normal(size=60)


def textbook(old, y, new, trend=0):
    """The mean and the covariance of the field, from the bordered system."""
    design, at_new = (np.c_[np.ones(len(t)), t[["x", "y"] * trend]] for t in (old, new))
    corner = np.zeros((design.shape[1],) * 2)
    matrix = np.block([[covariance(old, old) + 0.1 * np.eye(len(old)), design], [design.T, corner]])
    right = np.vstack([covariance(old, new), at_new.T])
    weights = np.linalg.solve(matrix, right)
    return y @ weights[: len(old)], covariance(new, new) - right.T @ weights


SOLVERS = pytest.mark.parametrize(
    "solver", [None, js.Vecchia(OLD[["x", "y"]], 63)], ids=["dense", "vecchia"]
)


@SOLVERS
@pytest.mark.parametrize("trend", [0, 1])
def test_kriging(trend, solver):
    mean, errors = textbook(OLD, Y, NEW, trend)
    found = js.krige(KERNEL, OLD, Y, NEW, 0.1, trend=trend, include_noise=False, solver=solver)
    assert_allclose([found.mean, found.variance], [mean, errors.diagonal()], atol=1e-6)
    assert found.to_frame().index.equals(NEW.index)


def test_blocks_and_neighbourhoods_are_in_the_fields_columns():
    offsets = np.array([[0.05, 0.0], [0.0, -0.1]])
    nodes = pd.DataFrame(NEW[["x", "y"]].to_numpy()[0] + offsets, columns=["x", "y"])
    mean, errors = textbook(OLD, Y, nodes.assign(school="a"))
    found = js.krige(KERNEL, OLD, Y, NEW[:1], 0.1, block=offsets)
    assert_allclose([found.mean[0], found.variance[0]], [mean.mean(), errors.mean()])

    near = cdist(NEW[["x", "y"]][:1], OLD[["x", "y"]])[0].argsort()[:8]
    found = js.krige(KERNEL, OLD, Y, NEW[:1], 0.1, num_neighbors=8)
    assert_allclose(found.mean, textbook(OLD.iloc[near], Y[near], NEW[:1])[0])
    with pytest.raises(ValueError, match="trend needs coordinates"):
        js.krige(KERNEL["school"], OLD, Y, NEW, 0.1, trend=1)


@SOLVERS
def test_leaving_out_whole_groups(solver):
    found = js.cross_validate(KERNEL, OLD, Y, 0.1, folds=OLD["school"], solver=solver)
    mean, errors = textbook(OLD[kept := OLD["school"] != "b"], Y[kept], OLD[~kept])
    assert_allclose(found.mean[~kept], mean, atol=1e-6)
    assert_allclose(found.variance[~kept], errors.diagonal() + 0.1, atol=1e-6)


@SOLVERS
def test_simulation(solver):
    options = {"noise": 0.1, "include_noise": False, "num_draws": 20_000, "solver": solver}
    draws, (mean, errors) = (
        js.simulate(KERNEL, NEW, given=(OLD, Y), **options),
        textbook(OLD, Y, NEW),
    )
    assert_allclose(draws.mean(0), mean, atol=0.03)
    assert_allclose(np.cov(draws.T), errors, atol=0.04)
    assert_allclose(np.cov(js.simulate(KERNEL, OLD, **options).T), covariance(OLD, OLD), atol=0.07)


@SOLVERS
@pytest.mark.parametrize("optimizer", ["lbfgs", "fisher"])
def test_maximum_likelihood(optimizer, solver):
    def loss(point):
        matrix = covariance(OLD, OLD, *np.exp(point[:3])) + 0.1 * np.eye(60)
        return -stats.multivariate_normal(np.full(60, point[3]), matrix).logpdf(Y)

    best = optimize.minimize(loss, np.zeros(4))
    # The start is far off, so it must be brought to the scale of the field's own columns.
    start = js.Terms(school=KERNEL["school"], field=js.Exponential(1e6).on("x", "y"))
    options = {"noise": 0.1, "fixed": "noise", "optimizer": optimizer, "solver": solver}
    found = js.fit_likelihood(start, OLD, Y, **options)
    assert list(found.parameters) == ["school.variance", "field.length_scale", "field.variance"]
    assert_allclose([*found.parameters.values()], np.exp(best.x[:3]), rtol=2e-3)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


def test_a_terms_parameter_is_fixed_by_its_name():
    found = js.fit_likelihood(KERNEL, OLD, Y, noise=0.1, fixed=["field.variance", "noise"])
    assert list(found.standard_errors) == ["school.variance", "field.length_scale", "intercept"]
    expected = covariance(NEW, OLD, *found.parameters.values())
    assert_allclose(found.kernel(NEW, OLD), expected)


def test_a_grid_of_targets_with_a_layer_of_labels():
    grid = xr.Dataset({"school": ("x", ["a", "c"])}, {"y": [0.1, 0.5, 0.9], "x": [0.2, 0.4]})
    found = js.krige(KERNEL, OLD, Y, grid, 0.1).to_xarray(grid)["mean"].sel(x=0.4, y=0.5)
    assert_allclose(found, textbook(OLD, Y, pd.DataFrame({"x": [0.4], "y": 0.5, "school": "c"}))[0])
    with pytest.raises(ValueError, match="needs the column 'school'"):
        js.krige(KERNEL, OLD, Y, grid.drop_vars("school"), 0.1)
