"""Positive values whose logarithm is Gaussian."""

import numpy as np

from jaxspec.numerics.checks import array_module, name_rows
from jaxspec.numerics.types import Floats
from jaxspec.observations.base import Match, Observation


class Log(Observation):
    """y = exp(f)."""

    def prepare(self, y: np.ndarray, name: str) -> tuple[Observation, np.ndarray]:
        if len(rows := np.unique(np.nonzero(y <= 0)[-1])):
            raise ValueError(
                f"A log transform needs positive values, but {name} is zero or negative "
                f"in {name_rows(rows)} (counting from 0). Drop those rows, or fit without it."
            )
        return self, np.log(y)

    def match(self, y: Floats) -> Match:
        xp = array_module(y)
        log_y = xp.log(xp.where(y > 0, y, 1.0))
        return Match(log_y, 0.0, xp.where(y > 0, -log_y, -np.inf))

    def measure(self, f: Floats) -> Floats:
        return array_module(f).exp(f)

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        log_y, _, log_jacobian = self.match(y)
        return super().log_predictive(log_y, mean, variance) + log_jacobian

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        return np.where(y > 0, super().exceedance(self.match(y).values, mean, variance), 1.0)

    def quantile(self, q: float, mean: Floats, variance: Floats) -> Floats:
        return np.exp(super().quantile(q, mean, variance))

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return np.exp(mean + variance / 2), np.exp(2 * mean + variance) * np.expm1(variance)
