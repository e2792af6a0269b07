"""Terms beside Vecchia, against dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxspec as js
from jaxspec.process.field import Field
from jaxspec.solvers import features
from jaxspec.solvers.features import Features
from jaxspec.solvers.gram import whitened_gram
from jaxspec.solvers.splitting import vecchia_for
from jaxspec.space.neighbors import in_turn

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.random((90, 3)), columns=["x", "y", "day"])
OLD, NEW = TABLE[:80], TABLE[80:]


def test_the_gram_matrix_of_indicators_and_dense_columns_and_its_gradient():
    rng, n = np.random.default_rng(1), 200
    sites, weights = rng.integers(n, size=(n, 3)), rng.normal(size=(n, 3))
    shapes = (30, 1), (1, 4), (40, 1), (3, 2)
    parts = [Features(rng.normal(size=(n, k)), rng.integers(g, size=n), g) for g, k in shapes]
    whole = np.hstack(
        [np.vstack([*map(np.kron, np.eye(v.num_groups)[v.groups], v.values)]) for v in parts]
    )
    white, probe = (weights[..., None] * whole[sites]).sum(1), rng.normal(size=(80, 80))

    def both(weights):
        return ((gram := whitened_gram(sites, weights, parts)) * probe).sum(), gram

    slope, gram = jax.jit(jax.grad(both, has_aux=True))(weights)
    assert_allclose(gram, white.T @ white, atol=1e-10)
    assert_allclose(slope, (whole[sites] * (white @ (probe + probe.T))[:, None]).sum(2), atol=1e-10)


def process(term, solver):
    kernel = js.Terms(field=js.Matern(1.5, 0.2).on("x", "y"), weather=term.on("day"))
    return js.GaussianProcess(kernel, OLD, noise=0.01, solver=solver)


@pytest.mark.parametrize(
    ("term", "fewest", "most"), [(js.Exponential(0.03), 60, 80), (js.Matern(2.5, 1.0), 5, 15)]
)
def test_a_term_of_known_shape_gets_the_knots_that_it_needs(term, fewest, most):
    dense, near = process(term, None), process(term, js.Vecchia(OLD[["x", "y"]], 79))
    assert fewest <= len(near._field.solver.bases[1].knots) <= most
    y = dense.sample(jax.random.key(0))
    exact, found = dense.predict(y, NEW), near.predict(y, NEW)
    assert np.abs((found.mean - exact.mean) / exact.sd).max() < 0.1
    assert_allclose(found.sd, exact.sd, rtol=0.02)


def test_a_term_that_needs_too_many_knots_is_named(monkeypatch):
    monkeypatch.setattr(features, "_MOST_KNOTS", 5)
    with pytest.warns(UserWarning, match="'weather' is too rough for its 5 knots"):
        process(js.Exponential(0.03), js.Vecchia(OLD[["x", "y"]], num_knots=5))


def survey(rng, n=660):
    days = rng.permutation(n).astype(float)
    sites = pd.DataFrame(200 * rng.random((n, 2)), columns=["x", "y"])
    return sites.assign(year=rng.integers(6, size=n), day=days, weekday=days % 7, date=days // 4)


def field_of(kernel, table, solver=None):
    return js.GaussianProcess(kernel, table, noise=0.1, solver=solver)._field


def field(length, variance=1.0):
    return js.Matern(1.5, 15 * length, variance).on("x", "y")


WEEKDAY = js.Nugget().on("weekday")
SUMS = {
    "yearly": lambda k: field(k) + field(k, 0.5) * js.Nugget().on("year"),
    "autoregressive": lambda k: field(k) + field(k, 0.5) * js.Exponential(3 * k).on("year"),
    "smooth drift": lambda k: (
        js.Exponential(20 * k).on("day") + js.Matern(2.5, 200 * k).on("day") * WEEKDAY
    ),
    "rough drift": lambda k: (
        js.Exponential(20 * k).on("day") + js.Exponential(50 * k).on("day") * WEEKDAY
    ),
    "rough term": lambda k: field(k) + js.Exponential(5 * k).on("date"),
}


@pytest.mark.parametrize("name", SUMS)
def test_a_sum_with_sampled_scales_is_near_the_dense_answer(name):
    table, kernel = survey(rng := np.random.default_rng(2)), SUMS[name](1.0)
    matrix, n = np.asarray(jax.jit(lambda: kernel(table))()) + 0.1 * np.eye(len(table)), 600
    root = np.linalg.cholesky(matrix)
    y, cross = root[:n, :n] @ (white := rng.normal(size=n)), root[n:, :n]
    exact = stats.norm.logpdf(white).sum() - np.log(root.diagonal()[:n]).sum()
    sd = np.sqrt(matrix.diagonal()[n:] - 0.1 - np.square(cross).sum(1))

    # As `sample` builds it: from a kernel whose scales are not yet known.
    whole = field_of(kernel, table)
    x, outline = (
        np.asarray(whole.x),
        jax.eval_shape(lambda k: field_of(SUMS[name](k), table).kernel, 1.0),
    )
    solver = vecchia_for(outline, x[:n], 20)
    near, targets = Field(whole.kernel, x[:n], np.full(n, 0.1), solver), solver.targets(x[n:])
    density, (mean, variance) = jax.jit(lambda: (near.log_density(y), near.predict(y, targets)))()
    assert_allclose(density, exact, atol=0.015 * n)
    assert np.abs((mean - cross @ white) / sd).max() < 0.3
    assert_allclose(np.sqrt(variance), sd, rtol=0.03)


def test_neighbours_in_space_and_time_need_no_metric():
    table, kernel = survey(np.random.default_rng(3), 200), SUMS["autoregressive"](1.0)
    first = field_of(kernel, table, js.Vecchia(table[["x", "y"]])).solver
    table = table.assign(year=1024 * table["year"])
    second = field_of(kernel, table, js.Vecchia(table[["year", "x", "y"]])).solver
    assert first.bases == second.bases == (None, None)
    np.testing.assert_equal(first.near.sites, second.near.sites)


def test_neighbours_are_taken_in_turn_and_once():
    lists = np.array([[[4, 2, 7, 1], [0, 1, -1, -1]], [[4, 9, 2, 3], [1, 0, -1, -1]]])
    assert in_turn([*lists]).tolist() == [[4, 2, 9, 7], [0, 1, -1, -1]]
