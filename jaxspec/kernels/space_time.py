"""Covariances in space and time, where the last coordinate is time."""

from typing import Any

from jaxspec.arrays.types import Floats, Points
from jaxspec.kernels.base import Kernel, as_kernel, check_factors


class SpaceTime(Kernel):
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
    def is_stationary(self) -> bool:
        return self.space.is_stationary and self.time.is_stationary

    @property
    def max_dim(self) -> float:
        return self.space.max_dim + 1

    def check_locations(self, x: Points) -> None:
        if x.shape[-1] < 2:
            raise ValueError("SpaceTime needs at least one dimension of space, and then the time.")
        self.space.check_locations(x[..., :-1])
        self.time.check_locations(x[..., -1:])

    def embed(self, x: Points) -> Any:
        return self.space.embed(x[..., :-1]), self.time.embed(x[..., -1:])

    def between(self, first: Any, second: Any) -> Floats:
        return self.space.between(first[0], second[0]) * self.time.between(first[1], second[1])

    def evaluate(self, x1: Points, x2: Points) -> Floats:
        in_space = self.space.evaluate(x1[..., :-1], x2[..., :-1])
        return in_space * self.time.evaluate(x1[..., -1:], x2[..., -1:])
