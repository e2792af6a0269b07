"""Terms beside Vecchia, against dense algebra."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxspec.solvers.features import Features
from jaxspec.solvers.gram import whitened_gram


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
