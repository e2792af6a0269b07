"""Values that cannot leave a range, and may lie on its ends."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Mask, Scalar
from jaxspec.numerics.quadrature import integral
from jaxspec.observations.base import Columns, Match, Observation
from jaxspec.observations.transformed import Transformed

_SDS = 7.0


class Bounded(Observation):
    """y is what `inner` measures, or the nearer bound if that is outside them.

    If `inner` is `Censored`, or a transform of that, a value on a bound counts as censored there,
    as in Tobin's model. Otherwise it counts as an ordinary value, which suits a few of them.
    """

    inner: Observation
    low: Floats = -np.inf
    high: Floats = np.inf

    @property
    def is_latent(self) -> bool:
        return self.inner.is_latent

    def has_density(self, y: Floats) -> Mask:
        return self._at(y).has_density(y)

    def level(self, y: np.ndarray, rough: np.ndarray, columns: Columns) -> float:
        return self.inner.level(y, rough, columns)

    @property
    def convexity(self) -> Floats:
        return self.inner.convexity

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        inner, noise = self.inner.declare(noise, columns)
        return replace(self, inner=inner), noise

    def noiseless(self) -> Observation:
        return replace(self, inner=self.inner.noiseless())

    def upper(self, y: Floats) -> Floats:
        return self.inner.upper(y)

    def match(self, y: Floats) -> Match:
        return self.inner.match(y)

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        return self.inner.rough(y)

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self._at(y).log_likelihood(y, f)

    def measure(self, key: Floats, f: Floats) -> Floats:
        return self._clipped(self.inner.measure(key, f))

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        found = self._at(y).log_predictive(inside := self._clipped(y), mean, variance)
        return array_module(found).where(y == inside, found, -np.inf)

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        inside = self.inner.exceedance(self._clipped(y), mean, variance)
        return np.where(y < self.low, 1.0, np.where(y >= self.high, 0.0, inside))

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        low, high = self.inner.bracket(q, mean, variance)
        return self._clipped(low), self._clipped(high)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The normal behind any transform is integrated between the bounds, and rests on them."""
        inner, forward, ends = self.inner, lambda z: z, [self.low, self.high]
        if isinstance(inner, Transformed):
            ends = [
                np.where(np.isinf(v), v, inner.backward(np.nan_to_num(v, posinf=1, neginf=1))[0])
                for v in ends
            ]
            forward, inner = inner.forward, inner.inner
        mean, variance = inner.moments(mean, variance)
        sd = np.sqrt(variance) + 1e-150
        low, high = (np.clip((end - mean) / sd, -_SDS, _SDS) for end in ends)

        def at(score: Floats) -> Floats:
            return self._clipped(forward(mean + sd * score))

        def expected(function: Callable[[Floats], Floats]) -> Floats:
            within = integral(lambda t: function(at(t)) * np.exp(-(t**2) / 2), low, high)
            tails = function(at(low)) * special.ndtr(low) + function(at(high)) * special.ndtr(-high)
            return within / np.sqrt(2 * np.pi) + tails

        first = self._clipped(expected(lambda y: y))
        return first, expected(lambda y: (y - first) ** 2)

    def _at(self, y: Floats) -> Observation:
        return self.inner.censoring(y <= self.low, y >= self.high)

    def _clipped(self, y: Floats) -> Floats:
        return array_module(self, y).clip(y, self.low, self.high)
