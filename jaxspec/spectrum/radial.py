"""The radial kernel Ω_d: a plane wave of unit frequency, averaged over its direction."""

import math

import jax.numpy as jnp
import jaxbessel
from jax import Array
from scipy import special

# jaxbessel stops at this order. Beyond it Ω is below 1e-12 from _REACH outward, and a Gauss rule
# of _NUM_NODES integrates over the direction to rounding up to there.
_MAX_ORDER, _REACH, _NUM_NODES = 12, 100.0, 80


def radial_kernel(phase: Array, dim: float) -> Array:
    """Ω_d(x) = Γ(d/2) (2/x)^(d/2−1) J_(d/2−1)(x), or exp(−x²/2) for `dim=math.inf`."""
    if dim == 1:
        return jnp.cos(phase)
    if dim == 2:
        return jaxbessel.j0(phase)
    if dim == 3:
        # The quotient's slope cancels to noise near zero.
        small = phase < 1e-4
        safe = jnp.where(small, 1.0, phase)
        return jnp.where(small, 1 - jnp.square(phase) / 6, jnp.sin(safe) / safe)
    if dim == math.inf:
        return jnp.exp(-jnp.square(phase) / 2)
    order = dim / 2 - 1
    if order <= _MAX_ORDER:
        return math.gamma(dim / 2) * 2**order * jaxbessel.bessel_jv_over_xv(order, phase)
    nodes, weights = (v[_NUM_NODES // 2 :] for v in special.roots_gegenbauer(_NUM_NODES, order))
    average = jnp.cos(phase[..., None] * nodes) @ (weights / weights.sum())
    return jnp.where(phase < _REACH, average, 0.0)
