"""Values that may be known only to lie below a limit, above one, or between two."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Mask, Scalar
from jaxspec.data.measures import ABOVE, BELOW
from jaxspec.numerics.quadrature import special_module
from jaxspec.observations.base import Columns, Latent, Observation, normal_log_density


class Censored(Latent):
    """f + N(0, noise) is y, unless it is only known to lie on one side of y.

    Args:
        noise: The variance of the measurement's error.
        censored: True where the value is below y, a detection limit.
        above: True where it is above y.
        up_to: Where this exceeds y, the value is between the two. Elsewhere make it y.

    A value that is below a limit of 0 has an even chance, if f is 0:

    >>> below = Censored(noise=1.0, censored=True)
    >>> round(float(np.exp(below.log_likelihood(0.0, 0.0))), 2)
    0.5
    """

    noise: Floats
    censored: Mask = False
    above: Mask = False
    up_to: Floats | None = None

    def has_density(self, y: Floats) -> Mask:
        xp = array_module(self, y)
        return ~(xp.logical_or(self.censored, self.above) | self._is_within(y))

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple[Observation, Floats]:
        return cls(np.float64(1.0)), y

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        side, noise = columns.get("censored", 0), super().declare(noise, columns)[1]
        return Censored(noise, side == BELOW, side == ABOVE, columns.get("up_to")), 0.0

    def censoring(self, below: Mask, above: Mask) -> Observation:
        either = array_module(self, below).logical_or
        return replace(self, censored=either(self.censored, below), above=either(self.above, above))

    def with_limits(self, change: Callable[[Floats], Floats]) -> Observation:
        return self if self.up_to is None else replace(self, up_to=change(self.up_to))

    def upper(self, y: Floats) -> Floats:
        return np.where(self.above, np.inf, y if self.up_to is None else np.maximum(y, self.up_to))

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        return y, 1 / self.noise

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self.log_predictive(y, f, 0.0)

    def measure(self, key: Floats, f: Floats) -> Floats:
        """What an instrument with no limit would read."""
        return f + self.noise**0.5 * jax.random.normal(key, f.shape)

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        score = (y - mean) / (total := variance + self.noise) ** 0.5
        xp, log_ndtr = array_module(self, score), special_module(self, score).log_ndtr
        mass = log_ndtr(xp.where(self.above, -score, score))
        if self.up_to is not None:
            width = xp.where(is_within := self._is_within(y), (self.up_to - y) / total**0.5, 1.0)
            # By symmetry, in the lower tail, where the logarithms are accurate.
            top = xp.where(2 * score + width > 0, -score, score + width)
            between = log_ndtr(top) + xp.log(-xp.expm1(log_ndtr(top - width) - log_ndtr(top)))
            mass = xp.where(is_within, between, mass)
        return xp.where(self.has_density(y), normal_log_density(y, mean, total), mass)

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        return super().exceedance(y, *self.moments(mean, variance))

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return super().bracket(q, *self.moments(mean, variance))

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return mean, variance + self.noise

    def _is_within(self, y: Floats) -> Mask:
        # The two may have been transformed by code that rounds differently.
        return False if self.up_to is None else self.up_to - y > 1e-9 * abs(y) + 1e-300
