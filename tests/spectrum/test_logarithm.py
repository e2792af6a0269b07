import jax
import numpy as np

from jaxspec.spectrum.logarithm import fast_log


def test_matches_numpy_over_the_range_of_floats():
    x = np.r_[np.geomspace(1e-300, 1e300, 5001), np.linspace(0.5, 2, 5001), np.nan]
    np.testing.assert_allclose(jax.jit(fast_log)(x), np.log(x), rtol=1e-15, atol=1e-17)
