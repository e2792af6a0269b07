"""Exact zeros and positive amounts, from one field."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

from jaxspec.arrays.checks import array_module, refuse_rows
from jaxspec.arrays.types import Floats, Mask, Scalar
from jaxspec.numerics.quadrature import integral, special_module
from jaxspec.observations.base import Columns, Latent, Observation, normal_log_density
from jaxspec.observations.counts import check_exposure
from jaxspec.observations.transforms import Log

_LEAST_AMOUNTS, _SDS = 3, 6.0


class Hurdle(Latent):
    """y > 0 with probability Φ(intercept + slope (f − centre)), and then log y ~ N(f, noise).

    With an `exposure`, its logarithm is added to f in both.

    Each parameter is a scalar, or has shape `(n,)`. `noise` is a variance of log y. Here half the
    values are zero, and the others average exp(0.1):

    >>> mean, variance = Hurdle(noise=0.2, intercept=0.0, slope=1.0).moments(0.0, 0.0)
    >>> round(float(mean), 2)
    0.55
    """

    noise: Floats
    intercept: Floats
    slope: Floats
    centre: Floats = 0.0
    exposure: Floats = 1.0

    def check(self, y: Floats, observed: Mask) -> None:
        check_exposure(self.exposure)

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple[Observation, Floats]:
        refuse_rows(
            y < 0, f"A hurdle takes zeros and amounts, but {name} is negative", "Drop them."
        )
        if len(np.unique(logs := np.log(y[y > 0]))) < _LEAST_AMOUNTS:
            raise ValueError(
                f"{name} has fewer than {_LEAST_AMOUNTS} different positive amounts. For presence "
                "and absence, use likelihood='binomial'."
            )
        rough = np.log(np.where(y > 0, y, np.exp(logs.mean() - 2 * logs.std())))
        rough -= np.log(columns.get("exposure", 1.0))
        return cls(*np.array([1.0, 0.0, 1 / logs.std(), logs.mean()])), rough

    def level(self, y: np.ndarray, rough: np.ndarray, columns: Columns) -> float:
        """The amounts that make up the average are present more often than others."""
        presence = np.mean(y > 0) ** 0.5
        return np.log(y.mean() / np.mean(columns.get("exposure", 1.0)) / presence)

    @property
    def convexity(self) -> Floats:
        return 1.0

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        intercept = numpyro.sample("presence_intercept", dist.Normal(0.0, 2.0))
        slope = numpyro.sample("presence_slope", dist.LogNormal(jnp.log(self.slope), 1.0))
        return Hurdle(noise, intercept, slope, self.centre, columns.get("exposure", 1.0)), 0.0

    def noiseless(self) -> Observation:
        """The median amount, where there is any."""
        return Log()

    def has_density(self, y: Floats) -> Mask:
        return y > 0

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        xp = array_module(self, y)
        return xp.where(y > 0, Log().backward(y)[0], self.centre) - xp.log(self.exposure), (
            y > 0
        ) / self.noise

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self.log_predictive(y, f, 0.0)

    def measure(self, key: Floats, f: Floats) -> Floats:
        presence, amount = jax.random.normal(key, (2, *(f := self._exposed(f)).shape))
        return (presence < self._probit(f, 0.0)) * jnp.exp(f + self.noise**0.5 * amount)

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        xp, mean = array_module(self, y, mean), self._exposed(mean)
        log_y = xp.log(xp.where(y > 0, y, 1.0))
        score = xp.where(y > 0, self._given(log_y, mean, variance), -self._probit(mean, variance))
        amount = normal_log_density(log_y, mean, variance + self.noise) - log_y
        found = special_module(score).log_ndtr(score) + xp.where(y > 0, amount, 0.0)
        return xp.where(y < 0, -np.inf, found)

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        mean, total = self._exposed(mean), variance + self.noise
        high = mean + _SDS * total**0.5
        low = np.clip(Log().backward(y)[0], 2 * mean - high, high)

        def density(g: Floats) -> Floats:
            return np.exp(normal_log_density(g, mean, total)) * special.ndtr(
                self._given(g, mean, variance)
            )

        return np.where(y < 0, 1.0, integral(density, low, high))

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        # Leaving some amounts at zero can only lower a quantile.
        high = Log().bracket(q, self._exposed(mean), variance + self.noise)[1]
        return 0 * high, high

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        mean = self._exposed(mean)
        first, second = (
            np.exp(k * mean + k**2 * (variance + self.noise) / 2)
            * special.ndtr(self._probit(mean + k * variance, variance))
            for k in (1, 2)
        )
        return first, second - first**2

    def _exposed(self, f: Floats) -> Floats:
        return f + array_module(self, f).log(self.exposure)

    def _probit(self, mean: Floats, variance: Floats) -> Floats:
        """The normal score of the chance of presence."""
        return (self.intercept + self.slope * (mean - self.centre)) / (
            1 + self.slope**2 * variance
        ) ** 0.5

    def _given(self, log_y: Floats, mean: Floats, variance: Floats) -> Floats:
        """The same, given what the amount would be."""
        share = variance / (variance + self.noise)
        return self._probit(mean + share * (log_y - mean), share * self.noise)
