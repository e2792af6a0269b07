"""What a kernel's field may hold. A field declares this in its annotation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from jaxspec.arrays.checks import is_concrete
from jaxspec.arrays.types import Given


@dataclass(frozen=True)
class Domain:
    """The interval that a parameter lies in, and its unit.

    Attributes:
        lower: A number, or a rising function of the number of dimensions.
        upper: A number.
        closed: Whether each end is itself allowed.
        unit: What the parameter scales with, if anything. Angles are in radians.
        scalar: Whether one kernel has one number for it, so that any axes are a batch of kernels.
    """

    lower: float | Callable[[int], float] = 0.0
    upper: float = math.inf
    closed: tuple[bool, bool] = (False, False)
    unit: Literal["distance", "variance", "angle"] | None = None
    scalar: bool = True

    def bounds(self, dim: int) -> tuple[float, float]:
        """The ends of the interval on which the kernel is valid in `dim` dimensions."""
        return self.lower(dim) if callable(self.lower) else self.lower, self.upper

    def check(self, name: str, value: Given) -> None:
        """Refuse a value that is valid in no dimension. Traced values pass."""
        if not is_concrete(value):
            return
        value, (lower, upper) = np.asarray(value, dtype=float), self.bounds(1)
        above = value >= lower if self.closed[0] else value > lower
        below = value <= upper if self.closed[1] else value < upper
        if not np.all(above & below):
            raise ValueError(
                f"{name} must be {self._describe()}, but got {value[~(above & below)].flat[0]}."
            )

    def _describe(self) -> str:
        lower, upper = self.bounds(1)
        if lower == -math.inf and upper == math.inf:
            return "finite"
        if lower == 0:
            above = "zero or positive" if self.closed[0] else "positive"
        else:
            above = f"{'at least' if self.closed[0] else 'above'} {lower:g}"
        if upper == math.inf:
            return f"finite and {above}"
        return f"{above} and {'at most' if self.closed[1] else 'below'} {upper:g}"


VARIANCE = Domain(closed=(True, False), unit="variance")

Distance = Annotated[Any, Domain(unit="distance")]
Positive = Annotated[Any, Domain()]
