import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxspec.spectrum.draws import radial_kernel

PHASES = np.array([0.0, 1e-9, 0.3, 4.9, 13.9, 14.1, 40.0, 99.0, 101.0, 3000.0])


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 26, 27, 100])
def test_value_and_slope_match_the_hypergeometric_form(dim):
    value, slope = jax.jit(
        lambda x: jax.jvp(lambda x: radial_kernel(x, dim), (x,), (jnp.ones_like(x),))
    )(PHASES)

    def series(b):
        return np.array([float(mpmath.hyp0f1(b, -(mpmath.mpf(x) ** 2) / 4)) for x in PHASES])

    np.testing.assert_allclose(value, series(dim / 2), atol=1e-10)
    np.testing.assert_allclose(slope, -PHASES / dim * series(dim / 2 + 1), atol=1e-8)


def test_infinite_dimension_is_the_limit_of_rescaled_kernels():
    x = np.linspace(0, 4, 9)
    limit = [float(mpmath.hyp0f1(5e5, -1e6 * v**2 / 4)) for v in x]
    np.testing.assert_allclose(radial_kernel(x, math.inf), limit, atol=1e-5)
