"""Counts, and successes out of trials."""

import abc
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxspec.arrays.checks import array_module, is_concrete, refuse_rows
from jaxspec.arrays.types import Floats, Mask, Scalar
from jaxspec.numerics.quadrature import integral, special_module
from jaxspec.observations.base import LOG_MEAN_SCALE, Columns, Latent, Observation, cantelli
from jaxspec.observations.transforms import Log, Logistic

# A negative binomial of this shape is a Poisson, for counts up to millions.
_POISSON_SHAPE = 1e12
# How far an integral goes: in sds of a normal, and in decay lengths of an exponential tail.
_SDS, _DECAYS = 6.0, 14.0


class Count(Latent):
    """In each of these, Y > k just when f exceeds a shifted logit of a beta variable."""

    is_discrete: ClassVar[bool] = True

    def check(self, y: Floats, observed: Mask) -> None:
        if is_concrete(y, observed):
            _check_counts(np.where(observed, y, 0), "y")
        if is_concrete(y, observed, self.most):
            refuse_rows(observed & (y > self.most), "y is above its trials", "Mend those rows.")

    @abc.abstractmethod
    def threshold(self, k: Floats) -> tuple[Floats, Floats, Floats]:
        """The beta distribution's two shapes, and the shift."""

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        """The integral covers only where both variables have mass, so either may be narrow."""
        a, b, shift = self.threshold(np.maximum(np.floor(y), 0))
        is_possible, b = b > 0, np.where(b > 0, b, 1.0)
        mean, sd, width = mean - shift, variance**0.5, _SDS * np.sqrt(1 / a + 1 / b)
        ends = np.log(a / b) - width - _DECAYS / a, np.log(a / b) + width + _DECAYS / b
        low, high = np.clip(mean - _SDS * sd, *ends), np.clip(mean + _SDS * sd, *ends)
        log_beta = special.betaln(a, b)

        def density(t: Floats) -> Floats:
            return np.exp(a * t - (a + b) * np.logaddexp(0, t) - log_beta) * special.ndtr(
                (mean - t) / sd
            )

        found = special.betainc(a, b, special.expit(low)) + integral(density, low, high)
        return np.where(y < 0, 1.0, is_possible * found.clip(0, 1))

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        xp = array_module(self, y, mean)
        count = xp.clip(xp.round(y), 0, self.most)
        return xp.where(y == count, super().log_predictive(count, mean, variance), -np.inf)

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        low, high = cantelli(q, *self.moments(mean, variance))
        return np.floor(low.clip(0)), np.ceil(high).clip(max=np.minimum(self.most, 2.0**52))

    @property
    def most(self) -> Floats:
        return np.inf


def _check_counts(y: np.ndarray, name: str) -> None:
    refuse_rows(
        (y < 0) | (y != np.round(y)),
        f"Counts must be whole and not negative, but {name} is not",
        "Give the counts themselves, with exposure= or trials=, and not rates.",
    )


def check_exposure(exposure: Floats) -> None:
    if is_concrete(exposure):
        remedy = "A row without effort says nothing, so drop it."
        refuse_rows(~(np.asarray(exposure) > 0), "The exposure is not positive", remedy)


def _overdispersion(y: np.ndarray, columns: Columns) -> float:
    """The moment estimate of a negative binomial's dispersion, if the rate were constant."""
    exposure = columns.get("exposure", np.ones(len(y)))
    expected = exposure * y.sum() / exposure.sum()
    return max(np.sum((y - expected) ** 2 - expected) / np.sum(expected**2), 0.0)


class Poisson(Count):
    """y ~ Poisson(exposure × exp f).

    f is the log of a rate. `exposure` is the time, area or expected count behind each value: a
    scalar, or shape `(n,)`.

    The mean and the variance of y, where the rate is exactly 3:

    >>> np.round(Poisson(exposure=2.0).moments(np.log(3.0), 0.0), 2).tolist()
    [6.0, 6.0]
    """

    exposure: Floats = 1.0

    def check(self, y: Floats, observed: Mask) -> None:
        super().check(y, observed)
        check_exposure(self.exposure)

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple[Observation, Floats]:
        _check_counts(y, name)
        return cls(), Poisson(columns.get("exposure", 1.0)).rough(y)[0]

    def level(self, y: np.ndarray, rough: np.ndarray, columns: Columns) -> float:
        """With no dispersion, patchy counts leave their mean to its prior, which is log-normal.

        So that prior has their average as its expectation, and not as its median.
        """
        return log_average_rate(y, columns) - LOG_MEAN_SCALE**2 / 2

    def variances(self, y: np.ndarray, rough: float, columns: Columns) -> tuple[float, float]:
        """Among many zeros the rough logarithms hardly vary, however patchy the counts are."""
        variance = max(rough, np.log1p(_overdispersion(y, columns)) / 2)
        return variance, variance

    @property
    def convexity(self) -> Floats:
        return 1.0

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        return replace(self, exposure=columns.get("exposure", 1.0)), noise

    def noiseless(self) -> Observation:
        return Log()

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        return array_module(self, y).log((y + 0.5) / self.exposure), y + 0.5

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        xp = array_module(self, y, f)
        log_mean = f + xp.log(self.exposure)
        return y * log_mean - xp.exp(log_mean) - special_module(self, y, f).gammaln(y + 1.0)

    def measure(self, key: Floats, f: Floats) -> Floats:
        return jax.random.poisson(key, self.exposure * jnp.exp(f)).astype(float)

    def threshold(self, k: Floats) -> tuple[Floats, Floats, Floats]:
        return k + 1, np.float64(_POISSON_SHAPE), np.log(_POISSON_SHAPE / self.exposure)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        rate, spread = Log().moments(mean + np.log(self.exposure), variance)
        return rate, rate + spread


