"""Kernels on changed coordinates: on the sphere, scaled, stretched, or taken axis by axis."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspec.arrays.checks import array_module, as_floats
from jaxspec.arrays.types import Floats, Given, Locations, Matrix, Points, Vector
from jaxspec.kernels.base import (
    Combination,
    Kernel,
    Mapped,
    OnColumns,
    as_kernel,
    check_factors,
    check_kernel,
)
from jaxspec.kernels.domains import Domain
from jaxspec.kernels.tables import innermost
from jaxspec.space.locations import deformed
from jaxspec.space.sphere import check_degrees, to_space

# Each angle turns the first of these axes towards the second.
_PLANES = ((0, 1), (2, 0), (1, 2))


class Chordal(Mapped):
    """`kernel` on (longitude, latitude) in degrees, by the straight distance in km.

    Any kernel that is valid in three dimensions is then valid on the whole sphere, which is not
    so with the great-circle distance. See `chordal_coordinates`.

    Longitudes may start at −180 or 0, and may cross the date line.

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


class Deformed(Kernel):
    """`kernel` on locations multiplied by `matrix`, which makes the field isotropic."""

    kernel: Kernel

    if TYPE_CHECKING:  # mypy would take an abstract variable for a field.

        @property
        def matrix(self) -> Matrix: ...

    else:
        matrix: eqx.AbstractVar[Matrix]

    @property
    def drift_degree(self) -> int:
        return self.kernel.drift_degree

    @property
    def is_stationary(self) -> bool:
        return self.kernel.is_stationary

    def check_locations(self, x: Locations) -> None:
        self.kernel.check_locations(x)

    def evaluate(self, x1: Points, x2: Points) -> Floats:
        if self.is_stationary:
            # Rounding can part two copies of a deformed point, which a rough kernel would notice.
            return self.kernel.evaluate(deformed(x1 - x2, self.matrix), jnp.zeros(x1.shape[-1]))
        return self.kernel.evaluate(deformed(x1, self.matrix), deformed(x2, self.matrix))

    def diagonal(self, x: Points) -> Array:
        return self.kernel.diagonal(deformed(x, self.matrix))


class Stretched(Deformed):
    """Anisotropy by a matrix of determinant 1, so `kernel` has the geometric mean of the ranges."""

    matrix: Matrix

    def covariance(self, h: Given) -> Floats:
        return self.kernel.covariance(h)

    def power(self, omega: Floats, dim: int) -> Floats:
        return self.kernel.power(omega, dim)


class Anisotropic(Deformed):
    """Geometric anisotropy: `kernel` on coordinates that are rotated, then stretched.

    Distances along the main axis are unchanged, and those across it are divided by `ratio`, so
    `ratio` is the range across the axis over the range along it.

    Args:
        kernel: Any kernel that is valid in the dimension.
        angle: In the plane, radians anticlockwise from the first coordinate axis to the main
            axis. In space, three right-handed turns: about the third coordinate axis, then the
            second, then the first. These are GSTools' `angles`.
        ratio: One number in the plane, and two in space.

    >>> from jaxspec import Exponential
    >>> kernel = Anisotropic(Exponential(1.0), angle=np.pi / 2, ratio=0.5)
    >>> np.log(kernel([[0.0, 0.0]], [[0.0, 1.0], [1.0, 0.0]])).round(6).tolist()
    [[-1.0, -2.0]]
    """

    angle: Annotated[Any, Domain(lower=-np.inf, unit="angle", scalar=False)]
    ratio: Annotated[Any, Domain(scalar=False)]

    def __init__(self, kernel: Kernel, angle: Given, ratio: Given) -> None:
        check_kernel(kernel)
        self.kernel = kernel
        self.angle, self.ratio = as_floats("angle", angle), as_floats("ratio", ratio)
        if (self.angle.shape, self.ratio.shape) not in (((), ()), ((3,), (2,))):
            raise ValueError(
                "Give one angle and one ratio in the plane, or three angles and two ratios in "
                f"space, but they have shapes {self.angle.shape} and {self.ratio.shape}."
            )

    @property
    def max_dim(self) -> float:
        return min(self.kernel.max_dim, np.size(self.ratio) + 1)

    @property
    def reach(self) -> Any:
        return self.kernel.reach * array_module(self).maximum(self.ratio.max(), 1.0)

    def check_locations(self, x: Points) -> None:
        check_exact_dim(
            self, np.size(self.ratio) + 1, x, "The plane takes one ratio, and space two."
        )
        self.kernel.check_locations(x)

    @property
    def matrix(self) -> Matrix:
        axes = list(jnp.eye(np.size(self.ratio) + 1))
        for angle, (i, j) in reversed(list(zip(jnp.ravel(self.angle), _PLANES, strict=False))):
            cos, sin = jnp.cos(angle), jnp.sin(angle)
            axes[i], axes[j] = cos * axes[i] + sin * axes[j], cos * axes[j] - sin * axes[i]
        across = [axis / ratio for axis, ratio in zip(axes[1:], jnp.ravel(self.ratio), strict=True)]
        return jnp.stack([axes[0], *across], axis=-1)


