"""The kernel interface, and what its operators make: sums, products and kernels on columns."""

import abc
import inspect
import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspec.arrays.checks import array_module, as_floats, check_positive, require_float64
from jaxspec.arrays.types import Floats, Given, Points, Scalar
from jaxspec.data.frames import as_frame, as_locations_table
from jaxspec.kernels.batch import for_each
from jaxspec.kernels.domains import VARIANCE, Domain
from jaxspec.kernels.tables import (
    Selection,
    as_matrix,
    innermost,
    names_columns,
    placed,
    rows_like,
    summands,
)
from jaxspec.space.locations import as_locations, root, squared_distance


class Kernel(eqx.Module):
    """A covariance function. Subclasses define `evaluate`, and `max_dim` if it is finite.

    Kernels add and multiply, with each other and with non-negative numbers. A field that is
    annotated with a `Domain` is a parameter: it is checked, and fits estimate it.
    Parameters with axes, as under a `plate`, make a batch of kernels for `GaussianProcess`.

    Calling one on locations `(n, d)`, or on those and `(m, d)`, gives the covariance matrix:

    >>> from jaxspec import Exponential
    >>> (2.0 * Exponential(1.0) + 0.5)([0.0, 1.0]).round(2).tolist()
    [[2.5, 1.24], [1.24, 2.5]]
    """

    # Most kernels take distances in their columns. Labels reach one as their `label_numbers`.
    takes_labels: ClassVar[bool] = False
    takes_slopes: ClassVar[bool] = False
    reads_columns: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for name, domain in self.domains().items():
            domain.check(name, getattr(self, name))

    @classmethod
    def domains(cls) -> dict[str, Domain]:
        """The interval and unit of each of this class's own parameters."""
        return {
            name: note
            for base in reversed(cls.__mro__)
            for name, annotation in inspect.get_annotations(base).items()
            for note in getattr(annotation, "__metadata__", ())
            if isinstance(note, Domain)
        }

    @abc.abstractmethod
    def evaluate(self, x1: Points, x2: Points) -> Array:
        """The covariance between matching points of two arrays that broadcast, `(..., d)`."""

    def diagonal(self, x: Points) -> Array:
        """The variance at each point. A tabulated kernel then has no table to compile."""
        return self.evaluate(x, x)

    def embed(self, x: Points) -> Any:
        """What `between` needs to know of each location, as arrays with the leading axes of x.

        Solvers call it once a location, so a kernel whose work is mostly there overrides both.
        """
        return x

    def between(self, first: Any, second: Any) -> Array:
        """`evaluate`, on locations that are already embedded."""
        return self.evaluate(first, second)

    @property
    def reach(self) -> Any:
        """A distance from which the covariance is zero."""
        return math.inf

    @property
    def max_dim(self) -> float:
        """The largest number of dimensions in which this is a valid covariance."""
        return math.inf

    @property
    def drift_degree(self) -> int:
        """For an intrinsic model, the degree of the polynomial mean that must be filtered out.

        It is −1 for a proper covariance, which needs none.
        """
        return -1

    @property
    def is_stationary(self) -> bool:
        """Whether it is known to depend on x1 − x2 alone."""
        return False

    def check_locations(self, x: Points) -> None:
        """Refuse locations, of shape `(n, d)`, on which this is not a valid covariance."""
        if x.shape[-1] > self.max_dim:
            raise ValueError(
                f"This {type(self).__name__} is a valid covariance in at most {self.max_dim} "
                f"dimension(s), but the locations have {x.shape[-1]}. Use a kernel that is valid "
                f"there, such as SpectralKernel with dim={x.shape[-1]}."
            )

    def on(self, *columns: str | int) -> "Kernel":
        """This kernel on the named columns of a table, or on those positions of a matrix."""
        return OnColumns(self, columns)

    def __call__(self, x1: Any, x2: Any = None) -> Array:
        """The matrix between locations of shape `(n, d)` or `(n,)`; `x2` defaults to `x1`."""
        require_float64("A kernel matrix")
        if names_columns(self):
            self, x1 = placed(self), as_matrix(self, table := as_frame(x1))
        else:
            x1 = as_locations(table := as_locations_table(x1), "x1")
        x2 = x1 if x2 is None else rows_like(self, table, x1, x2, "x2")[1]
        self.check_locations(x1)
        return for_each(
            self, lambda one: one.evaluate(jnp.asarray(x1)[:, None], jnp.asarray(x2)[None])
        )

    def covariance(self, h: Given) -> Array:
        """C(h) at distances of any shape, for isotropic kernels."""
        raise TypeError(
            f"{type(self).__name__} is not a function of distance alone: call it on locations."
        )

    def semivariance(self, h: Given) -> Array:
        """γ(h) = C(0) − C(h), for isotropic kernels."""
        return self.covariance(jnp.zeros([1] * np.ndim(h))) - self.covariance(h)

    def power(self, omega: Floats, dim: int) -> Array:
        """The variance per unit of log ω, in `dim` dimensions, for kernels that know it."""
        raise NotImplementedError(f"The spectrum of {type(self).__name__} is not available.")

    def __add__(self, other: Any) -> "Kernel":
        return Sum(self, as_kernel(other))

    def __mul__(self, other: Any) -> "Kernel":
        return Product(self, as_kernel(other))

    __radd__ = __add__
    __rmul__ = __mul__
    # This makes NumPy scalars defer to the reflected operators above.
    __array_ufunc__ = None