class NegativeBinomial(Poisson):
    """y has mean μ = exposure × exp f, and variance μ + dispersion × μ².

    Each is a scalar, or has shape `(n,)`. `exposure` comes first, so give `dispersion` by name.

    The mean and the variance of y, where μ is exactly 4:

    >>> np.round(NegativeBinomial(dispersion=0.5).moments(np.log(4.0), 0.0), 2).tolist()
    [4.0, 12.0]
    """

    is_noise_additive: ClassVar[bool] = False
    dispersion: Floats = 1.0

    def level(self, y: np.ndarray, rough: np.ndarray, columns: Columns) -> float:
        return log_average_rate(y, columns)

    def variances(self, y: np.ndarray, rough: float, columns: Columns) -> tuple[float, float]:
        """The dispersion may be all that the counts show. Otherwise the field would have to be."""
        variance, _ = super().variances(y, rough, columns)
        return variance, max(variance, _overdispersion(y, columns))

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        return NegativeBinomial(columns.get("exposure", 1.0), noise), 0.0

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        centre, precision = super().rough(y)
        return centre, 1 / (1 / precision + self.dispersion)

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        xp, gammaln = array_module(self, y, f), special_module(self, y, f).gammaln
        shape, odds = 1 / self.dispersion, f + xp.log(self.exposure * self.dispersion)
        ways = gammaln(y + shape) - gammaln(shape) - gammaln(y + 1.0)
        return ways + y * odds - (y + shape) * xp.logaddexp(0.0, odds)

    def measure(self, key: Floats, f: Floats) -> Floats:
        first, second = jax.random.split(key)
        effect = jax.random.loggamma(first, 1 / self.dispersion + 0 * f) + jnp.log(self.dispersion)
        return super().measure(second, f + effect)

    def threshold(self, k: Floats) -> tuple[Floats, Floats, Floats]:
        return k + 1, 1 / np.asarray(self.dispersion), -np.log(self.exposure * self.dispersion)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        rate, total = super().moments(mean, variance)
        return rate, total + self.dispersion * rate**2 * np.exp(variance)


class Binomial(Count):
    """y is the number of successes in `trials`, each with log odds f.

    `trials` is a scalar, or has shape `(n,)`. The default of 1 is for presence and absence.

    The mean and the variance of y, at even odds:

    >>> np.round(Binomial(trials=10).moments(0.0, 0.0), 2).tolist()
    [5.0, 2.5]
    """

    trials: Floats = 1.0

    @property
    def most(self) -> Floats:
        return self.trials

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple[Observation, Floats]:
        _check_counts(y, name)
        trials = columns.get("trials", 1.0)
        refuse_rows(
            y > trials, f"{name} is above its trials", "Give trials=, which is otherwise 1."
        )
        if (y == trials).all():
            raise ValueError("Every trial is a success, so there is no variation to fit.")
        return cls(), cls(trials).rough(y)[0]

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        return Binomial(columns.get("trials", 1.0)), noise

    def noiseless(self) -> Observation:
        return Logistic()

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        wins, losses = y + 0.5, self.trials - y + 0.5
        return array_module(losses).log(wins / losses), 1 / (1 / wins + 1 / losses)

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        n, gammaln = self.trials, special_module(self, y, f).gammaln
        ways = gammaln(n + 1.0) - gammaln(y + 1.0) - gammaln(n - y + 1.0)
        return ways + y * f - n * array_module(f).logaddexp(0.0, f)

    def measure(self, key: Floats, f: Floats) -> Floats:
        return jax.random.binomial(key, self.trials, jax.nn.sigmoid(f))

    def threshold(self, k: Floats) -> tuple[Floats, Floats, Floats]:
        return k + 1, self.trials - k, 0.0

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        n, (p, spread) = self.trials, Logistic().moments(mean, variance)
        return n * p, n * p * (1 - p) + n * (n - 1) * spread


def log_average_rate(y: np.ndarray, columns: Columns) -> float:
    return np.log(y.mean() / np.mean(columns.get("exposure", 1.0)))
