"""The set of coefficients whose spectrum is integrable, and a map onto it for samplers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxspec.arrays.types import Given


class _IntegrableTails(constraints.ParameterFreeConstraint):
    """Coefficients that rise at the left end and fall at the right."""

    event_dim = 1

    def __call__(self, x: Given) -> Any:
        return (x[..., 1] > x[..., 0]) & (x[..., -1] < x[..., -2])

    def feasible_like(self, prototype: Any) -> Any:
        tent = -np.square(np.linspace(-1.0, 1.0, prototype.shape[-1]))
        return jnp.broadcast_to(tent, prototype.shape)


integrable_tails = _IntegrableTails()


def bridge_matrix(num_knots: int) -> np.ndarray:
    """Maps K − 3 standard normals to a second-order walk from zero with both end slopes zero.

    The slopes are a Brownian bridge, written in its sine eigenfunctions.
    """
    steps = num_knots - 2
    angles = np.pi * np.arange(1, steps) / steps
    sines = np.sqrt(2 / steps) * np.sin(np.outer(np.arange(steps + 1), angles))
    slopes = sines / (2 * np.sin(angles / 2))
    return np.vstack([np.zeros(steps - 1), np.cumsum(slopes, axis=0)])


def parabola_matrix(num_knots: int) -> np.ndarray:
    """Maps (first rise, last fall) to the parabola from zero with those end differences."""
    along = np.linspace(0.0, 1.0, num_knots - 1)
    return np.vstack([np.zeros(2), np.cumsum(np.column_stack([1 - along, -along]), axis=0)])


def _walk_matrix(num_knots: int) -> np.ndarray:
    # A sampler starts each coordinate within ±2; this scale makes such splines gentle.
    scale = 0.1
    parts = [parabola_matrix(num_knots), np.ones(num_knots), bridge_matrix(num_knots)]
    return scale * np.column_stack(parts)


class _WalkTransform(transforms.ParameterFreeTransform):
    """From (log rise, log fall, level, bridge) to coefficients.

    The random walk is nearly uncorrelated in these coordinates, which is what NUTS needs.
    """

    domain = constraints.real_vector
    codomain = integrable_tails

    def __call__(self, x: Given) -> Array:
        return jnp.concatenate([jnp.exp(x[..., :2]), x[..., 2:]], -1) @ _walk_matrix(x.shape[-1]).T

    def _inverse(self, y: Given) -> Array:
        x = jnp.asarray(y) @ np.linalg.inv(_walk_matrix(y.shape[-1])).T
        return jnp.concatenate([jnp.log(x[..., :2]), x[..., 2:]], -1)

    def log_abs_det_jacobian(self, x: Given, y: Given, intermediates: Any = None) -> Array:
        return x[..., 0] + x[..., 1] + np.linalg.slogdet(_walk_matrix(x.shape[-1]))[1]


@transforms.biject_to.register(_IntegrableTails)
def _onto_integrable_tails(constraint: _IntegrableTails) -> transforms.Transform:
    return _WalkTransform()
