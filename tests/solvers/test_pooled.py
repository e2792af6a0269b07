"""Pooling repeated sites changes no answer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxspec as js
from jaxspec.solvers.dense import Dense
from jaxspec.solvers.pooled import Pooled, Pools

RNG = np.random.default_rng(0)
X = RNG.random((8, 2))[RNG.permutation(np.repeat(np.arange(8), [1, 2, 3, 9, 1, 4, 1, 2]))]
NOISE, Y, KERNEL = RNG.uniform(0.05, 0.5, 23), RNG.normal(size=23), js.Matern(1.5, 0.4)
MATRIX = np.asarray(KERNEL(X)) + np.diag(NOISE)
# Seven neighbours are all the other sites, but far from all the other rows.
SOLVERS = {"dense": Pooled(Dense(), Pools.of(X), X), "vecchia": js.Vecchia(X, 7)}


@pytest.mark.parametrize("name", SOLVERS)
def test_the_factor_is_that_of_the_whole_matrix(name):
    factor = SOLVERS[name].pooled().factorize(KERNEL, X, NOISE)
    root = factor.colour(np.eye(23))
    assert_allclose(root.T @ root, MATRIX, atol=1e-12)
    assert_allclose(factor.whiten(root), np.eye(23), atol=1e-12)
    assert_allclose(factor.solve(Y), np.linalg.solve(MATRIX, Y))
    assert_allclose(factor.precision_diagonal(), np.linalg.inv(MATRIX).diagonal())
    assert_allclose(factor.log_det(), np.linalg.slogdet(MATRIX)[1])


@pytest.mark.parametrize("name", SOLVERS)
def test_densities_gradients_and_predictions(name):
    def process(scale, solver=SOLVERS[name]):
        return js.GaussianProcess(KERNEL, X, noise=scale * NOISE, solver=solver)

    assert_allclose(process(1.0).log_prob(Y), stats.multivariate_normal(cov=MATRIX).logpdf(Y))
    slopes = [
        jax.grad(lambda s, k=k: process(s, k).log_prob(Y))(1.0) for k in (SOLVERS[name], None)
    ]
    assert_allclose(*slopes)
    cross = np.asarray(KERNEL(X[:4] + 0.1, X))
    assert_allclose(
        process(1.0).predict(Y, X[:4] + 0.1, new_noise=0).mean, cross @ np.linalg.solve(MATRIX, Y)
    )
    counts = [
        js.ObservedProcess(process(0.0, k), js.observations.Poisson())
        for k in (SOLVERS[name], None)
    ]
    assert_allclose(*(each.log_prob(np.round(np.exp(Y))) for each in counts), rtol=1e-6)
