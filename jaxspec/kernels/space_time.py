"""Covariances in space and time, where the last coordinate is time."""

from collections.abc import Iterable

from jaxspec.arrays.types import Points
from jaxspec.kernels.base import Combination, Kernel, as_kernel, check_factors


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
