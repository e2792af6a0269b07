"""Terms beside Vecchia, against dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxspec as js
from jaxspec.solvers import features
from jaxspec.solvers.features import Features
from jaxspec.solvers.gram import whitened_gram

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
