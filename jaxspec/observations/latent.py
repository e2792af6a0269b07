"""Measurements that leave the field uncertain, through a log-concave likelihood."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from jaxspec.arrays.types import Floats, Mask
from jaxspec.numerics.quadrature import log_integral
from jaxspec.observations.base import Observation, normal_log_density

# The least precision that a site is given, beside the field's, so that its noise is finite.
FLAT = 1e-8


def slope_and_bend(function: Callable[[Floats], Floats], at: Floats) -> tuple[Floats, Floats]:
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

        mode = jax.lax.stop_gradient(jax.lax.scan(halve, mode, 2.0 ** np.arange(5, -20, -1))[0])
        bend = jnp.maximum(slope_and_bend(log_joint, mode)[1], 1 / variance)
        return log_integral(log_joint, mode, bend**-0.5)
