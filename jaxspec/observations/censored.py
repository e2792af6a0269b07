"""Values that may be known only to lie below a detection limit."""

import jax
import numpy as np

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Mask, Scalar
from jaxspec.numerics.quadrature import special_module
from jaxspec.observations.base import Columns, Observation, normal_log_density
from jaxspec.observations.latent import Latent


class Censored(Latent):
    """f + N(0, noise) is y or, where `censored` is true, below y."""

    noise: Floats
    censored: Mask = False

    def has_density(self, y: Floats) -> Mask:
        return array_module(self).logical_not(self.censored)

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple[Observation, Floats]:
        return cls(np.float64(1.0)), y

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        return Censored(super().declare(noise, columns)[1], columns.get("censored", False)), 0.0

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        return y, 1 / self.noise

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self.log_predictive(y, f, 0.0)

    def measure(self, key: Floats, f: Floats) -> Floats:
        """What an instrument with no limit would read."""
        return f + self.noise**0.5 * jax.random.normal(key, f.shape)

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        score = (y - mean) / (total := variance + self.noise) ** 0.5
        below = special_module(score).log_ndtr(score)
        return array_module(self, score).where(
            self.censored, below, normal_log_density(y, mean, total)
        )

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        return super().exceedance(y, *self.moments(mean, variance))

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return super().bracket(q, *self.moments(mean, variance))

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return mean, variance + self.noise
