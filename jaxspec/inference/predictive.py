"""Prediction and simulation at new locations, averaged over draws of the parameters."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from jaxspec.kernels.base import Kernel
from jaxspec.numerics.checks import check_memory
from jaxspec.numerics.types import Draw, Floats, Locations, Matrix, Records, Values
from jaxspec.observations.base import Observation
from jaxspec.process.observed import Conditioned, ObservedProcess
from jaxspec.process.prediction import Prediction, merge_components
from jaxspec.runtime.batches import map_rows, take
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Dense
from jaxspec.solvers.targets import Targets
from jaxspec.solvers.vecchia import Vecchia

# Means and variances of single draws held at once, and mixture components kept for good.
_VALUES_HELD, _COMPONENTS = 2**22, 16
# Data and targets together: beyond this many, the prior is drawn by Vecchia's approximation.
_MAX_EXACT, _NUM_NEIGHBORS = 4000, 30

# What a model needs to know of some rows, apart from where they are.
Columns: TypeAlias = Mapping[str, Floats]


class Parts(NamedTuple):
    """A process at some rows, and how it is measured there."""

    kernel: Kernel
    mean: Floats
    noise: Floats
    observation: Observation


class Source(Protocol):
    """A pytree that holds the values `y` of a process at `x`, and rebuilds it at any draw."""

    x: Locations
    y: Values
    solver: Solver

    def process(self, draw: Draw) -> ObservedProcess: ...

    def parts(self, draw: Draw, columns: Columns) -> Parts: ...


def leave_one_out(source: Source, draw: Draw) -> Values:
    return source.process(draw).loo_log_prob(source.y)


def _predict_one(
    source: Source, targets: Targets, columns: Columns, include_noise: bool, draw: Draw
) -> Prediction:
    field, residual = source.process(draw).given(source.y)
    mean, variance = field.predict(residual, targets)
    new = source.parts(draw, columns)
    variance = variance + include_noise * new.noise + 0 * mean
    return Prediction(mean + new.mean, variance, new.observation)


def predict(
    source: Source, draws: Records, x: Locations, columns: Columns, include_noise: bool, bar: tqdm
) -> Prediction:
    """The mixture over draws that lie along one axis, at new locations with these columns."""
    count, size = len(jax.tree.leaves(draws)[0]), len(x)
    fields = source.y.size // len(source.x)
    kept = 4 * min(count, _COMPONENTS) * size * fields
    check_memory(f"A prediction at {size:,} targets", kept, "Predict them in parts.")
    # Equal blocks of a rounded size, so that similar requests reuse the compiled code.
    num_blocks = -(-size // max(64, _VALUES_HELD // (count * fields)))
    block_size = -(-size // (num_blocks * 64)) * 64
    bar.total = count * -(-size // block_size)

    def predict_block(start: int) -> Prediction:
        real = np.arange(start, min(start + block_size, size))
        rows = np.resize(real, block_size)
        shared = source, source.solver.targets(x[rows]), take(columns, rows), include_noise
        each = take(map_rows(_predict_one, shared, draws, bar, 1), np.s_[..., : len(real)])
        if not np.isfinite(each.component_means + each.component_variances).all():
            raise ValueError("The covariance matrix is not positive definite at a posterior draw.")
        return merge_components(each, _COMPONENTS)

    blocks = [predict_block(start) for start in range(0, size, block_size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *blocks)


@eqx.filter_jit
def _at_draw(source: Source, columns: Columns, draw: Draw) -> tuple[Conditioned, Parts]:
    return source.process(draw).given(source.y), source.parts(draw, columns)


def simulate(
    source: Source,
    draws: Records,
    x: Locations,
    columns: Columns,
    include_noise: bool,
    size: int,
    rng: np.random.Generator,
    bar: tqdm,
) -> Matrix:
    """`size` joint draws at new locations, shared among draws that lie along one axis."""
    both, targets = np.vstack([source.x, x]), source.solver.targets(x)
    floats = 6 * size * len(both)
    check_memory(f"Making {size:,} draws", floats, "Make fewer at a time.")
    solver = Dense() if len(both) <= _MAX_EXACT else Vecchia(both, _NUM_NEIGHBORS)
    bar.total = count = len(jax.tree.leaves(draws)[0])

    def at(index: int) -> Matrix:
        (field, residual), new = _at_draw(source, columns, take(draws, index))
        joint = field.extended(x, include_noise * new.noise, solver)
        krige = lambda rows: field.predict(rows, targets)[0]  # noqa: E731
        bar.update()
        f = new.mean + joint.draw_given(residual, krige, rng, -(-size // count))
        return new.observation.measure(f)

    with jax.enable_x64(True):
        return np.stack([at(index) for index in range(count)], axis=1).reshape(-1, len(x))[:size]
