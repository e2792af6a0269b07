"""The interface between a Gaussian field and what is measured of it."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np
from scipy import special

from jaxspec.numerics.checks import array_module
from jaxspec.numerics.types import Floats, Scalar


class Match(NamedTuple):
    """A measurement y restated as a Gaussian one: p(y | f) = exp(log_ratio) N(values; f, noise)."""

    values: Floats
    noise: Floats = 0.0
    log_ratio: Floats = 0.0


class Observation(eqx.Module):
    """How the value f of a process becomes a measurement y. This one measures f itself.

    Every method works site by site. Those that take a `mean` and a `variance` describe y when f
    is normal, in NumPy; parameters may then have leading axes, one entry for each posterior draw.
    """

    def prepare(self, y: np.ndarray, name: str) -> tuple["Observation", np.ndarray]:
        """For `fit`: refuse impossible values, and give a template and rough values of f."""
        return self, y

    def declare(self, noise: Scalar, columns: Mapping[str, Floats]) -> tuple["Observation", Floats]:
        """For `fit`: the observation at rows with these `columns`, and the noise of its process.

        It declares its own parameters as NumPyro sites.
        """
        return self, noise + columns.get("known_noise", 0.0)

    def match(self, y: Floats) -> Match:
        return Match(y)

    def measure(self, f: Floats) -> Floats:
        """A draw of y."""
        return f

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        """The log density of y. It also runs under JAX, for leave-one-out terms."""
        log_variance = array_module(variance).log(2 * np.pi * variance)
        return -((y - mean) ** 2 / variance + log_variance) / 2

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        """P(Y > y)."""
        return special.ndtr((mean - y) / variance**0.5)

    def quantile(self, q: float, mean: Floats, variance: Floats) -> Floats:
        return mean + special.ndtri(q) * variance**0.5

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of y."""
        return mean, variance
