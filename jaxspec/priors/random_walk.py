"""Ensley's second-order random walk on the spline coefficients."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxspec.arrays.checks import check_positive
from jaxspec.arrays.types import Given
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.spectrum.constraints import bridge_matrix, integrable_tails, parabola_matrix


def _wedge_angle(num_knots: int) -> float:
    """The walk is integrable on a wedge of this angle, in the plane of two standard normals.

    They are the first difference over τ, and the change in differences over τ√(K − 2).
    """
    return math.atan(math.sqrt(num_knots - 2))


class EndDifferences(Distribution):
    """The first rise β₂ − β₁ and the last fall β_{K−1} − β_K of the walk, given both positive."""

    arg_constraints = {"tau": constraints.positive}
    support = constraints.independent(constraints.positive, 1)
    reparametrized_params = ["tau"]
    pytree_aux_fields = ("num_knots",)

    def __init__(self, num_knots: int, tau: ArrayLike) -> None:
        self.num_knots, self.tau = num_knots, tau
        super().__init__(jnp.shape(tau), (2,))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        angle_key, radius_key = jax.random.split(key)
        shape = sample_shape + self.batch_shape
        angle = _wedge_angle(self.num_knots) * jax.random.uniform(angle_key, shape)
        radius = jax.random.rayleigh(radius_key, 1.0, shape) * self.tau
        rise = radius * jnp.sin(angle)
        return jnp.stack([rise, math.sqrt(self.num_knots - 2) * radius * jnp.cos(angle) - rise], -1)

    @property
    def mean(self) -> Array:
        angle = _wedge_angle(self.num_knots)
        end = math.sqrt(math.pi / 2) * (1 - math.cos(angle)) / angle
        across = math.sqrt(math.pi / 2 * (self.num_knots - 2)) * math.sin(angle) / angle
        return jnp.expand_dims(self.tau, -1) * np.array([end, across - end])

    def log_prob(self, value: Given) -> Array:
        rise, fall = value[..., 0], value[..., 1]
        return (
            norm.logpdf(rise, scale=self.tau)
            + norm.logpdf(rise + fall, scale=self.tau * math.sqrt(self.num_knots - 2))
            - math.log(_wedge_angle(self.num_knots) / (2 * math.pi))
        )


def walk_given_ends(num_knots: int, ends: ArrayLike) -> tuple[Array, np.ndarray]:
    """The centre c and matrix A for which β = c + τAz, with z standard normal."""
    factor = np.column_stack([np.ones(num_knots), bridge_matrix(num_knots)])
    return jnp.asarray(ends) @ parabola_matrix(num_knots).T, factor


class RandomWalkPrior(Distribution):
    """β₁ ~ N(0, τ²), β₂ ~ N(β₁, τ²), βₖ ~ N(2βₖ₋₁ − βₖ₋₂, τ²), given integrable tails.

    The condition, β₂ > β₁ and β_K < β_{K−1}, has probability arctan(√(K − 2))/2π whatever τ is,
    and the density is divided by it. The event shape is `(basis.num_knots,)`.
    `sample_spectrum` declares the same prior in a form that mixes faster.

    >>> prior = RandomWalkPrior(SplineBasis(0.0, 4.0, 12), tau=0.3)
    >>> beta = prior.sample(jax.random.key(0))
    >>> bool(beta[1] > beta[0]) and bool(beta[-1] < beta[-2])
    True
    """

    arg_constraints = {"tau": constraints.positive}
    support = integrable_tails
    reparametrized_params = ["tau"]
    pytree_data_fields = ("basis", "tau")

    def __init__(
        self, basis: SplineBasis, tau: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        check_positive("tau", tau)
        self.basis, self.tau = basis, tau
        super().__init__(jnp.shape(tau), (basis.num_knots,), validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        ends_key, walk_key = jax.random.split(key)
        ends = EndDifferences(self.basis.num_knots, self.tau).sample(ends_key, sample_shape)
        centre, factor = walk_given_ends(self.basis.num_knots, ends)
        z = jax.random.normal(walk_key, sample_shape + self.batch_shape + factor.shape[1:])
        return centre + jnp.expand_dims(self.tau, -1) * (z @ factor.T)

    @validate_sample
    def log_prob(self, value: Given) -> Array:
        value = jnp.asarray(value)
        differences = jnp.diff(value)
        steps = jnp.concatenate([value[..., :1], differences[..., :1], jnp.diff(differences)], -1)
        walk = norm.logpdf(steps, scale=jnp.expand_dims(self.tau, -1)).sum(-1)
        log_mass = math.log(_wedge_angle(self.basis.num_knots) / (2 * math.pi))
        return jnp.where(integrable_tails(value), walk - log_mass, -jnp.inf)