class IsotropicKernel(Kernel):
    """C(h) = variance × correlation(h) at Euclidean distance h. Subclasses define `correlation`.

    h is in the units of the coordinates, and `variance` in those of the field, squared.

    >>> from jaxspec import Exponential
    >>> Exponential(length_scale=2.0, variance=3.0).covariance([0.0, 2.0]).round(2).tolist()
    [3.0, 1.1]
    """

    is_stationary = True

    if TYPE_CHECKING:  # mypy would take an abstract variable for every subclass's first field.

        @property
        def variance(self) -> Any: ...

    else:
        variance: eqx.AbstractVar[Any]

    @classmethod
    def domains(cls) -> dict[str, Domain]:
        return super().domains() | {"variance": VARIANCE}

    @abc.abstractmethod
    def correlation(self, h: Floats) -> Array:
        """The correlation at non-negative distances of any shape."""

    def covariance(self, h: Given) -> Array:
        h = as_floats("h", h)
        check_positive("The distance h", h, allow_zero=True)
        return for_each(self, lambda one: one.variance * one.correlation(jnp.asarray(h)))

    def evaluate(self, x1: Points, x2: Points) -> Array:
        squared = squared_distance(x1, x2)
        # Adding zero converts any NumPy arrays that vmap wraps, which custom_jvp refuses.
        used = jax.tree.map(lambda v: v + 0 if _is_traced_number(v) else v, self)
        return self.variance * (self.correlation(root(squared)) + _curvature_at_zero(used, squared))

    def _slope_variance(self) -> Scalar:
        """−correlation″(0), or zero if the field has no slope."""
        slope = lambda h: jax.jvp(self.correlation, (h,), (1.0,))[1]  # noqa: E731
        first, second = jax.jvp(slope, (0.0,), (1.0,))
        return jnp.where(jnp.isfinite(second) & (first**2 < -1e-12 * second), -second, 0.0)


def _is_traced_number(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.number)


@eqx.filter_custom_jvp
def _curvature_at_zero(kernel: IsotropicKernel, squared: Floats) -> Array:
    """Zero, with the curvature that the square root hides where two points coincide."""
    # Under shard_map it must vary over the devices as its tangent does, which is with the kernel.
    parameters = filter(_is_traced_number, jax.tree.leaves(kernel))
    return sum((jnp.zeros_like(v).sum() for v in parameters), jnp.zeros_like(squared))


@_curvature_at_zero.def_jvp
def _curvature_at_zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (kernel, squared), change = primals, tangents[1]
    zero = _curvature_at_zero(kernel, squared)
    if change is None:
        return zero, jnp.zeros_like(zero)
    return zero, jnp.where(squared == 0, -kernel._slope_variance() / 2 * change, 0.0)


class Constant(IsotropicKernel):
    """The same covariance at every distance: what a number means in a sum or product."""

    reads_columns: ClassVar[bool] = False
    variance: Scalar

    def correlation(self, h: Floats) -> Array:
        return jnp.ones_like(h)

    def on(self, *columns: str | int) -> Kernel:
        return self


class Nugget(IsotropicKernel):
    """C(h) = variance at h = 0, and zero elsewhere.

    Unlike noise, it is shared by all values at one site. In a `Coregional`, it is a nugget matrix.
    On a column of labels, it is a group effect.

    >>> Nugget(2.0).covariance([0.0, 0.1]).tolist()
    [2.0, 0.0]
    """

    takes_labels: ClassVar[bool] = True
    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        return jnp.where(h == 0, 1.0, 0.0)


