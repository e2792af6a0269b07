"""A process as a transform of white noise, which is what NumPyro's reparameterisers need."""

from typing import Any

import jax
import jax.numpy as jnp
from numpyro.distributions import constraints, transforms

from jaxspec.arrays.types import Floats, Values
from jaxspec.process.field import Field
from jaxspec.process.plates import check_plates


class Colouring(transforms.Transform):
    """From white noise z to mean + Lz.

    A `TransformedDistribution` around a process takes this apart from the process, and never calls
    the process's `log_prob`. So what that would refuse is refused here, knowing the sizes of the
    `plates` that it was taken in.
    """

    domain = constraints.real_vector
    codomain = constraints.real_vector

    def __init__(
        self, field: Field, mean: Floats, is_masked: bool, plates: tuple[int, ...] = ()
    ) -> None:
        self.field, self.mean, self.is_masked, self.plates = field, mean, is_masked, plates

    def __call__(self, x: Any) -> Values:
        return self.mean + self.field.each(
            lambda one, white: one.unmasked().factor().colour(white), x
        )

    def _inverse(self, y: Any) -> Values:
        return self.field.each(
            lambda one, r: one.unmasked().factor().whiten(r), jnp.asarray(y - self.mean)
        )

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Floats:
        if self.is_masked:
            raise ValueError(
                "A TransformedDistribution would count values that are not observed. Use "
                "ObservedProcess(process, observations.Log()), or transform the data yourself."
            )
        if (n := jnp.shape(y)[-1]) in self.plates:
            check_plates((n,), (n,) * (n in jnp.shape(x)[:-1]), n)
        half = lambda one, r: jnp.full(r.shape[:-1], one.unmasked().factor().log_det() / 2)  # noqa: E731
        return self.field.each(half, jnp.asarray(y))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jax.lax.broadcast_shapes(shape, jnp.shape(self.mean))

    inverse_shape = forward_shape

    def tree_flatten(self) -> Any:
        static = {"is_masked": self.is_masked, "plates": self.plates}
        return (self.field, self.mean), (("field", "mean"), static)
