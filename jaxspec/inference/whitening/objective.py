"""The exact log posterior and its gradients, from one compiled function."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Matrix, Scalar, Vector
from jaxspec.inference.sites import Model, log_density, run_at, sample_sites
from jaxspec.inference.whitening.surrogate import Surrogate, made_definite
from jaxspec.runtime.batches import map_rows, take

# Forward differences of an analytic gradient are good to about this much.
_DIFFERENCE_STEP = 1e-4


class Evaluation(NamedTuple):
    """The log density of a position, its gradient, and where the position leads."""

    value: Scalar
    gradient: Vector
    point: Vector
    features: Vector
    # The gradient of the part that the surrogate takes for quadratic.
    feature_gradient: Vector


def _evaluate(model: Model, surrogate: Surrogate, row: tuple[Vector, Vector]) -> Evaluation:
    coordinates = surrogate.coordinates

    def log_posterior(position: Vector, nudge: Vector) -> tuple[Scalar, tuple[Vector, Vector]]:
        outer, white = jnp.split(position, [coordinates.num_outer])
        given = coordinates.conditional(model, outer)
        inner, log_jacobian, _ = surrogate.place(given, white)
        features = given.offset + given.slope @ inner
        values = coordinates.site_values(model, outer, inner, features + nudge)
        trace = run_at(model, values)
        counted = coordinates.hyperparameters.names + coordinates.noises.names
        rest = log_density(trace, values, [s for s in sample_sites(trace) if s not in counted])
        return given.log_prior + rest + log_jacobian, (jnp.concatenate([outer, inner]), features)

    (value, (point, features)), gradients = jax.value_and_grad(log_posterior, (0, 1), has_aux=True)(
        *row
    )
    return Evaluation(value, gradients[0], point, features, gradients[1])


@dataclass
class Objective:
    """A model's exact log posterior. It counts its evaluations, and keeps a progress bar alive."""

    model: Model
    bar: tqdm | None = None
    evaluations: int = 0

    def __call__(
        self, surrogate: Surrogate, positions: Matrix, nudges: Matrix | None = None
    ) -> Evaluation:
        """At each row of `positions`. A nudge is added to the features that the likelihood sees."""
        self.evaluations += len(positions)
        if self.bar is not None:
            self.bar.update(0)
        if nudges is None:
            nudges = np.zeros((len(positions), len(surrogate.origin)))
        return map_rows(_evaluate, (self.model, surrogate), (positions, nudges))

    def at(self, surrogate: Surrogate, position: Vector) -> Evaluation:
        return take(self(surrogate, position[None]), 0)

    def curvature(self, surrogate: Surrogate, position: Vector, features: Vector) -> Matrix:
        """Minus the likelihood's Hessian in the features, at a position that has `features`."""
        steps = surrogate.coordinates.units(features) * _DIFFERENCE_STEP
        nudges = np.vstack([0 * steps, np.diag(steps)])
        slopes = self(surrogate, np.tile(position, (len(nudges), 1)), nudges).feature_gradient
        hessian = (slopes[1:] - slopes[0]) / np.reshape(steps, (-1, 1))
        return made_definite(-(hessian + hessian.T) / 2, surrogate.coordinates)
