"""Prediction and simulation at new rows, averaged over draws of the parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Draw, Floats, Indices, Locations, Matrix, PerSite, Records
from jaxspec.kernels.terms import Terms
from jaxspec.posterior.own import OwnPrediction
from jaxspec.posterior.replay import Replay
from jaxspec.posterior.rows import Parts, Rows
from jaxspec.process.field import SILENCE, Field
from jaxspec.process.measured import Conditioned
from jaxspec.process.prediction import Prediction, merge_components
from jaxspec.runtime.batches import BATCH, length, map_rows, rounded_up, take
from jaxspec.runtime.device import check_memory
from jaxspec.runtime.programs import program
from jaxspec.solvers import format_3
from jaxspec.solvers.base import Solver, Targets
from jaxspec.solvers.dense import Dense
from jaxspec.solvers.low_rank import LowRank
from jaxspec.solvers.splitting import field_columns, split
from jaxspec.solvers.vecchia import Vecchia

# Means and variances of single draws held at once, and mixture components kept for good.
_VALUES_HELD, _COMPONENTS = 2**20, 16
_LEAST_BLOCK, _MOST_BLOCK = 256, 2**16
# Data and targets together: beyond this many, the prior is drawn by Vecchia's approximation.
_MAX_EXACT, _NUM_NEIGHBORS = 4000, 30


@program
def _given(process: Replay, rows: Rows, draw: Draw) -> tuple[Conditioned, Parts]:
    return process(draw).conditioned(), rows.parts(draw)


@program
def _measure(likelihood: Replay, draw: Draw, f: Floats, seed: Indices) -> Floats:
    return likelihood(draw).measure(jax.random.key(seed), f)


@program
def _expect(likelihood: Replay, draw: Draw, f: Floats, noise: Floats) -> Floats:
    return likelihood(draw).noiseless().moments(f, noise)[0]


@jax.enable_x64(True)
def measured_by(
    rows: Rows,
    new: Parts,
    draw: Draw,
    f: Floats,
    include_noise: bool,
    averaged: bool,
    rng: np.random.Generator,
) -> Floats:
    """A draw of what is measured of `f`; or its expectation, over the noise too, if `averaged`."""
    noise, seed = include_noise * new.noise + 0 * f, rng.integers(2**31)
    if rows.likelihood and averaged:
        return _expect(rows.likelihood, draw, f, noise)
    if rows.likelihood:
        return _measure(rows.likelihood, draw, f, seed)
    observation = new.observation if include_noise else new.observation.noiseless()
    return (
        observation.moments(f, noise)[0]
        if averaged
        else observation.measure(jax.random.key(seed), f)
    )


def _moved(targets: Targets, new: Parts) -> Targets:
    return targets if new.x is None else replace(targets, x=new.x.swapaxes(-2, -1))


def _joined(blocks: Iterator[Prediction], size: int) -> Prediction:
    """Filled in place, since holding the blocks too would double the memory."""
    start, whole = 0, None
    for block in blocks:
        if whole is None:
            whole = jax.tree.map(
                lambda v: v if v.shape[-1] == 1 else np.empty((*v.shape[:-1], size), v.dtype), block
            )
        stop = start + block.component_means.shape[-1]
        for values, part in zip(jax.tree.leaves(whole), jax.tree.leaves(block), strict=True):
            if part.shape[-1] > 1:
                values[..., start:stop] = part
        start = stop
    return cast(Prediction, whole)


def _predict_one(
    process: Replay, targets: Targets, rows: Rows, draw: Draw
) -> tuple[Prediction, Floats]:
    (field, residual), new = process(draw).conditioned(), rows.parts(draw)
    mean, variance = field.predict(residual, _moved(targets, new))
    zero = jnp.zeros(mean.shape)
    observation = jax.tree.map(lambda v: jnp.array(v, ndmin=mean.ndim), new.observation)
    return Prediction(mean + new.mean, variance + zero, observation), new.noise + zero


@dataclass(frozen=True)
class Predictor:
    """For a process whose field is integrated out. Draws lie along one axis."""

    process: Replay
    # The terms to predict, if not the whole.
    terms: tuple[str, ...] | None = None
    is_format_3: bool = False

    @property
    def solver(self) -> Solver:
        return self.process.outline.field.solver

    @property
    def num_fields(self) -> int:
        return int(np.prod(self.process.outline.y.shape[:-1]))

    def targets(self, x: Locations) -> Targets:
        with format_3.in_force(self.is_format_3):
            return replace(self.solver.targets(x), terms=self.terms)

    def each(
        self, draws: Records, rows: Rows, bar: tqdm | None = None
    ) -> tuple[Prediction, Floats]:
        """The field with a component for each draw, and the noise."""
        padded = rows.take(
            np.resize(np.arange(count := len(rows.x)), rounded_up(count, _LEAST_BLOCK))
        )
        shared = self.process, self.targets(padded.x), padded
        batch = BATCH if len(padded.x) == _LEAST_BLOCK else 1
        both = map_rows(
            _predict_one, shared, draws, batch, on_progress=getattr(bar, "update", None)
        )
        each, noise = take(both, np.s_[..., :count])
        if not np.isfinite(each.component_means + each.component_variances).all():
            raise ValueError("The covariance matrix is not positive definite at a posterior draw.")
        return each, noise

    def predict(self, draws: Records, rows: Rows, include_noise: bool, bar: tqdm) -> Prediction:
        count, size = length(draws), len(rows.x)
        components = _COMPONENTS if rows.likelihood is None else count
        kept = 4 * min(count, components) * size * self.num_fields
        check_memory(f"A prediction at {size:,} targets", kept, "Predict them in parts.")
        num_blocks = -(
            -size // np.clip(_VALUES_HELD // (count * self.num_fields), _LEAST_BLOCK, _MOST_BLOCK)
        )
        bar.total = count * num_blocks

        def predict_block(index: Indices) -> Prediction:
            each, noise = self.each(draws, rows.take(index), bar)
            observation = each.observation if include_noise else each.observation.noiseless()
            observation = jax.tree.map(lambda v: v[:1] if (v == v[0]).all() else v, observation)
            variances = each.component_variances + include_noise * noise
            mixture = Prediction(each.component_means, variances, observation)
            return mixture if rows.likelihood else merge_components(mixture, components)

        whole = _joined(map(predict_block, np.array_split(np.arange(size), num_blocks)), size)
        return OwnPrediction.through(whole, rows.likelihood, draws) if rows.likelihood else whole

    def simulate(
        self,
        draws: Records,
        rows: Rows,
        include_noise: bool,
        size: int,
        seed: int,
        bar: tqdm,
        averaged: bool,
    ) -> Floats:
        """Joint draws `(size, ..., m)`, which take the draws of the parameters in turn."""
        bar.total = count = length(draws)
        rng, each = np.random.default_rng(seed), -(-size // count)
        placed = self.targets(rows.x)
        solvers: dict[bytes, Solver] = {}

        def joint_solver(field: Field, x: Matrix) -> Solver:
            both = np.vstack([field.x, x])
            floats = 6 * size * self.num_fields * len(both)
            check_memory(f"Making {size:,} draws", floats, "Make fewer at a time.")
            if len(both) <= _MAX_EXACT:
                return Dense()
            if isinstance(self.solver, LowRank):
                return self.solver.at(both)
            near = both[:, field_columns(field.kernel, both.shape[1])]
            metric = self.solver.metric if near.shape == both.shape else None
            solver = Vecchia(near, _NUM_NEIGHBORS, metric=metric).pooled()
            return split(solver, field.kernel, both, is_final=True)

        def one_field(field: Field, residual: PerSite, targets: Targets, noise: Floats) -> Matrix:
            """The kriged mean, and then the errors of draws."""
            (field, residual), x = field.distinct(residual), np.asarray(targets.x)
            if (known := np.asarray(field.x).tobytes()) not in solvers:
                solvers[known] = joint_solver(field, x)
            is_terms = isinstance(field.kernel, Terms)
            joint = field.extended(x, noise, solvers[known])
            drawn: Any = joint.draw_terms(rng, each) if is_terms else {None: joint.draw(rng, each)}
            at_data = np.sum([*drawn.values()], 0)[:, : len(residual)]
            kept = drawn if self.terms is None else [*self.terms, None]
            at_targets = np.sum([drawn[name] for name in kept], 0)[:, len(residual) :]
            at_data = np.where(field.noise < SILENCE / len(residual) ** 2, at_data, 0.0)
            kriged = field.predict(np.vstack([residual, at_data]), targets)[0]
            return np.vstack([kriged[0], at_targets - kriged[1:]])

        def at(index: int) -> Floats:
            (field, residual), new = _given(self.process, rows, draw := take(draws, index))
            shape, targets = (*residual.shape[:-1], len(rows.x)), _moved(placed, new)
            noise = np.broadcast_to((include_noise and not averaged) * new.noise, shape)
            fields = [
                one_field(field.single(k), residual[k], targets, noise[k])
                for k in np.ndindex(shape[:-1])
            ]
            mean, errors = np.split(np.stack(fields, 1).reshape(-1, *shape), [1])
            bar.update()
            observation = new.observation if include_noise else new.observation.noiseless()
            f = new.mean + mean + observation.scatter(jax.random.key(rng.integers(2**31)), errors)
            return measured_by(rows, new, draw, np.asarray(f), include_noise, averaged, rng)

        with jax.enable_x64(True):
            found = np.stack([at(index) for index in range(count)], axis=1)
        return found.reshape(-1, *found.shape[2:])[:size]
