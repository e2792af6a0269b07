"""Measurements that leave the field uncertain, through a log-concave likelihood."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from jaxspec.arrays.types import Floats, Mask
from jaxspec.numerics.quadrature import log_integral
from jaxspec.observations.base import Match, Observation, normal_log_density

# The least curvature that a site is given, so that a flat likelihood has a finite noise.
_FLAT = 1e-9


class Latent(Observation):
    """A subclass gives `log_likelihood`, and `rough` if it can."""

    @property
    def is_latent(self) -> bool:
        return True

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        """Where y alone puts f, and with what precision."""
        return 0 * y, 0 * y

    def start(self, y: Floats, mean: Floats) -> Floats:
        centre, precision = self.rough(y)
        return jnp.where(precision > 0, centre, mean)

    def match(self, y: Floats, f: Floats | None = None) -> Match:
        """The normal with the likelihood's height, slope and curvature at f."""
        assert f is not None
        score = jax.grad(lambda f: self.log_likelihood(y, f).sum())
        slope, curvature = jax.jvp(score, (f,), (jnp.ones_like(f),))
        noise = 1 / jnp.maximum(-curvature, _FLAT)
        log_ratio = self.log_likelihood(y, f) - normal_log_density(slope * noise, 0.0, noise)
        return Match(f + slope * noise, noise, log_ratio)

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        centre, precision = self.rough(y)
        total = precision + 1 / variance
        return log_integral(
            lambda f: self.log_likelihood(y, f) + normal_log_density(f, mean, variance),
            mean + (centre - mean) * precision / total,
            total**-0.5,
        )


class Likelihood(Latent):
    """y ~ distribution(f) at each site, for any function that is log-concave in f."""

    distribution: Callable[[Floats], Distribution] = eqx.field(static=True)

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self.distribution(f).log_prob(y)

    def has_density(self, y: Floats) -> Mask:
        return not self.distribution(jnp.zeros(jnp.shape(y))).is_discrete

    def measure(self, key: Floats, f: Floats) -> Floats:
        return self.distribution(f).sample(key)

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        """The nodes start from each site's own mode, which is found by halving."""
        log_joint = lambda f: self.log_likelihood(y, f) + normal_log_density(f, mean, variance)  # noqa: E731
        score, mode = jax.grad(lambda f: log_joint(f).sum()), jnp.asarray(mean + 0.0 * y)

        def halve(f: Floats, reach: Floats) -> tuple[Floats, None]:
            uphill = jnp.where(jnp.isnan(slope := score(f)), mean - f, slope)
            return f + jnp.sign(uphill) * reach * variance**0.5, None

        mode = jax.lax.scan(halve, mode, 2.0 ** np.arange(5, -20, -1))[0]
        return log_integral(log_joint, mode, (1 / self.match(y, mode).noise + 1 / variance) ** -0.5)
