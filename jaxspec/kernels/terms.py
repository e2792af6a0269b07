"""Sums whose parts have names, and the linear kernel that makes slopes of them."""

from collections.abc import Collection, Sequence
from functools import reduce
from operator import add, mul
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxspec.arrays.types import Points
from jaxspec.kernels.base import Combination, Constant, Kernel, as_kernel, check_factors
from jaxspec.kernels.domains import VARIANCE
from jaxspec.kernels.tables import summands


class Linear(Kernel):
    """C(x, x′) = variance × x·x′: a slope on each column, each with a normal prior.

    Times a field, it is a coefficient that varies over space; times a `Nugget` on labels, a slope
    for each group. Centre the columns first.

    >>> Linear(2.0)([1.0, 3.0]).tolist()
    [[2.0, 6.0], [6.0, 18.0]]
    """

    takes_slopes: ClassVar[bool] = True
    variance: Annotated[Any, VARIANCE] = 1.0

    def evaluate(self, x1: Points, x2: Points) -> Array:
        return self.variance * jnp.sum(x1 * x2, -1)


class Terms(Combination):
    """The sum of independent, named terms. `predict(…, term=name)` gives each one back.

    >>> from jaxspec import Exponential, Nugget
    >>> kernel = Terms(field=Exponential(1.0).on("x"), vessel=Nugget(0.5).on("vessel"))
    >>> kernel({"x": [0.0, 50.0, 100.0], "vessel": ["Ann", "Bo", "Ann"]})[0].round(3).tolist()
    [1.5, 0.0, 0.5]
    """

    _combine: ClassVar[Any] = add
    # These are not a dict, because JAX would sort its keys.
    kernels: tuple[Kernel, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, /, **kernels: Any) -> None:
        if not kernels:
            raise ValueError("Terms needs at least one kernel, as in Terms(field=kernel).")
        self.kernels, self.names = tuple(map(as_kernel, kernels.values())), tuple(kernels)
        check_factors(*self.kernels)

    def __getitem__(self, name: str) -> Kernel:
        return self.kernels[self.names.index(chosen(self, name)[0])]

    def on(self, *columns: str | int) -> Kernel:
        return Terms(**{name: self[name].on(*columns) for name in self.names})

    def __add__(self, other: Any) -> Kernel:
        if isinstance(other, Terms) and not set(self.names) & set(other.names):
            return Terms(**{name: each[name] for each in (self, other) for name in each.names})
        return super().__add__(other)

    @property
    def parts(self) -> tuple[Kernel, ...]:
        return self.kernels

    @property
    def reach(self) -> Any:
        return reduce(add, self.kernels).reach

    def check_locations(self, x: Points) -> None:
        for name, kernel in zip(self.names, self.kernels, strict=True):
            try:
                kernel.check_locations(x)
            except ValueError as error:
                raise ValueError(f"The term {name!r}: {error}") from None


class UnnamedTermsError(ValueError):
    """A term was asked of a kernel that is not `Terms`."""


def chosen(kernel: Kernel, term: str | Sequence[str]) -> tuple[str, ...]:
    """The names that `term` gives, if the kernel has them."""
    names = (term,) if isinstance(term, str) else tuple(dict.fromkeys(term))
    if not isinstance(kernel, Terms):
        raise UnnamedTermsError(
            "Choosing terms needs a process whose kernel is Terms(name=kernel, ...)."
        )
    if not names or set(names) - set(kernel.names):
        raise ValueError(f"There is no term {term!r}. The terms are {list(kernel.names)}.")
    return names


def only(kernel: Kernel, names: Collection[str] | None) -> Kernel:
    """With every other term zero, and its structure as it was. None keeps them all."""
    if names is None or not isinstance(kernel, Terms):
        return kernel
    return Terms(**{k: kernel[k] * float(k in names) for k in kernel.names})


def alone(kernel: Kernel, names: Collection[str] | None) -> Kernel:
    """As `only`, but the other terms read no columns."""
    if names is None or not isinstance(kernel, Terms):
        return kernel
    return Terms(**{k: kernel[k] if k in names else 0.0 for k in kernel.names})


def without_linear_terms(kernel: Kernel) -> Kernel:
    """The sum of the products that hold more than slopes and constants."""

    def is_linear(factor: Kernel) -> bool:
        inner = getattr(factor, "kernel", None)
        return isinstance(factor, Linear | Constant) if inner is None else is_linear(inner)

    kept = [factors for _, factors in summands(kernel) if not all(map(is_linear, factors))]
    return reduce(add, (reduce(mul, factors) for factors in kept)) if kept else 0.0 * kernel


@summands.register
def _summands_of_terms(kernel: Terms, name: str = "") -> list[tuple[str, list[Kernel]]]:
    return [each for own in kernel.names for each in summands(kernel[own], name or own)]
