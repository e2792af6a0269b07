"""The likelihood of a target's observed processes, with their fields integrated out.

Beside the log density it gives each value's standardised one-step error and log sd. Differences of
those give the score and the Fisher information, so a process need not be differentiated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.types import Draw, Indices, Matrix, Scalar, Vector
from jaxspec.inference.sites import parts_of, swap_parts
from jaxspec.inference.target import Target
from jaxspec.kernels.spectral import MonteCarloKernel
from jaxspec.process.propagation import MAX_SWEEPS, Effort, Matched
from jaxspec.runtime.batches import BATCH, map_rows
from jaxspec.runtime.programs import program
from jaxspec.solvers.base import Errors, Solver

# For expectation propagation from a warm start. Its error in the log density is far less.
_TOLERANCE = 0.05
# Errors in one call.
_VALUES_HELD = 2**19


class Evaluation(NamedTuple):
    log_likelihood: Scalar
    errors: Errors
    matched: dict[str, Matched]


def log_likelihood(
    target: Target, point: Draw, offsets: Vector, redraw: Indices | None = None
) -> Scalar:
    """With derivatives. Monte Carlo kernels take the fresh draws that `redraw` decides."""
    processes = target.read(attrgetter("processes"), point, offsets)
    if redraw is not None:
        processes = swap_parts(processes, MonteCarloKernel, methodcaller("redrawn", redraw))
    return sum((v.log_density().sum() * scale for v, scale in processes.values()), jnp.zeros(()))


def _evaluate(
    target: Target, swaps: tuple, starts: dict[str, Effort], row: tuple[Vector, Vector]
) -> Evaluation:
    processes = target.read(attrgetter("processes"), target.split(row[0]), row[1])
    for kind, method in swaps:
        processes = swap_parts(processes, kind, methodcaller(method))
    total, parts, matched = jnp.zeros(()), [], {}
    for name, (process, scale) in processes.items():
        density, errors, matched[name] = process.scored(starts.get(name))
        total += scale * density.sum()
        parts.append(errors._replace(counts=scale * errors.counts))
    errors = jax.tree.map(lambda *each: jnp.concatenate([v.ravel() for v in each]), *parts)
    return Evaluation(total, errors, {name: matched[name] for name in starts})


@program
def _with_gradient(target: Target, point: Vector, offsets: Vector) -> tuple[Scalar, Any]:
    def function(point: Vector, offsets: Vector) -> Scalar:
        return log_likelihood(target, target.split(point), offsets)

    return jax.value_and_grad(function, (0, 1))(point, offsets)


@dataclass
class Likelihood:
    """It starts latent fields where they last were."""

    target: Target
    starts: dict[str, Effort]
    # Whether a sample of its terms can stand for it.
    has_sketch: bool
    has_draws: bool
    num_values: int
    on_progress: Callable[[int], Any] | None = None
    # Whether it reads that sample, and takes Monte Carlo kernels by quadrature.
    is_rough: bool = False

    @classmethod
    def of(cls, target: Target, on_progress: Callable[[int], Any] | None = None) -> "Likelihood":
        processes = {name: v for name, (v, _) in target.outline.processes.items()}
        starts = {
            name: Effort(Matched(*np.ones((4, *process.y.shape))), np.False_)
            for name, process in processes.items()
            if process.observation.is_latent
        }
        # A sketch cannot krige, as expectation propagation must.
        has_sketch = not starts and any(v.sketch() is not v for v in parts_of(processes, Solver))
        has_draws = bool(parts_of(processes, MonteCarloKernel))
        size = max(process.y.shape[-1] for process in processes.values())
        return cls(jax.device_put(target), starts, has_sketch, has_draws, size, on_progress)

    def roughly(self, is_rough: bool = True) -> "Likelihood":
        return replace(self, is_rough=is_rough)

    def __call__(
        self, points: Matrix, offsets: Matrix | None = None, sweeps: int = MAX_SWEEPS
    ) -> Evaluation:
        """At each row."""
        offsets = np.zeros((len(points), self.target.num_offsets)) if offsets is None else offsets
        limits: Any = {"tolerance": np.float64(_TOLERANCE), "max_sweeps": np.int64(sweeps)}
        starts = {name: effort._replace(**limits) for name, effort in self.starts.items()}
        # Fixed Monte Carlo draws leave ripples, small but sharp enough to spoil the information.
        swaps: list[Any] = [(MonteCarloKernel, "by_quadrature")] * self.has_draws
        swaps += [(Solver, "sketch")] * self.has_sketch
        shared = self.target, tuple(swaps * self.is_rough), starts
        batch = int(np.clip(_VALUES_HELD // self.num_values, 1, BATCH))
        return map_rows(_evaluate, shared, (points, offsets), batch, on_progress=self.on_progress)

    def heights(self, points: Matrix) -> Vector:
        """The log-likelihood at each row, or −∞, in bounded memory."""
        parts = np.array_split(points, -(-len(points) * self.num_values // (16 * _VALUES_HELD)))
        heights = np.hstack([self(part).log_likelihood for part in parts if len(part)])
        return np.where(np.isfinite(heights), heights, -np.inf)

    def with_gradient(self, point: Vector) -> tuple[Scalar, Vector]:
        """Exactly, in the offsets and the point. On large data, differences cost far more."""
        value, (first, second) = _with_gradient(
            self.target, point, np.zeros(self.target.num_offsets)
        )
        return value, np.append(second, first)

    def settle(self, point: Vector) -> None:
        """Move the latent fields' starts here."""
        for _ in range(2 * bool(self.starts)):
            matched = self(point[None]).matched
            if all(np.isfinite(each).all() for each in matched.values()):
                own = {k: Effort(Matched(*np.squeeze(v, 1)), np.True_) for k, v in matched.items()}
                self.starts.update(own)
