import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxspec.numerics.krylov import conjugate_residuals


@pytest.mark.parametrize("radius", [0.3, 0.8], ids=["within its memory", "beyond it"])
def test_it_solves_an_unsymmetric_system(radius):
    rng = np.random.default_rng(0)
    matrix = radius * rng.normal(size=(400, 400)) / 20 - np.eye(400)
    b = rng.normal(size=(4, 100))
    found = conjugate_residuals(lambda v: jnp.reshape(matrix @ v.ravel(), b.shape), jnp.array(b))
    assert_allclose(found.ravel(), np.linalg.solve(matrix, b.ravel()), atol=1e-5)


def test_zero_gives_zero():
    assert not conjugate_residuals(lambda v: 2 * v, jnp.zeros(3)).any()
