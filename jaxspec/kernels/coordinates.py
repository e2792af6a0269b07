"""Kernels on a function of the coordinates: on the sphere, or on columns that are scaled."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxspec.arrays.types import Given, Points, Vector
from jaxspec.kernels.base import Kernel, Mapped, OnColumns
from jaxspec.kernels.tables import innermost
from jaxspec.space.sphere import check_degrees, to_space


class Chordal(Mapped):
    """`kernel` on (longitude, latitude) in degrees, by the straight distance in km.

    Any kernel that is valid in three dimensions is then valid on the whole sphere, which is not
    so with the great-circle distance. See `chordal_coordinates`.

    >>> from jaxspec import Exponential
    >>> Chordal(Exponential(111.2))([[359.5, 0.0]], [[0.5, 0.0]]).round(3).tolist()
    [[0.368]]
    """

    max_dim = 2
    takes_degrees: ClassVar[bool] = True

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel.kernel if isinstance(kernel, Chordal) else kernel

    def check_locations(self, x: Points) -> None:
        check_degrees(x)
        self.kernel.check_locations(self._map(x))

    def covariance(self, h: Given) -> Array:
        return self.kernel.covariance(h)

    def evaluate(self, x1: Points, x2: Points) -> Array:
        # Rounding can part two copies of a point, which a rough kernel would notice.
        first, second = (jnp.asarray(self._map(x)) for x in (x1, x2))
        if not self.kernel.is_stationary:
            return self.kernel.evaluate(first, second)
        is_same = jnp.all(jnp.equal(x1, x2), -1, keepdims=True)
        return self.kernel.evaluate(jnp.where(is_same, 0.0, first - second), jnp.zeros(3))

    def _map(self, x: Given) -> Any:
        return to_space(x)


class Scaled(Mapped):
    """`kernel` on columns that are each multiplied by their own relevance."""

    relevance: Vector

    def check_locations(self, x: Points) -> None:
        self.kernel.check_locations(x)

    def _map(self, x: Given) -> Any:
        return x * self.relevance


innermost.register(Scaled, lambda factor: innermost(factor.kernel))


class Near(OnColumns):
    """A kernel that a solver's neighbours are to carry whole, whatever its parts."""

    @classmethod
    def of(cls, kernel: Kernel, dim: int) -> "Near":
        """On the first `dim` columns."""
        return cls(kernel, range(dim))  # type: ignore[call-arg, arg-type]
