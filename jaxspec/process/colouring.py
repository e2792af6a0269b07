"""A process as a transform of white noise, which is what NumPyro's reparameterisers need."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import primitives
from numpyro.distributions import constraints, transforms

from jaxspec.arrays.types import Floats, Values
from jaxspec.process.field import Field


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


def active_plate_sizes() -> tuple[int, ...]:
    stack = getattr(primitives, "_PYRO_STACK", ())
    return tuple(handler.size for handler in stack if isinstance(handler, numpyro.plate))


def check_plates(batch_shape: tuple[int, ...], varied: tuple[int, ...], n: int) -> None:
    """`varied` is the batch shape that the values and the parameters have between them."""
    varied = (1,) * (len(batch_shape) - len(varied)) + varied
    if any(size == n > own for size, own in zip(batch_shape[::-1], varied[::-1], strict=False)):
        raise ValueError(
            "This GaussianProcess is inside a plate over its own locations, which would count "
            "the data once for each of them. It is one joint distribution: remove the plate."
        )
