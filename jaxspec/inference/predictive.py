"""Prediction and simulation at new locations, averaged over draws of the parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxspec.kernels.base import Kernel
from jaxspec.numerics.device import check_memory
from jaxspec.numerics.ladder import rounded_up
from jaxspec.numerics.types import (
    Draw,
    Floats,
    Indices,
    Locations,
    Matrix,
    PerSite,
    Records,
    Values,
)
from jaxspec.observations.base import Columns, Observation
from jaxspec.process.field import Field
from jaxspec.process.observed import Conditioned, ObservedProcess
from jaxspec.process.prediction import Prediction, merge_components
from jaxspec.runtime.batches import BATCH, map_rows, take
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Dense
from jaxspec.solvers.targets import Targets
from jaxspec.solvers.vecchia import Vecchia

# Means and variances of single draws held at once, and mixture components kept for good.
_VALUES_HELD, _COMPONENTS = 2**20, 16
_LEAST_BLOCK = 256
# Data and targets together: beyond this many, the prior is drawn by Vecchia's approximation.
_MAX_EXACT, _NUM_NEIGHBORS = 4000, 30


class Parts(NamedTuple):
    """A process at some rows, and how it is measured there."""

    kernel: Kernel
    mean: Floats
    noise: Floats
    observation: Observation


class Source(Protocol):
    """A pytree that rebuilds a process, and what is known of it, at any draw."""

    @property
    def solver(self) -> Solver: ...

    @property
    def num_fields(self) -> int: ...

    def measured(self, draw: Draw) -> tuple[ObservedProcess, Values]:
        """The distribution of the values, and the values."""

    def parts(self, draw: Draw, columns: Columns) -> Parts: ...


def leave_one_out(source: Source, draw: Draw) -> Values:
    return ObservedProcess.loo_log_prob(*source.measured(draw))


def _given(source: Source, draw: Draw) -> Conditioned:
    return ObservedProcess.given(*source.measured(draw))


def cavities(source: Source, draw: Draw) -> Prediction:
    """The distribution of each measurement given the others, as one component."""
    process, y = source.measured(draw)
    mean, variance = process.cavity(y)
    spread = lambda value: jnp.broadcast_to(value, mean.shape)  # noqa: E731
    return jax.tree.map(spread, Prediction(mean, variance, process.observation))


def _predict_one(
    source: Source, targets: Targets, columns: Columns, draw: Draw
) -> tuple[Prediction, Floats]:
    field, residual = _given(source, draw)
    mean, variance = field.predict(residual, targets)
    new, zero = source.parts(draw, columns), jnp.zeros(mean.shape)
    observation = jax.tree.map(lambda value: jnp.broadcast_to(value, mean.shape), new.observation)
    return Prediction(mean + new.mean, variance + zero, observation), new.noise + zero


def predict_each(
    source: Source, draws: Records, x: Locations, columns: Columns, bar: tqdm | None = None
) -> tuple[Prediction, Floats]:
    """The field with a component for each of the draws, which lie along one axis; and the noise."""
    rows = np.resize(np.arange(len(x)), rounded_up(len(x), _LEAST_BLOCK))
    shared = source, source.solver.targets(x[rows]), take(columns, rows)
    batch = BATCH if len(rows) == _LEAST_BLOCK else 1
    each, noise = take(map_rows(_predict_one, shared, draws, bar, batch), np.s_[..., : len(x)])
    if not np.isfinite(each.component_means + each.component_variances).all():
        raise ValueError("The covariance matrix is not positive definite at a posterior draw.")
    return each, noise


def predict(
    source: Source, draws: Records, x: Locations, columns: Columns, include_noise: bool, bar: tqdm
) -> Prediction:
    """The mixture over draws that lie along one axis, at new locations with these columns."""
    count, size = len(jax.tree.leaves(draws)[0]), len(x)
    fields = source.num_fields
    kept = 4 * min(count, _COMPONENTS) * size * fields
    check_memory(f"A prediction at {size:,} targets", kept, "Predict them in parts.")
    num_blocks = -(-size // max(_LEAST_BLOCK, _VALUES_HELD // (count * fields)))
    bar.total = count * num_blocks

    def predict_block(rows: Indices) -> Prediction:
        each, noise = predict_each(source, draws, x[rows], take(columns, rows), bar)
        if include_noise:
            each = replace(each, component_variances=each.component_variances + noise)
        else:
            each = replace(each, observation=each.observation.noiseless())
        return merge_components(each, _COMPONENTS)

    blocks = [predict_block(rows) for rows in np.array_split(np.arange(size), num_blocks)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *blocks)


@eqx.filter_jit
def _at_draw(source: Source, columns: Columns, draw: Draw) -> tuple[Conditioned, Parts]:
    return _given(source, draw), source.parts(draw, columns)


def simulate(
    source: Source,
    draws: Records,
    x: Locations,
    columns: Columns,
    include_noise: bool,
    size: int,
    rng: np.random.Generator,
    bar: tqdm,
    factors: Callable[[np.random.Generator, int], Floats] | None = None,
) -> Floats:
    """Joint draws `(size, ..., m)` at new locations, shared among draws that lie along one axis.

    `factors` makes draws of what multiplies each variance.
    """
    bar.total = count = len(jax.tree.leaves(draws)[0])
    targets, each = source.solver.targets(x), -(-size // count)

    @cache
    def joint_solver(known: bytes) -> Solver:
        both = np.vstack([np.frombuffer(known).reshape(-1, x.shape[1]), x])
        floats = 6 * size * source.num_fields * len(both)
        check_memory(f"Making {size:,} draws", floats, "Make fewer at a time.")
        if len(both) <= _MAX_EXACT:
            return Dense()
        return Vecchia(both, _NUM_NEIGHBORS, metric=source.solver.metric).pooled()

    def one_field(field: Field, residual: PerSite, noise: Floats) -> Matrix:
        field, residual = field.distinct(residual)
        joint = field.extended(x, noise, joint_solver(np.asarray(field.x).tobytes()))
        found = joint.draw_given(residual, lambda rows: field.predict(rows, targets)[0], rng, each)
        if factors is None:
            return found
        mean = field.predict(residual, targets)[0]
        return mean + factors(rng, each) ** 0.5 * (found - mean)

    def at(index: int) -> Floats:
        (field, residual), new = _at_draw(source, columns, take(draws, index))
        noise = np.broadcast_to(include_noise * new.noise, shape := (*residual.shape[:-1], len(x)))
        fields = [one_field(field.single(k), residual[k], noise[k]) for k in np.ndindex(shape[:-1])]
        f = new.mean + np.stack(fields, 1).reshape(each, *shape)
        bar.update()
        observation = new.observation if include_noise else new.observation.noiseless()
        return observation.measure(jax.random.key(rng.integers(2**31)), f)

    with jax.enable_x64(True):
        found = np.stack([at(index) for index in range(count)], axis=1)
    return found.reshape(-1, *found.shape[2:])[:size]
