"""Kernels on longitude and latitude, and on some of the coordinates."""

import abc
import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspec.arrays.types import Given, Points, Vector
from jaxspec.kernels.base import Kernel, check_factors
from jaxspec.space.sphere import check_degrees, to_space


class _Mapped(Kernel):
    """`kernel` on a function of the locations."""

    kernel: Kernel

    def __check_init__(self) -> None:
        check_factors(self.kernel)

    @abc.abstractmethod
    def _map(self, x: Given) -> Any: ...

    def embed(self, x: Points) -> Any:
        return self.kernel.embed(jnp.asarray(self._map(x)))

    def between(self, first: Any, second: Any) -> Array:
        return self.kernel.between(first, second)

    def evaluate(self, x1: Points, x2: Points) -> Array:
        return self.between(self.embed(x1), self.embed(x2))


class Chordal(_Mapped):
    """`kernel` on (longitude, latitude) in degrees, by the straight distance in km.

    Any kernel that is valid in three dimensions is then valid on the whole sphere, which is not
    so with the great-circle distance. See `chordal_coordinates`.

    >>> from jaxspec import Exponential
    >>> Chordal(Exponential(111.2))([[359.5, 0.0]], [[0.5, 0.0]]).round(3).tolist()
    [[0.368]]
    """

    takes_degrees: ClassVar[bool] = True

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel.kernel if isinstance(kernel, Chordal) else kernel

    @property
    def max_dim(self) -> float:
        return 2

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


class Scaled(_Mapped):
    """`kernel` on columns that are each multiplied by their own relevance."""

    relevance: Vector

    def check_locations(self, x: Points) -> None:
        self.kernel.check_locations(x)

    def _map(self, x: Given) -> Any:
        return x * self.relevance


class OnColumns(_Mapped):
    """`kernel` on the chosen `columns`, as `kernel.on` gives it. Products of these are separable.

    >>> from jaxspec import Exponential
    >>> in_space, in_time = OnColumns(Exponential(5.0), [0, 1]), OnColumns(Exponential(2.0), [2])
    >>> np.log((in_space * in_time)([[0, 0, 0]], [[3, 4, 4]])).round(6).tolist()
    [[-3.0]]
    """

    columns: tuple[int, ...] = eqx.field(static=True)
    # A process gives named columns their positions.
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, kernel: Kernel, columns: int | str | Sequence[int | str]) -> None:
        given = [
            each
            for part in np.atleast_1d(np.array(columns, object))
            for each in np.ravel(part).tolist()
        ]
        is_named = all(isinstance(each, str) for each in given)
        if not given or not (is_named or all(type(each) is int and each >= 0 for each in given)):
            raise ValueError(f"columns must be names, or positions from 0, but got {columns!r}.")
        if getattr(kernel, "names", ()):
            raise ValueError(f"This kernel is already on the columns {list(kernel.names)}.")  # type: ignore[attr-defined]
        self.kernel = kernel
        self.columns, self.names = ((), tuple(given)) if is_named else (tuple(given), ())

    def at(self, columns: Sequence[int]) -> "OnColumns":
        """With its columns at these positions."""
        moved = copy.copy(self)
        object.__setattr__(moved, "columns", tuple(columns))
        return moved

    @property
    def is_stationary(self) -> bool:
        return self.kernel.is_stationary

    def check_locations(self, x: Points) -> None:
        if not self.columns:
            raise ValueError("A kernel on named columns needs GaussianProcess, and a table.")
        if max(self.columns) >= x.shape[-1]:
            raise ValueError(
                f"This kernel uses column {max(self.columns)}, counting from 0, but the locations "
                f"have {x.shape[-1]} dimension(s)."
            )
        self.kernel.check_locations(self._map(x))

    def evaluate(self, x1: Points, x2: Points) -> Array:
        return self.kernel.evaluate(self._map(x1), self._map(x2))

    def _map(self, x: Given) -> Any:
        return x[..., np.array(self.columns)]


class Near(OnColumns):
    """A kernel that a solver's neighbours are to carry whole, whatever its parts."""

    @classmethod
    def of(cls, kernel: Kernel, dim: int) -> "Near":
        """On the first `dim` columns."""
        return cls(kernel, range(dim))  # type: ignore[call-arg, arg-type]
