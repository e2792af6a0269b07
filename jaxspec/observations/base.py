"""The interface between a Gaussian field and what is measured of it."""

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Mask, Scalar
from jaxspec.numerics.quadrature import log_integral

# What is known of some rows, apart from where they are.
Columns = Mapping[str, Floats]
# The least precision that a site is given, beside the field's, so that its noise is finite.
FLAT = 1e-8
# For `fit`: the most that the prior sd of the log of the mean of y may be.
LOG_MEAN_SCALE = 0.7


class Match(NamedTuple):
    """A measurement y restated as a Gaussian one: p(y | f) ≈ exp(log_ratio) N(values; f, noise)."""

    values: Floats
    noise: Floats = 0.0
    log_ratio: Floats = 0.0


class Observation(eqx.Module):
    """How the value f of a process becomes a measurement y. This one measures f itself.

    Every method works site by site. Those that take a `mean` and a `variance` describe y when f
    is normal, in NumPy; parameters may then have leading axes, one entry for each posterior draw.
    """

    is_discrete: ClassVar[bool] = False
    # Whether the `noise` that `declare` takes is a variance that adds to that of f.
    is_noise_additive: ClassVar[bool] = True

    @property
    def is_latent(self) -> bool:
        """Whether y leaves f uncertain, so that no Gaussian measurement matches it exactly."""
        return False

    def has_density(self, y: Floats) -> Mask:
        """Where the likelihood is a density of y, and not a probability."""
        return not self.is_discrete

    def check(self, y: Floats, observed: Mask) -> None:
        """Refuse values or parameters that are known, and that have no likelihood."""

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple["Observation", Floats]:
        """For `fit`: refuse impossible values, and give a template and rough values of f."""
        return cls(), y

    def level(self, y: np.ndarray, rough: np.ndarray, columns: Columns) -> float:
        """For `fit`: the constant f under which measurements would have the average of `y`."""
        return np.nanmean(rough)

    def variances(self, y: np.ndarray, rough: float, columns: Columns) -> tuple[float, float]:
        """For `fit`: the scales of the field's variance and of the noise, from that of rough f."""
        return rough, rough

    @property
    def convexity(self) -> Floats:
        """c, where a variance v in f raises the mean of y as a shift of cv/2 would: 1 for exp f."""
        return 0.0

    def declare(self, noise: Scalar, columns: Columns) -> tuple["Observation", Floats]:
        """For `fit`: the observation at rows with these `columns`, and the noise of its process.

        It declares its own parameters as NumPyro sites.
        """
        return self, noise + columns.get("known_noise", 0.0)

    def noiseless(self) -> "Observation":
        """The field, rate or probability behind the measurement."""
        return Observation()

    def censoring(self, below: Mask, above: Mask) -> "Observation":
        """With these values censored too, if it can censor any."""
        return self

    def with_limits(self, change: Callable[[Floats], Floats]) -> "Observation":
        """With `change` applied to whatever it holds in the units of y."""
        return self

    def upper(self, y: Floats) -> Floats:
        """The most that a value recorded as y can have been."""
        return y

    def match(self, y: Floats) -> Match:
        """For an observation that is not latent."""
        return Match(y)

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        """For one that is: where y alone puts f, and with what precision."""
        return 0 * y, 0 * y

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        """log p(y | f), up to a constant in f. Only a latent observation has one."""
        raise NotImplementedError

    def measure(self, key: Floats, f: Floats) -> Floats:
        """A draw of y."""
        return f

    def scatter(self, key: Floats, errors: Floats) -> Floats:
        """From joint draws of the process's errors about its predicted mean, those of f."""
        return errors

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        """The log density of y. It also runs under JAX, for leave-one-out terms."""
        return normal_log_density(y, mean, variance)

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        """P(Y > y)."""
        return special.ndtr((mean - y) / variance**0.5)

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Two values with the quantile `q` between them. They are equal if it has a formula."""
        return (mean + special.ndtri(q) * variance**0.5,) * 2

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of y."""
        return mean, variance


def normal_log_density(y: Floats, mean: Floats, variance: Floats) -> Floats:
    return (
        -((y - mean) ** 2 / variance + array_module(y, mean, variance).log(2 * np.pi * variance))
        / 2
    )


def cantelli(q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Bounds on a quantile of any distribution with these moments."""
    return mean - (variance * (1 - q) / q) ** 0.5, mean + (variance * q / (1 - q)) ** 0.5


def slope_and_curvature(function: Callable[[Floats], Floats], at: Floats) -> tuple[Floats, Floats]:
    """The first derivative, and minus the second, of a function that acts site by site."""
    ones = jnp.ones_like(at)
    slope, second = jax.jvp(lambda f: jax.jvp(function, (f,), (ones,))[1], (at,), (ones,))
    return slope, -second


class Latent(Observation):
    """A subclass gives `log_likelihood`, and `rough` if it can."""

    @property
    def is_latent(self) -> bool:
        return True

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        centre, precision = self.rough(y)
        total = precision + 1 / variance
        return log_integral(
            lambda f: self.log_likelihood(y, f) + normal_log_density(f, mean, variance),
            mean + (centre - mean) * precision / total,
            total**-0.5,
        )
