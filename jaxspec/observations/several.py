"""Measurements of several variables, each of its own kind."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxspec.arrays.types import Floats, Indices, Mask
from jaxspec.observations.base import Match, Observation


class Several(Observation):
    """Each site is measured by `kinds[variable]`. Either all the kinds are latent, or none is.

    It serves fitting and simulating. To describe one variable, use its own kind.

    Args:
        kinds: An observation for each variable.
        variable: Which each site measures, counting from 0.
        possible: A value that each kind can take, to stand in at the sites of the others.
    """

    kinds: tuple[Observation, ...]
    variable: Indices
    possible: tuple[Floats, ...]

    @property
    def is_latent(self) -> bool:
        return self.kinds[0].is_latent

    def noiseless(self) -> Observation:
        return replace(self, kinds=tuple(kind.noiseless() for kind in self.kinds))

    def has_density(self, y: Floats) -> Mask:
        return self._each(lambda kind, y, _: kind.has_density(y) & (y == y), y, None)

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        own = [self.variable == k for k in range(len(self.kinds))]
        kinds = zip(self.kinds, own, self.possible, strict=True)
        with np.errstate(all="ignore"):
            return np.select(
                own, [k.exceedance(np.where(a, y, b), mean, variance) for k, a, b in kinds]
            )

    def match(self, y: Floats) -> Match:
        return self._each(lambda kind, y, _: kind.match(y), y, None)

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        return self._each(lambda kind, y, _: kind.rough(y), y, None)

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self._each(lambda kind, y, f: kind.log_likelihood(y, f), y, f)

    def measure(self, key: Floats, f: Floats) -> Floats:
        return self._each(lambda kind, _, f: kind.measure(key, f), f, f)

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        variance = jnp.broadcast_to(variance, jnp.shape(mean))

        def each(kind: Observation, y: Floats, both: Floats) -> Floats:
            return kind.log_predictive(y, both[0], jnp.where(both[1] > 0, both[1], 1.0))

        return self._each(each, y, jnp.stack([mean, variance]))

    def _each(self, method: Callable[..., PyTree], y: Floats, f: Floats | None) -> PyTree:
        """Elsewhere a kind sees harmless values, so that no NaN reaches a gradient."""
        own = [self.variable == k for k in range(len(self.kinds))]
        found = [
            method(kind, jnp.where(mine, y, other), None if f is None else jnp.where(mine, f, 0.0))
            for kind, mine, other in zip(self.kinds, own, self.possible, strict=True)
        ]
        return jax.tree.map(lambda *parts: jnp.select(own, parts), *found)
