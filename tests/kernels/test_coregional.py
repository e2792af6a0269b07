"""Several variables, and space with time, as parts of a user's model."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers

import jaxspec as js

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.random((20, 2)).repeat(3, 0), np.tile([0, 1, 2], 20)])
SPLINE = js.SpectralKernel(js.SplineSpectrum(js.SplineBasis(0.0, 4.0, 6), [0.0, 2, 5, 4, 3, 1]), 2)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: js.sample_coregional("c", js.Anisotropic(SPLINE, 0.4, 0.5), [1.0, 0.5, 2.0]),
        lambda: js.sample_space_time("t", js.Exponential(0.3), 1.0, (0.1, 1.0), (1.0, 2.0)),
    ],
)
def test_prior_draws_are_positive_semi_definite_and_vecchia_takes_them(declare):
    y = RNG.normal(size=60)

    @jax.jit
    def at(key):
        kernel = handlers.seed(declare, key)()
        solvers = None, js.Vecchia(X[:12], 11)
        return kernel(X), [
            js.GaussianProcess(kernel, X[:12], 0, 0.1, s).log_prob(y[:12]) for s in solvers
        ]

    for key in jax.random.split(jax.random.key(0), 30):
        matrix, (dense, vecchia) = at(key)
        eigenvalues = np.linalg.eigvalsh(matrix)
        assert eigenvalues[0] > -1e-10 * eigenvalues[-1]
        assert_allclose(vecchia, dense, rtol=1e-8)


def test_equal_bands_are_one_matrix_and_unequal_ones_change_with_scale():
    matrix = np.array([[1.0, 0.6, 0.0], [0.6, 2.0, 0.3], [0.0, 0.3, 0.5]])
    expected = np.kron(SPLINE(X[::3, :2]), matrix)
    assert_allclose(js.Coregional(SPLINE, [matrix] * 3)(X), expected, atol=1e-6)
    coarse = js.Coregional(SPLINE, [matrix, np.eye(3), np.eye(3)]).coherence(np.array([0.1, 99.0]))
    assert_allclose(coarse[:, 0, 1], [0.6 / 2**0.5, 0], atol=1e-3)


def test_mistakes():
    with pytest.raises(ValueError, match="positive semi-definite"):
        js.Coregional(SPLINE, [[1, 2], [2, 1]])
    with pytest.raises(ValueError, match=r"number of a variable.*rows 2, 5"):
        js.Coregional(SPLINE, np.eye(2))(X)
