"""Linear systems that are known only by their products, and need not be symmetric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxspec.arrays.types import Floats

_TOLERANCE, _MEMORY, _MAX_STEPS = 1e-7, 30, 120


class _State(NamedTuple):
    """The `images` of the latest `directions` under the operator are orthonormal."""

    solution: Floats
    residual: Floats
    directions: Floats
    images: Floats
    steps: int


def conjugate_residuals(linear: Callable[[Floats], Floats], b: Floats) -> Floats:
    """The x with `linear(x) = b`, by generalised conjugate residuals.

    Until its memory is full it takes the steps of GMRES. JAX's own GMRES fails under `shard_map`,
    since its loop starts from arrays that do not vary over the devices.
    """

    def step(old: _State) -> _State:
        image = linear(old.residual)
        overlaps = jnp.tensordot(old.images, image, b.ndim)
        image -= jnp.tensordot(overlaps, old.images, 1)
        direction = old.residual - jnp.tensordot(overlaps, old.directions, 1)
        norm = jnp.linalg.norm(image)
        direction, image = direction / norm, image / norm
        length, oldest = jnp.vdot(image, old.residual), old.steps % _MEMORY
        return _State(
            old.solution + length * direction,
            old.residual - length * image,
            old.directions.at[oldest].set(direction),
            old.images.at[oldest].set(image),
            old.steps + 1,
        )

    def is_unsolved(state: _State) -> Any:
        is_large = jnp.linalg.norm(state.residual) > _TOLERANCE * jnp.linalg.norm(b)
        return is_large & (state.steps < _MAX_STEPS)

    empty = jnp.broadcast_to(0 * b, (_MEMORY, *b.shape))
    return lax.while_loop(is_unsolved, step, _State(0 * b, b, empty, empty, 0)).solution
