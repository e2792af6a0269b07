"""The rows to predict at, and a process's mean, noise and observation there."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.types import Draw, Floats, Given, Indices, Locations
from jaxspec.observations.base import Observation
from jaxspec.observations.latent import Likelihood
from jaxspec.posterior.sites import Mapped
from jaxspec.process.observed import ObservedProcess


class Parts(NamedTuple):
    mean: Floats
    noise: Floats
    observation: Observation


class Rows(eqx.Module):
    x: Locations

    @abc.abstractmethod
    def take(self, index: Indices) -> Self: ...

    @abc.abstractmethod
    def parts(self, fitted: ObservedProcess, draw: Draw) -> Parts:
        """At a draw, under which the data have the `fitted` distribution."""


class GivenRows(Rows):
    """Those at `index`, of `size` in all. Each part is an array, a function of a draw, or None."""

    index: Indices
    size: int
    mean: Given | Callable[[Draw], Floats]
    noise: Given | Callable[[Draw], Floats]
    observation: Observation | Callable[[Draw], Observation] | None
    include_noise: bool

    def take(self, index: Indices) -> Self:
        return replace(self, x=self.x[index], index=self.index[index])

    def parts(self, fitted: ObservedProcess, draw: Draw) -> Parts:
        mean, noise, observation = (
            v(draw) if callable(v) else v for v in (self.mean, self.noise, self.observation)
        )
        mean, noise = fitted.process._at_targets(self.size, self.include_noise, mean, noise)
        found = Parts(mean, noise, observation or self._shared(fitted.observation))
        is_by_row = lambda v: np.shape(v)[-1:] == (self.size,)  # noqa: E731
        return jax.tree.map(lambda v: jnp.asarray(v)[..., self.index] if is_by_row(v) else v, found)

    def _shared(self, own: Observation) -> Observation:
        if isinstance(own, Mapped):
            raise ValueError(
                "A prediction cannot follow this TransformedDistribution. Use ObservedProcess with "
                "one of jaxspec.observations, or give new_observation."
            )
        if isinstance(own, Likelihood) or not self.include_noise:
            own = own.noiseless()
        if any(np.shape(leaf)[-1:] > (1,) for leaf in jax.tree.leaves(own)):
            raise ValueError(
                "The observation differs between locations, so prediction needs new_observation. "
                "For the field, rate or probability, give include_noise=False."
            )
        return own
