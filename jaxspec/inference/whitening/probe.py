"""The one compiled view of a model that the search, the weights and the walkers need.

Beside the log density it gives each value's standardised one-step error and log sd. Differences of
those give the score and the Fisher information, so no process is ever differentiated.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Matrix, Scalar, Vector
from jaxspec.inference.sites import Model, Trace, log_density, run, sample_sites
from jaxspec.inference.swapping import parts_in, sketched
from jaxspec.inference.whitening.coordinates import Coordinates, middle_of_prior
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.process.observed import ObservedProcess, as_observed
from jaxspec.process.propagation import MAX_SWEEPS, Effort, Matched
from jaxspec.runtime.batches import BATCH, map_rows
from jaxspec.runtime.programs import program
from jaxspec.solvers.base import Errors, Solver

# For expectation propagation from a warm start. Its error in the log density is far less.
_TOLERANCE = 0.05
# Errors in one call.
_VALUES_HELD = 2**19


class Reading(NamedTuple):
    log_density: Scalar
    # Without the priors that a surrogate has exactly.
    log_likelihood: Scalar
    # Of the part that no process holds, in the values that the features stand for.
    gradient: Vector
    errors: Errors
    matched: dict[str, Any]


def _processes(trace: Trace) -> dict[str, ObservedProcess]:
    """The sites that are a process and nothing more."""
    return {
        name: as_observed(site["fn"])
        for name in sample_sites(trace)
        if isinstance((site := trace[name])["fn"], GaussianProcess | ObservedProcess)
        and site["scale"] is None
        and not as_observed(site["fn"]).process._field.num_steps
    }


def _read(model: Model, at: Coordinates, starts: dict[str, Effort], raw: Vector) -> Reading:
    trace, values = at.run(model, raw)
    processes, exact = _processes(trace), at.outer.names + at.innovations.names
    rest = [name for name in sample_sites(trace) if name not in (*processes, *exact)]
    total, gradient = _with_gradient(model, at, rest, raw)
    parts, matched = [Errors(*np.zeros((4, 0)))], {}
    for name, process in processes.items():
        density, errors, matched[name] = process.scored(trace[name]["value"], starts.get(name))
        total, parts = total + density.sum(), [*parts, errors]
    errors = jax.tree.map(lambda *each: jnp.concatenate([v.ravel() for v in each]), *parts)
    matched = {name: matched[name] for name in starts}
    return Reading(total + log_density(trace, values, exact), total, gradient, errors, matched)


def _with_gradient(
    model: Model, at: Coordinates, names: list[str], raw: Vector
) -> tuple[Scalar, Vector]:
    """The log density of these sites."""

    def function(tail: Vector) -> Scalar:
        whole = jnp.concatenate([raw[: len(raw) - len(tail)], tail])
        return log_density(*at.run(model, whole), names)

    return jax.value_and_grad(function)(raw[len(raw) - at.num_features :])


@program
def _with_slope(model: Model, at: Coordinates, raw: Vector) -> tuple[Scalar, Vector]:
    exact = at.outer.names + at.innovations.names
    names = [name for name in sample_sites(at.run(model, raw)[0]) if name not in exact]
    return _with_gradient(model, at, names, raw)


@program
def _outline(model: Model) -> tuple[dict[str, tuple[int, ...]], bool, int]:
    """The shape of each latent process, whether any has a sketch, and the most rows of any."""
    trace = run(model, middle_of_prior)
    shapes = {
        name: np.broadcast_shapes(process.shape(), np.shape(trace[name]["value"]))
        for name, process in _processes(trace).items()
        if process.observation.is_latent
    }
    rows = max((each.event_shape[0] for each in _processes(trace).values()), default=1)
    return shapes, any(each.sketch() is not each for each in parts_in(trace, Solver)), rows


@dataclass
class Probe:
    """It counts its evaluations, keeps a bar alive, and starts latent fields where they were."""

    model: Model
    coordinates: Coordinates
    bar: tqdm | None
    starts: dict[str, Effort]
    # Whether it could, and whether it does, read only a sample of the likelihood's terms.
    has_sketch: bool
    is_sketch: bool
    num_values: int
    evaluations: int = 0

    @classmethod
    def of(cls, model: Model, coordinates: Coordinates, bar: tqdm | None = None) -> "Probe":
        shapes, has_sketch, rows = _outline(model)
        starts = {k: Effort(Matched(*np.ones((4, *v))), np.False_) for k, v in shapes.items()}
        # A sketch cannot krige, as expectation propagation must.
        has_sketch &= not starts
        return cls(model, coordinates, bar, starts, has_sketch, has_sketch, rows)

    def exact(self) -> "Probe":
        return replace(self, is_sketch=False)

    def __call__(self, raw: Matrix, sweeps: int = MAX_SWEEPS, keep: Any = None) -> Any:
        """A `Reading` of each row, or the part of it that `keep` picks."""
        self.evaluations += len(raw)
        limits: Any = {"tolerance": np.float64(_TOLERANCE), "max_sweeps": np.int64(sweeps)}
        starts = {name: effort._replace(**limits) for name, effort in self.starts.items()}
        shared = sketched(self.model) if self.is_sketch else self.model, self.coordinates, starts
        batch = int(np.clip(_VALUES_HELD // self.num_values, 1, BATCH))
        return map_rows(_read, shared, raw, _Pulse(self.bar), batch, keep)

    def with_slope(self, raw: Vector) -> tuple[Scalar, Vector]:
        """The exact log-likelihood and its gradient. On large data, differences cost far more."""
        return _with_slope(self.model, self.coordinates, raw)

    def settle(self, raw: Vector) -> None:
        """Move the latent fields' starts here."""
        for _ in range(2 * bool(self.starts)):
            found = self(raw[None]).matched
            if all(np.isfinite(each).all() for each in found.values()):
                self.starts = {
                    k: Effort(Matched(*np.squeeze(v, 1)), np.True_) for k, v in found.items()
                }


class _Pulse(NamedTuple):
    bar: tqdm | None

    def update(self, count: int) -> None:
        if self.bar is not None:
            self.bar.update(0)
