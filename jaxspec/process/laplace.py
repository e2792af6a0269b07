"""The mode of a latent field, by Newton's method (Rasmussen and Williams, 2006, chapter 3).

Each step is kriging from the observation's Gaussian match, so every solver can take it. With
Vecchia's, this follows Zilber and Katzfuss (2021).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspec.arrays.types import Floats, Scalar, Values
from jaxspec.observations.base import Match
from jaxspec.process.field import Field

# The search ends at a step of this many of a site's own sds, and fails above the second.
_TOLERANCE, _FAILURE, _MAX_STEPS = 1e-5, 1e-2, 60
_SHARES = 0.5 ** np.r_[:6, 6:40:3]
# At the mode a step's own derivative is zero, so one step carries the mode's. An approximate solver
# leaves a small derivative, which each further step multiplies.
_EXACT_STEPS, _APPROXIMATE_STEPS = 1, 3


def latent_mode(
    field: Field,
    mean: Values,
    start: Values,
    match: Callable[[Values], Match],
    log_likelihood: Callable[[Floats], Floats],
) -> Values:
    """The most probable values of mean + field, with their derivatives. NaN if the search fails."""
    if field.solver.is_sketch:
        # It cannot krige, and serves only to start a search.
        return start
    inverse = field.inverse()

    def newton(near: Match) -> Values:
        return near.values - near.noise * inverse(near.noise, near.values - mean)

    def improve(state: tuple[Values, Scalar, int]) -> tuple[Values, Scalar, int]:
        f, near = state[0], match(state[0])
        step = newton(near) - f
        # The longest step over which the likelihood stays close to its match is sure to climb.
        moves = _SHARES.reshape(-1, *[1] * step.ndim) * step
        expected = moves * (near.values - f - moves / 2) / near.noise
        error = (
            (log_likelihood(f + moves) - log_likelihood(f) - expected)
            .reshape(len(moves), -1)
            .sum(1)
        )
        is_safe = error > -_SHARES * (step**2 / near.noise).sum() / 2 - 0.01
        size = jnp.abs(step / near.noise**0.5).max()
        return f + jnp.where(is_safe, _SHARES, _SHARES[-1]).max() * step, size, state[2] + 1

    def search(start: Values) -> Values:
        # Under shard_map, the state must vary over the devices from the first.
        zero = jnp.zeros_like(newton(match(start)), shape=())
        is_moving = lambda state: (state[1] > _TOLERANCE) & (state[2] < _MAX_STEPS)  # noqa: E731
        f, size, _ = lax.while_loop(is_moving, improve, (start + zero, zero + jnp.inf, 0))
        return jnp.where(size < _FAILURE, f, jnp.nan)

    # A loop of unknown length has no reverse derivative, so nothing in it may have one.
    closed = jax.make_jaxpr(search)(start)
    (f,) = jax.core.eval_jaxpr(
        closed.jaxpr, lax.stop_gradient(closed.consts), lax.stop_gradient(start)
    )
    steps = _EXACT_STEPS if field.solver.is_exact else _APPROXIMATE_STEPS
    return lax.fori_loop(0, steps, lambda _, f: newton(match(f)), f)
