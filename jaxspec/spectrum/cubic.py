"""Uniform cubic B-splines, on positions counted in knot spacings."""

import jax.numpy as jnp
from jax import Array


def cubic_pieces(coefficients: Array) -> Array:
    """Power-series coefficients, shape `(k − 3, 4)`, of the pieces of a spline with k B-splines."""
    a, b, c, d = coefficients[:-3], coefficients[1:-2], coefficients[2:-1], coefficients[3:]
    powers = [(a + 4 * b + c) / 6, (c - a) / 2, (a - 2 * b + c) / 2, (d - a) / 6 + (b - c) / 2]
    return jnp.stack(powers, axis=-1)


def cubic_derivatives(pieces: Array, position: Array) -> tuple[Array, Array, Array, Array]:
    """The value and first three derivatives at positions in `[0, len(pieces)]`."""
    index = jnp.clip(position.astype(jnp.int32), 0, len(pieces) - 1)
    t = position - index
    piece = pieces.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    a, b, c, d = jnp.unstack(piece, axis=-1)
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d), 2 * c + 6 * t * d, 6 * d


def clamp(position: Array, upper: float) -> Array:
    """Clip to `[0, upper]`. Unlike `jnp.clip`, the gradient is not halved at the ends."""
    return jnp.where(position < 0, 0.0, jnp.where(position > upper, upper, position))