class Separable(Combination):
    """C(x, x′) = ∏ₖ kernels[k](xₖ, x′ₖ): a kernel on a line for each coordinate axis.

    Each has its own length scale, and their variances multiply.

    >>> from jaxspec import Exponential
    >>> kernel = Separable([Exponential(1.0), Exponential(0.5)])
    >>> np.log(kernel([[0.0, 0.0]], [[1.0, 1.0]])).round(6).tolist()
    [[-3.0]]
    """

    kernels: tuple[Kernel, ...]

    def __init__(self, kernels: Sequence[Kernel]) -> None:
        if not isinstance(kernels, Sequence) or not kernels:
            raise TypeError("kernels must be a list, with one kernel for each coordinate axis.")
        check_factors(*kernels)
        self.kernels = tuple(kernels)

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return self.kernels

    def _each(self, x: Points) -> Iterable[tuple[Kernel, Points]]:
        return [(kernel, x[..., axis, None]) for axis, kernel in enumerate(self.kernels)]

    @property
    def max_dim(self) -> float:
        return len(self.kernels)

    @property
    def reach(self) -> Any:
        return sum(kernel.reach**2 for kernel in self.kernels) ** 0.5

    def check_locations(self, x: Points) -> None:
        check_exact_dim(self, len(self.kernels), x, "Give one kernel for each coordinate axis.")
        super().check_locations(x)


def check_exact_dim(kernel: Kernel, dim: float, x: Points, remedy: str) -> None:
    if x.shape[-1] != dim:
        raise ValueError(
            f"This {type(kernel).__name__} is a covariance in {dim} dimension(s), but the "
            f"locations have {x.shape[-1]}. {remedy}"
        )


class SpaceTime(Combination):
    """C = space(x, x′) × time(t, t′), on locations whose last column is t.

    Either may be a number, for a field that does not change in that way. Sums of these are not
    separable; `sample_space_time` puts a prior on one.

    >>> import numpy as np
    >>> from jaxspec import Exponential
    >>> kernel = SpaceTime(Exponential(5.0), Exponential(2.0))
    >>> np.log(kernel([[0, 0, 0]], [[3, 4, 4]])).round(6).tolist()
    [[-3.0]]
    """

    space: Kernel
    time: Kernel

    def __init__(self, space: Kernel | float, time: Kernel | float) -> None:
        self.space, self.time = as_kernel(space), as_kernel(time)
        check_factors(self.space, self.time)

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return self.space, self.time

    def _each(self, x: Points) -> Iterable[tuple[Kernel, Points]]:
        return (self.space, x[..., :-1]), (self.time, x[..., -1:])

    @property
    def max_dim(self) -> float:
        return self.space.max_dim + 1

    def check_locations(self, x: Points) -> None:
        if x.shape[-1] < 2:
            raise ValueError("SpaceTime needs at least one dimension of space, and then the time.")
        super().check_locations(x)
