"""Expectation propagation (Minka, 2001; Rasmussen and Williams, 2006, section 3.6).

Each measurement is replaced by a Gaussian one that has the same effect on the mean and variance of
the field, given all the others. Every solver can krige from those. All are updated at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxspec.arrays.types import Scalar, Values
from jaxspec.observations.base import Match
from jaxspec.process.field import NOISE_FLOOR, Field

# In the sum over sites of the divergence that a sweep removes. The log density errs by less.
TOLERANCE, _FAILURE, MAX_SWEEPS = 1e-9, 0.5, 100


class Matched(NamedTuple):
    """Gaussian `values` and their `noise`; and their cavities, which are f given the others."""

    values: Values
    noise: Values
    mean: Values
    variance: Values


class Effort(NamedTuple):
    """Where to start, if `is_warm`, and how far to go."""

    start: Matched | None = None
    is_warm: Any = False
    tolerance: Scalar = TOLERANCE
    max_sweeps: Scalar = MAX_SWEEPS


def propagate(
    field: Field, mean: Values, start: Matched, match: Callable[[Matched], Match], effort: Effort
) -> Matched:
    """The fixed point, or NaN. The log density is stationary there, so it carries no derivative."""

    def search(start: Matched) -> Matched:
        pulls, prior = field.pulls(), field.prior_variance(field.x) + field.noise

        def sweep(
            state: tuple[Matched, Scalar, Scalar, int],
        ) -> tuple[Matched, Scalar, Scalar, int]:
            old, last_change, share, count = state
            pull, precision = pulls(old.noise, old.values - mean)
            variance = jnp.clip(1 / precision - old.noise, NOISE_FLOOR * prior, prior)
            old = old._replace(mean=old.values - pull / precision, variance=variance)
            old = Matched(*(jnp.where(field.observed, *v) for v in zip(old, start, strict=True)))
            new = match(old)
            total = 1 / old.variance + 1 / new.noise
            # Natural parameters, about the cavity's mean.
            gain = 1 / new.noise - 1 / old.noise
            shift = (new.values - old.mean) / new.noise - (old.values - old.mean) / old.noise
            before = (old.values - old.mean) / old.noise / (total - gain)
            change = jnp.sum((shift - gain * before) ** 2 / total + (gain / total) ** 2 / 2) / 2
            # Sites that all move together can overshoot together.
            share = jnp.where(change > last_change / 2, jnp.maximum(0.7 * share, 0.2), share)
            noise = 1 / (1 / old.noise + share * gain)
            values = old.mean + noise * ((old.values - old.mean) / old.noise + share * shift)
            return old._replace(values=values, noise=noise), change, share, count + 1

        def is_moving(state: tuple[Matched, Scalar, Scalar, int]) -> Any:
            return (state[1] > effort.tolerance) & (state[3] < effort.max_sweeps)

        # Under shard_map, the state must vary over the devices from the first.
        zero = 0 * jnp.sum(prior + mean + start.values)
        first = jax.tree.map(zero.__add__, start), zero + jnp.inf, zero + 1, 0
        found, change, _, count = lax.while_loop(is_moving, sweep, first)
        return jax.tree.map(
            lambda v: jnp.where((change < _FAILURE) | (count == 0), v, jnp.nan), found
        )

    if effort.start is not None:
        start = jax.tree.map(lambda *pair: jnp.where(effort.is_warm, *pair), effort.start, start)
    # A loop of unknown length has no reverse derivative, so nothing in it may have one.
    closed = jax.make_jaxpr(search)(start)
    return Matched(*jax.core.eval_jaxpr(closed.jaxpr, *lax.stop_gradient((closed.consts, *start))))
