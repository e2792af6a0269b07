"""Priors that declare what their sites stand for, so that a sampler need not guess."""

import copy
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from jaxspec.arrays.types import AnyArray, Floats, Given, Matrix

# A site that has this key in its `infer` acts on the data only through some coefficients.
HYPERPARAMETER = "jaxspec_hyperparameter"


class Standard(dist.Distribution):
    """A vector of standard normals. A subclass carries what they stand for."""

    support = dist.constraints.real_vector

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape())

    def expand(self, batch_shape: Sequence[int]) -> dist.Distribution:
        expanded = copy.copy(self)
        expanded._batch_shape = jnp.broadcast_shapes(tuple(batch_shape), self.batch_shape)
        return expanded

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jax.random.normal(key, self.shape(sample_shape))

    def log_prob(self, value: Given) -> Array:
        return dist.Normal().log_prob(value).sum(-1) + jnp.zeros(self.batch_shape)


class Innovations(Standard):
    """The u of coefficients = centre + scale × factor @ u. The next site holds the coefficients."""

    pytree_data_fields = ("centre", "scale", "factor")

    def __init__(self, centre: Floats, scale: Floats, factor: Matrix) -> None:
        self.centre, self.scale, self.factor = centre, scale, factor
        super().__init__((), factor.shape[-1:])


class Scaled(Standard):
    """The many weights of a basis for `kernel` around the locations `x`. They multiply `scales`."""

    pytree_data_fields: tuple[str, ...] = ("kernel", "x", "scales")

    def __init__(self, kernel: Any, x: Floats, scales: Floats) -> None:
        self.kernel, self.x, self.scales = kernel, x, scales
        super().__init__(scales.shape[:-1], scales.shape[-1:])


class RowEffects(Standard):
    """One for each row, and all but independent given the data too. Samplers keep no draws."""

    def __init__(self, size: int) -> None:
        super().__init__((), (size,))


def sample_hyperparameter(name: str, prior: dist.Distribution) -> Floats:
    """Declare a parameter of the distribution of some coefficients."""
    return numpyro.sample(name, prior, infer={HYPERPARAMETER: True})


def sample_coefficients(
    name: str,
    centre: Float[AnyArray, "... k"],
    scale: Floats,
    factor: Float[AnyArray, "k j"],
    has_level: bool = True,
) -> Float[AnyArray, "... k"]:
    """Declare `{name}_coefficients` = centre + scale × factor @ `{name}_innovations`.

    Those of a spectrum have no level: adding a constant to them changes nothing.
    """
    prior = Innovations(centre, scale, factor)
    if not has_level:
        prior = Innovations(centre - centre.mean(-1, keepdims=True), scale, factor - factor.mean(0))
    innovations: Floats = numpyro.sample(f"{name}_innovations", prior)
    departure = jnp.expand_dims(scale, -1) * (innovations @ factor.T)
    return numpyro.deterministic(f"{name}_coefficients", centre + departure)
