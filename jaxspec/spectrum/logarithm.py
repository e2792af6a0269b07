"""A float64 logarithm that vectorises. XLA's calls the C library once for every element."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MANTISSA_BITS = 52
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)


@jax.custom_jvp
def fast_log(x: Array) -> Array:
    """log x to rounding, for positive, finite, normal x."""
    if x.dtype != np.float64:
        return jnp.log(x)
    # x = m 2ᵉ with m in [√½, √2), and log m = 2 artanh((m − 1)/(m + 1)).
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    m = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float64)
    s = (m - 1) / (m + 1)
    series = jnp.zeros_like(s)
    for odd in range(19, 0, -2):
        series = series * (s * s) + 2 / odd
    # The last term keeps NaN.
    return exponent.astype(np.int32) * math.log(2) + s * series + 0 * x


fast_log.defjvps(lambda tangent, _, x: tangent / x)
