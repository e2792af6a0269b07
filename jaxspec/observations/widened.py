"""A prediction whose variance is itself uncertain."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats
from jaxspec.numerics.quadrature import special_module
from jaxspec.observations.base import Match, Observation

_SCORES, _CHANCES = special.roots_hermitenorm(5)
_CHANCES = _CHANCES / _CHANCES.sum()
# Beyond this many, distant patches share their scores.
_PATCHES = 256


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
        scores = jax.random.choice(key, _SCORES, (*errors.shape[:-1], _PATCHES), p=_CHANCES)
        scores = scores[..., jnp.ravel(jnp.asarray(self.patch, int)) % _PATCHES]
        return errors * self.factor(scores) ** 0.5

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        terms = self._each("log_predictive", y, mean, variance)
        return special_module(terms).logsumexp(terms.T, -1, _CHANCES).T

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        return np.tensordot(_CHANCES, self._each("exceedance", y, mean, variance), 1)

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        low, high = self._each("bracket", q, mean, variance)
        return low.min(0), high.max(0)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        # Under a transform the far tail would leave y no mean, so the factor counts as fixed.
        factor = sum(p * self.factor(z) for p, z in zip(_CHANCES, _SCORES, strict=True))
        return self.inner.moments(mean, variance * factor)

    def _each(self, method: str, given: Floats, mean: Floats, variance: Floats) -> Any:
        scores = _SCORES.reshape(-1, *[1] * max(np.ndim(given), np.ndim(variance)))
        return getattr(self.inner, method)(given, mean, variance * self.factor(scores))
