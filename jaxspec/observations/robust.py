"""Gaussian measurements, of which a few are wild."""

import jax
import numpy as np

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats
from jaxspec.numerics.quadrature import special_module
from jaxspec.observations.base import Columns, Match, Observation, cantelli

# A wild value's variance is one of these times `spread`. The tail falls as a t's with three
# degrees of freedom does, so the variance is finite and yet no value is absurd.
_WIDTHS = 16.0 ** np.arange(6)
_CHANCES = _WIDTHS**-1.5 / (_WIDTHS**-1.5).sum()


class Robust(Observation):
    """y = f + N(0, outlier_noise), which is zero except at values that are known to be wild.

    A new value is wild with probability `share`, and then off by about √`spread`, or far more.
    """

    share: Floats
    spread: Floats
    outlier_noise: Floats = 0.0

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple[Observation, Floats]:
        extra = columns.get("outlier_noise", 0 * y)
        rough = np.where(extra > np.var(y[extra == 0]), np.median(y), y)
        spread = min(np.median(extra[extra > 0]) * 9, 4 * rough.var()) if extra.any() else 0.0
        return cls(np.mean(extra > 0), np.float64(spread)), rough

    def declare(self, noise: Floats, columns: Columns) -> tuple[Observation, Floats]:
        robust = Robust(self.share, self.spread, columns.get("outlier_noise", 0.0))
        return robust, super().declare(noise, columns)[1]

    def match(self, y: Floats) -> Match:
        return Match(y, self.outlier_noise)

    def measure(self, key: Floats, f: Floats) -> Floats:
        keys = jax.random.split(key, 3)
        width = jax.random.choice(keys[0], _WIDTHS, f.shape, p=_CHANCES) * self.spread
        is_wild = jax.random.uniform(keys[1], f.shape) < self.share
        return f + is_wild * width**0.5 * jax.random.normal(keys[2], f.shape)

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        terms = [
            (chance, Observation().log_predictive(y, mean, variance + more))
            for chance, more in self._kinds()
        ]
        xp = array_module(terms)
        chances, logs = (
            xp.stack(xp.broadcast_arrays(*part, terms[0][1])[:-1])
            for part in zip(*terms, strict=True)
        )
        return special_module(terms).logsumexp(logs, 0, chances)

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        return sum(
            chance * Observation().exceedance(y, mean, variance + more)
            for chance, more in self._kinds()
        )

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return cantelli(q, *self.moments(mean, variance))

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return mean, variance + self.share * self.spread * (_CHANCES @ _WIDTHS)

    def _kinds(self) -> list[tuple[Floats, Floats]]:
        """The chance of each kind of value, and the variance that it adds."""
        wild = zip(_CHANCES, _WIDTHS, strict=True)
        return [(1 - self.share, 0.0), *((self.share * p, self.spread * w) for p, w in wild)]