class Combination(Kernel):
    """Independent fields, its `parts`, that are added or multiplied."""

    _combine: ClassVar[Any] = operator.mul

    @property
    @abc.abstractmethod
    def parts(self) -> tuple[Kernel, ...]: ...

    def _each(self, x: Points) -> Iterable[tuple[Kernel, Points]]:
        """Each part, and what it sees of the locations."""
        return [(part, x) for part in self.parts]

    @property
    def max_dim(self) -> float:
        return min(part.max_dim for part in self.parts)

    @property
    def drift_degree(self) -> int:
        return max(part.drift_degree for part in self.parts)

    @property
    def is_stationary(self) -> bool:
        return all(part.is_stationary for part in self.parts)

    def check_locations(self, x: Points) -> None:
        for part, own in self._each(x):
            part.check_locations(own)

    def evaluate(self, x1: Points, x2: Points) -> Array:
        pairs = zip(self._each(x1), self._each(x2), strict=True)
        return reduce(self._combine, (part.evaluate(a, b) for (part, a), (_, b) in pairs))

    def diagonal(self, x: Points) -> Array:
        return reduce(self._combine, (part.diagonal(own) for part, own in self._each(x)))

    def embed(self, x: Points) -> Any:
        return tuple(part.embed(own) for part, own in self._each(x))

    def between(self, first: Any, second: Any) -> Array:
        pairs = zip(self.parts, first, second, strict=True)
        return reduce(self._combine, (part.between(*pair) for part, *pair in pairs))


class _Pair(Combination):
    left: Kernel
    right: Kernel

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return self.left, self.right

    def on(self, *columns: str | int) -> Kernel:
        return type(self)(self.left.on(*columns), self.right.on(*columns))

    def covariance(self, h: Given) -> Array:
        return for_each(self, lambda one: one._combine(*(v.covariance(h) for v in one.parts)))


class Sum(_Pair):
    """The covariance of the sum of two independent fields."""

    _combine: ClassVar[Any] = operator.add

    @property
    def reach(self) -> Any:
        return array_module(self).maximum(self.left.reach, self.right.reach)


class Product(_Pair):
    """The covariance of the product of two independent fields."""

    def __check_init__(self) -> None:
        if not isinstance(self.left, Constant) and not isinstance(self.right, Constant):
            check_factors(self.left, self.right)

    @property
    def reach(self) -> Any:
        return array_module(self).minimum(self.left.reach, self.right.reach)


class Mapped(Kernel):
    """`kernel` on a function of the locations."""

    kernel: Kernel

    def __check_init__(self) -> None:
        check_factors(self.kernel)

    @abc.abstractmethod
    def _map(self, x: Given) -> Any: ...

    def diagonal(self, x: Points) -> Array:
        return self.kernel.diagonal(jnp.asarray(self._map(x)))

    def embed(self, x: Points) -> Any:
        return self.kernel.embed(jnp.asarray(self._map(x)))

    def between(self, first: Any, second: Any) -> Array:
        return self.kernel.between(first, second)

    def evaluate(self, x1: Points, x2: Points) -> Array:
        return self.between(self.embed(x1), self.embed(x2))


class OnColumns(Mapped, Selection):
    """`kernel` on the chosen `columns`, as `kernel.on` gives it. Products of these are separable.

    >>> from jaxspec import Exponential
    >>> in_space, in_time = OnColumns(Exponential(5.0), [0, 1]), OnColumns(Exponential(2.0), [2])
    >>> np.log((in_space * in_time)([[0, 0, 0]], [[3, 4, 4]])).round(6).tolist()
    [[-3.0]]
    """

    def __init__(self, kernel: Kernel, columns: int | str | Sequence[int | str]) -> None:
        self._select(columns)
        if names := getattr(kernel, "names", ()):
            raise ValueError(f"This kernel is already on the columns {list(names)}.")
        self.kernel = kernel

    @property
    def is_stationary(self) -> bool:
        return self.kernel.is_stationary

    def check_locations(self, x: Points) -> None:
        if not self.columns:
            raise ValueError("A kernel on named columns needs a table that has them.")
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


innermost.register(OnColumns, lambda factor: innermost(factor.kernel))


@summands.register
def _summands_of_sum(kernel: Sum, name: str = "") -> list[tuple[str, list[Kernel]]]:
    return summands(kernel.left, name) + summands(kernel.right, name)


@summands.register
def _summands_of_product(kernel: Product, name: str = "") -> list[tuple[str, list[Kernel]]]:
    left, right = summands(kernel.left, name), summands(kernel.right, name)
    return [(a or b, first + second) for a, first in left for b, second in right]


def check_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            "kernel must be a jaxspec kernel, such as Exponential(length_scale=1.0), "
            f"but got {kernel!r}."
        )


def check_factors(*factors: Kernel) -> None:
    for factor in factors:
        check_kernel(factor)
        if factor.drift_degree >= 0:
            raise ValueError(
                f"This {type(factor).__name__} is an intrinsic model, and its product with another "
                "kernel is not a valid model. Add the two, or use a kernel with a sill."
            )


def as_kernel(operand: Any) -> Kernel:
    if isinstance(operand, Kernel):
        return operand
    if not isinstance(operand, int | float | np.number | np.ndarray | Array):
        raise TypeError(
            f"A kernel combines with kernels and numbers, not {type(operand).__name__}."
        )
    return Constant(operand)
