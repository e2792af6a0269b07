"""Likelihoods that have no class of their own: a user's function, or a power of another."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import CategoricalLogits, CategoricalProbs, Distribution

from jaxspec.arrays.types import Floats, Mask
from jaxspec.numerics.quadrature import expectation, log_integral
from jaxspec.observations.base import Latent, Observation, normal_log_density, slope_and_curvature
from jaxspec.runtime.tracing import Traced

# Draws that stand for a distribution whose moments NumPyro does not know.
_DRAWS = 64


class _Searched(Latent):
    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        """The nodes start from each site's own mode, which is found by halving."""

        def log_joint(f: Floats) -> Floats:
            return self.log_likelihood(y, f) + normal_log_density(f, mean, variance)

        score, mode = jax.grad(lambda f: log_joint(f).sum()), jnp.asarray(mean + 0.0 * y)

        def halve(f: Floats, reach: Floats) -> tuple[Floats, None]:
            uphill = jnp.where(jnp.isnan(slope := score(f)), mean - f, slope)
            return f + jnp.sign(uphill) * reach * variance**0.5, None

        mode = jax.lax.stop_gradient(jax.lax.scan(halve, mode, 2.0 ** np.arange(5, -20, -1))[0])
        curvature = jnp.maximum(slope_and_curvature(log_joint, mode)[1], 1 / variance)
        return log_integral(log_joint, mode, curvature**-0.5)


class Weighted(_Searched):
    """The likelihood of `inner`, with each row's raised to the power of its weight."""

    inner: Observation
    weights: Floats

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        centre, precision = self.inner.rough(y)
        return centre, self.weights * precision

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self.weights * self.inner.log_likelihood(y, f)


class Likelihood(_Searched):
    """y ~ distribution(f) at each site."""

    distribution: Callable[[Floats], Distribution] = eqx.field(static=True)

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        distribution = self.distribution(f)
        # Classes are indices.
        return distribution.log_prob(jnp.asarray(y, int if distribution.is_discrete else float))

    def measure(self, key: Floats, f: Floats) -> Floats:
        return jnp.asarray(self.distribution(f).sample(key), float)

    def probed(self, shape: tuple[int, ...]) -> list[Floats]:
        """Numbers for each row, which change if the function does there."""
        terms = [self.log_likelihood(jnp.full(shape, y), jnp.full(shape, 0.3)) for y in (0.5, 1)]
        return [jnp.where(jnp.isfinite(each), each, 0) for each in terms]

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether it takes a field of this shape, as it does if it reads no column."""
        try:
            return self.distribution(jnp.zeros(shape)).shape() == shape
        except (TypeError, ValueError):
            return False

    def traced(self, shape: tuple[int, ...], with_draws: bool) -> "TracedLikelihood":
        """For a field of this shape, with the parameters that the function reads as arrays."""
        f, key = np.zeros(shape), jax.random.key(0)
        example = self.distribution(jnp.asarray(f))
        if not isinstance(example, Distribution) or example.shape() != shape:
            raise ValueError(
                "The function of an ObservedProcess must give a NumPyro distribution with one "
                f"value for each of the field's, of shape {shape}."
            )
        optional: dict[str, Any] = {}
        functions: dict[str, Any] = {
            "draw": (lambda key, f: self.measure(key, f), key, f),
            "mean": (lambda f: _moment(self.distribution(f), "mean") + 0 * f, f),
            "variance": (lambda f: _moment(self.distribution(f), "variance") + 0 * f, f),
        }
        for name, call in functions.items() if with_draws else ():
            with suppress(NotImplementedError):
                optional[name] = Traced.of(*call)
        density = Traced.of(lambda y, f: self.log_likelihood(y, f), f, f)
        return TracedLikelihood(density, shape, bool(example.is_discrete), **optional)


def _moment(distribution: Any, name: str) -> Floats:
    """NumPyro gives NaN for classes. Here they count as their numbers, from 0."""
    if not isinstance(distribution, CategoricalProbs | CategoricalLogits):
        return getattr(distribution, name)
    chances, classes = distribution.probs, np.arange(distribution.probs.shape[-1])
    return chances @ classes if name == "mean" else chances @ classes**2 - (chances @ classes) ** 2


class TracedLikelihood(_Searched):
    """A `Likelihood` that outlives the run of the model that made it."""

    density: Traced
    shape: tuple[int, ...] = eqx.field(static=True)
    is_whole: bool = eqx.field(static=True)
    # These are None where the distribution lacks them.
    draw: Traced | None = None
    mean: Traced | None = None
    variance: Traced | None = None
    # Its arguments are of the rows from this one on, and need not reach the last.
    start: int = eqx.field(static=True, default=0)
    # Whether it stands for the distribution's mean, and not for a draw.
    is_noiseless: bool = eqx.field(static=True, default=False)

    def noiseless(self) -> "TracedLikelihood":
        return replace(self, is_noiseless=True)

    def has_density(self, y: Floats) -> Mask:
        return not self.is_whole

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self._mapped(self.density, *jnp.broadcast_arrays(jnp.asarray(y, float), f))

    def measure(self, key: Floats, f: Floats) -> Floats:
        return self._moments(f)[0] if self.is_noiseless else self._drawn(key, f)

    def _drawn(self, key: Floats, f: Floats) -> Floats:
        if self.draw is None:
            raise NotImplementedError("The distribution of this ObservedProcess cannot be sampled.")
        keys = jax.random.split(key, f.shape[: -len(self.shape)])
        return self._mapped(self.draw, f, keys=[keys])

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        first = expectation(lambda f: self._moments(f)[0], mean, variance)

        def square(f: Floats) -> Floats:
            own_mean, own_variance = self._moments(f)
            return own_variance * (not self.is_noiseless) + (own_mean - first) ** 2

        return first, expectation(square, mean, variance)

    def _moments(self, f: Floats) -> tuple[Floats, Floats]:
        if self.mean is not None and self.is_noiseless:
            return self._mapped(self.mean, f), 0.0
        if self.mean is not None and self.variance is not None:
            return self._mapped(self.mean, f), self._mapped(self.variance, f)
        draws = self._drawn(jax.random.key(0), jnp.broadcast_to(f, (_DRAWS, *f.shape)))
        return self._mapped(self.mean, f) if self.mean else draws.mean(0), draws.var(0, ddof=1)

    def _mapped(self, function: Callable[..., Floats], *args: Floats, keys: Any = ()) -> Floats:
        rank, end = args[-1].ndim, self.start + args[-1].shape[-1]
        for _ in range(rank - len(self.shape)):
            function = jax.vmap(lambda *args, inner=function: inner(*args))
        widths = [(0, 0)] * (rank - 1) + [(self.start, self.shape[-1] - end)]
        return function(*keys, *(jnp.pad(v, widths) for v in args))[..., self.start : end]
