"""Kernels on areas, against the inverses of their precisions."""

from functools import partial

import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxspec as js
from jaxspec.kernels import graphs

# Two connected parts, and an island.
MAP = {"a": "bc", "b": "ac", "c": "abd", "d": "c", "e": "f", "f": "e", "g": ""}
MAP = {name: list(others) for name, others in MAP.items()}
W = np.array([[other in MAP[name] for other in MAP] for name in MAP], float)


def car(dependence, variance):
    return variance * np.linalg.inv(np.diag(W.sum(1).clip(1)) - dependence * W)


def bym2(mixing, variance):
    parts = [np.linalg.pinv(np.diag(w.sum(1)) - w) for w in (W[:4, :4], W[4:6, 4:6])]
    shared = linalg.block_diag(*(part / stats.gmean(part.diagonal()) for part in parts), 1)
    return variance * (mixing * shared + (1 - mixing) * np.eye(7))


both = pytest.mark.parametrize(("kind", "matrix"), [(js.CAR, car), (js.BYM2, bym2)])


@both
@pytest.mark.parametrize("copies", [1, 3])
def test_the_covariance_and_its_slope(kind, matrix, copies):
    def covariance(share):
        return kind(MAP, share, 2.0).on("area")({"area": list(MAP) * copies})

    value, slope = jax.jit(lambda share: jax.jvp(covariance, (share,), (1.0,)))(0.7)
    assert_allclose(value, np.tile(matrix(0.7, 2.0), (copies, copies)), atol=1e-12)
    assert_allclose(slope[:7, :7], (matrix(0.70001, 2) - matrix(0.69999, 2)) / 2e-5, atol=1e-5)


@both
def test_an_area_without_data_is_predicted_through_time(kind, matrix):
    table = pd.MultiIndex.from_product([list(MAP), [0.0, 1.0]], names=["area", "year"]).to_frame()
    whole, is_new = np.kron(matrix(0.8, 1.0), [[1, np.exp(-1)], [np.exp(-1), 1]]), table.area == "c"
    kernel = js.Terms(area=kind(MAP, 0.8).on("area") * js.Exponential(1.0).on("year"))
    y, old = np.sin(np.arange(12.0)), whole[~is_new][:, ~is_new] + 0.1 * np.eye(12)
    process = js.GaussianProcess(kernel, table[~is_new], noise=0.1)
    expected = whole[is_new][:, ~is_new] @ np.linalg.solve(old, y)
    assert_allclose(process.predict(y, table[is_new]).mean, expected, atol=1e-10)
    with pytest.raises(ValueError, match="term 'area' has labels that are not in the graph: 'z'"):
        process.predict(y, table[is_new].assign(area="z"))


def test_beside_vecchia_every_area_has_a_weight():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(14), "area": list(MAP) * 2})
    kernel = js.Terms(field=js.Exponential(0.3).on("x"), area=js.CAR(MAP, 0.9).on("area"))
    covariance = np.exp(-np.abs(table[["x"]].values - table.x.values) / 0.3) + 0.1 * np.eye(14)
    covariance += np.tile(car(0.9, 1.0), (2, 2))
    solver, y = js.Vecchia(table[["x"]], 13, num_knots=2), rng.normal(size=14)
    found = jax.jit(js.GaussianProcess(kernel, table, noise=0.1, solver=solver).log_prob)(y)
    assert_allclose(found, stats.multivariate_normal(cov=covariance).logpdf(y), rtol=1e-6)


def test_polygons_that_share_a_point_are_neighbours():
    boxes = [shapely.box(x, y, x + 1, y + 1) for x, y in [(0, 0), (1, 0), (2, 1), (9, 9)]]
    found = js.CAR(gpd.GeoSeries(boxes, [30, 10, 20, 40]), 0.5)
    expected = js.CAR({10: [20, 30], 20: [10], 30: [10], 40: []}, 0.5)
    assert found.basis is expected.basis
    with pytest.raises(ValueError, match=r"not in the graph: 15\.0"):
        found([10, 15])


@pytest.mark.parametrize(
    ("neighbors", "message"),
    [
        (MAP | {"g": ["a"]}, r"do not list it back.*\('g', 'a'\)"),
        (MAP | {"g": ["h"]}, r"does not have as areas.*\('g', 'h'\)"),
        (MAP | {"g": ["g"]}, "the area itself"),
        (MAP | {"g": "a"}, "neighbours of 'g' must be a list"),
        (pd.Series([[], []], ["a", "a"]), "one label for each area, but has 'a'"),
        (W, "must map each label"),
    ],
)
def test_a_faulty_graph_is_refused(neighbors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.BYM2(neighbors, 0.5)


@pytest.mark.parametrize("kind", [js.CAR, js.BYM2])
def test_the_basis_of_saved_weights_does_not_depend_on_lapack(kind, monkeypatch):
    """A ring has pairs of equal eigenvalues, whose vectors LAPACK's drivers turn differently."""
    ring, bases = {k: [(k - 1) % 12, (k + 1) % 12] for k in range(12)}, []
    for driver in ("ev", "evr"):
        graphs._eigenbasis.cache_clear()
        monkeypatch.setattr(np.linalg, "eigh", partial(linalg.eigh, driver=driver))
        bases.append(kind(ring, 0.5).basis)
    np.testing.assert_allclose(*bases, atol=1e-10)
