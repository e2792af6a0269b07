"""A prediction whose variance is itself uncertain."""

from typing import Any

import numpy as np
from scipy import special

from jaxspec.numerics.types import Floats
from jaxspec.observations.base import Observation

_SCORES, _CHANCES = special.roots_hermitenorm(5)
_CHANCES = _CHANCES / _CHANCES.sum()


class Widened(Observation):
    """`inner`, of a normal whose variance is multiplied by a log-normal factor.

    It describes predictions, in NumPy, and has no likelihood.
    """

    inner: Observation
    log_factor: Floats
    log_factor_sd: Floats

    def factor(self, scores: Floats) -> Floats:
        return np.exp(self.log_factor + self.log_factor_sd * scores)

    def factors(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws `(count, m)`. In each, all targets are calm or rough together."""
        return self.factor(rng.choice(_SCORES, (count, 1), p=_CHANCES))

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        terms = self._each("log_predictive", y, mean, variance)
        return special.logsumexp(np.moveaxis(terms, 0, -1), -1, _CHANCES)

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
