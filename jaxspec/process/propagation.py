"""Expectation propagation (Minka, 2001; Rasmussen and Williams, 2006, section 3.6).

Each measurement is replaced by a Gaussian one that has the same effect on the mean and variance of
the field, given all the others. Every solver can krige from those. All are updated at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxspec.arrays.types import Floats, Scalar, Values
from jaxspec.numerics.krylov import conjugate_residuals
from jaxspec.observations.base import Match
from jaxspec.process.field import Field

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
    """The fixed point, or NaN. Without a warm start, it has derivatives of every order."""

    def sweeper() -> Callable[[Matched], Matched]:
        solve, prior = field.pulls(), field.prior_variance(field.x) + field.noise
        least = field.at_least_jitter(0.0, field.x)

        def sweep(old: Matched) -> Matched:
            solved, precision = solve(old.noise, old.values - mean)
            variance = jnp.clip(1 / precision - old.noise, least, prior)
            old = old._replace(mean=old.values - solved / precision, variance=variance)
            old = Matched(*(jnp.where(field.observed, *v) for v in zip(old, start, strict=True)))
            return Matched(*match(old)[:2], old.mean, old.variance)

        return sweep

    first = start
    if effort.start is not None:
        first = jax.tree.map(lambda *pair: jnp.where(effort.is_warm, *pair), effort.start, start)
    # A loop of unknown length has no reverse derivative, so nothing in it may have one.
    search, constants = _explicit(lambda s: _iterate(sweeper(), s, effort, field, mean), first)
    fixed = Matched(*search(*lax.stop_gradient((constants, first))))
    if effort.start is not None:
        return fixed
    sweep, constants = _explicit(lambda s: sweeper()(s), fixed)
    return _implicit(lambda s: Matched(*sweep(constants, s)), fixed)


def _iterate(
    sweep: Callable[[Matched], Matched], start: Matched, effort: Effort, field: Field, mean: Values
) -> Matched:
    def step(state: tuple[Matched, Scalar, Scalar, int]) -> tuple[Matched, Scalar, Scalar, int]:
        old, last_change, share, count = state
        new = sweep(old)
        total = 1 / new.variance + 1 / new.noise
        # These are natural parameters, about the cavity's mean.
        gain, pull = 1 / new.noise - 1 / old.noise, (old.values - new.mean) / old.noise
        shift = (new.values - new.mean) / new.noise - pull
        moved = shift - gain * pull / (total - gain)
        change = jnp.sum(moved**2 / total + (gain / total) ** 2 / 2) / 2
        # Sites that all move together can overshoot together, so the steps are damped.
        share = jnp.where(change > last_change / 2, jnp.maximum(0.7 * share, 0.2), share)
        noise = 1 / (1 / old.noise + share * gain)
        values = new.mean + noise * (pull + share * shift)
        return new._replace(values=values, noise=noise), change, share, count + 1

    def is_moving(state: tuple[Matched, Scalar, Scalar, int]) -> Any:
        return (state[1] > effort.tolerance) & (state[3] < effort.max_sweeps)

    # Under shard_map, the state must vary over the devices from the first.
    zero = 0 * jnp.sum(field.prior_variance(field.x) + field.noise + mean + start.values)
    first = jax.tree.map(zero.__add__, start), zero + jnp.inf, zero + 1, 0
    last, change, _, count = lax.while_loop(is_moving, step, first)
    return jax.tree.map(lambda v: jnp.where((change < _FAILURE) | (count == 0), v, jnp.nan), last)


def _implicit(sweep: Callable[[Matched], Matched], fixed: Matched) -> Matched:
    """`fixed`, with the derivatives that the implicit function theorem gives it."""
    centre, sd = fixed.mean, jnp.sqrt(1 / (1 / fixed.variance + 1 / fixed.noise))

    # In natural parameters on the scale of the posterior, the linear system is well conditioned.
    def scaled(at: Matched) -> Floats:
        natural = (at.values - centre) / at.noise * sd, sd**2 / at.noise
        return jnp.stack([*natural, at.mean / sd, at.variance / fixed.variance])

    def unscaled(u: Floats) -> Matched:
        return Matched(centre + sd * u[0] / u[1], sd**2 / u[1], sd * u[2], fixed.variance * u[3])

    solve = partial(
        lax.custom_linear_solve, solve=conjugate_residuals, transpose_solve=conjugate_residuals
    )
    residual = lambda u: scaled(sweep(unscaled(u))) - u  # noqa: E731
    return unscaled(lax.custom_root(residual, scaled(fixed), lambda _, u: u, solve))


def at_stationary_point(function: Callable[[Matched], Floats], matched: Matched) -> Floats:
    """`function(matched)`, whose first derivative has no need of the stationary point's."""
    explicit, constants = _explicit(function, matched)
    value = jax.custom_jvp(lambda constants, matched: explicit(constants, matched)[0])
    value.defjvp(lambda at, moved: jax.jvp(lambda c: explicit(c, at[1])[0], at[:1], moved[:1]))
    return value(constants, matched)


def _explicit(function: Callable[[Matched], Any], example: Matched) -> tuple[Callable, list]:
    """As `jax.closure_convert`, but with integers too, which a custom derivative must not hold."""
    closed = jax.make_jaxpr(function)(example)
    run = partial(jax.core.eval_jaxpr, closed.jaxpr)
    # Under vmap a tracer may wrap a NumPy array, which a custom derivative takes only as a copy.
    constants = [jnp.copy(c) if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
    return lambda constants, matched: run(constants, *matched), constants
