"""Gaussian measurements with heavier tails: a few wild values, or an uncertain variance."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats
from jaxspec.numerics.quadrature import special_module
from jaxspec.observations.base import Columns, Match, Observation, cantelli

# A wild value's variance is one of these times `spread`. The tail falls as a t's with three
# degrees of freedom does, so the variance is finite and yet no value is absurd.
_WIDTHS = 16.0 ** np.arange(6)
_CHANCES = _WIDTHS**-1.5 / (_WIDTHS**-1.5).sum()
# A rule for the factor's normal score.
_SCORES, _WEIGHTS = special.roots_hermitenorm(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# Beyond this many, distant patches share their scores.
_PATCHES = 256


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


class Widened(Observation):
    """`inner`, of a normal whose variance is multiplied by a log-normal factor.

    It changes predictions alone: the likelihood is that of `inner`.
    """

    inner: Observation
    log_factor: Floats
    log_factor_sd: Floats
    # In a joint draw, the targets of one patch are calm or rough together.
    patch: Floats = 0

    def factor(self, scores: Floats) -> Floats:
        return array_module(self, scores).exp(self.log_factor + self.log_factor_sd * scores)

    def noiseless(self) -> Observation:
        return replace(self, inner=self.inner.noiseless())

    def upper(self, y: Floats) -> Floats:
        return self.inner.upper(y)

    def match(self, y: Floats) -> Match:
        return self.inner.match(y)

    def measure(self, key: Floats, f: Floats) -> Floats:
        return self.inner.measure(key, f)

    def scatter(self, key: Floats, errors: Floats) -> Floats:
        scores = jax.random.choice(key, _SCORES, (*errors.shape[:-1], _PATCHES), p=_WEIGHTS)
        scores = scores[..., jnp.ravel(jnp.asarray(self.patch, int)) % _PATCHES]
        return errors * self.factor(scores) ** 0.5

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        terms = self._each("log_predictive", y, mean, variance)
        return special_module(terms).logsumexp(terms.T, -1, _WEIGHTS).T

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        return np.tensordot(_WEIGHTS, self._each("exceedance", y, mean, variance), 1)

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        low, high = self._each("bracket", q, mean, variance)
        return low.min(0), high.max(0)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        # Under a transform the far tail would leave y no mean, so the factor counts as fixed.
        factor = sum(p * self.factor(z) for p, z in zip(_WEIGHTS, _SCORES, strict=True))
        return self.inner.moments(mean, variance * factor)

    def _each(self, method: str, given: Floats, mean: Floats, variance: Floats) -> Any:
        scores = _SCORES.reshape(-1, *[1] * max(np.ndim(given), np.ndim(variance)))
        return getattr(self.inner, method)(given, mean, variance * self.factor(scores))
