import jax
import numpy as np
import pytest
from scipy.linalg import lapack

from jaxspec.solvers.dense import Packing


@pytest.mark.parametrize("n", [1, 2, 7, 8])
def test_packed_algebra_matches_numpy(n):
    rng, packing = np.random.default_rng(n), Packing(n)
    root, vectors = rng.normal(size=(n, n + 2)), rng.normal(size=(3, n))
    matrix = root @ root.T

    @jax.jit
    def compute(matrix, vectors):
        packed = packing.pack(matrix)

        forms = [packing.quadratic_forms(packed, v) for v in (vectors, vectors[:1])]
        return packed.ravel(), packed[packing.diagonal()], packing.unpack(packed), *forms

    forms = np.einsum("ki,ij,kj->k", vectors, matrix, vectors)
    expected = [lapack.dtrttf(matrix, uplo="L")[0], np.diag(matrix), matrix, forms, forms[:1]]
    for actual, wanted in zip(compute(matrix, vectors), expected, strict=True):
        np.testing.assert_allclose(actual, wanted, atol=1e-10)


@pytest.mark.timeout(60)
def test_unpacking_compiles_at_a_real_size():
    packing, matrix = Packing(1500), np.eye(1500) + 1.0
    root = jax.jit(lambda a: jax.lax.linalg.cholesky(packing.unpack(a), symmetrize_input=False))
    actual = root(lapack.dtrttf(matrix, uplo="L")[0].reshape(packing.shape))
    np.testing.assert_allclose(actual, np.linalg.cholesky(matrix), atol=1e-10)
