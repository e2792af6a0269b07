"""A Gaussian process seen through an observation, as a NumPyro distribution."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxspec.numerics.types import Floats, Mask, Values
from jaxspec.observations.base import Observation
from jaxspec.process.field import Field
from jaxspec.process.gaussian_process import GaussianProcess

# A noise variance beside which any other is lost to rounding.
_SILENCE = 1e80


class Conditioned(NamedTuple):
    """A zero-mean field and its values, which tell of the process what the measurements do."""

    field: Field
    residual: Values


class ObservedProcess(dist.Distribution):
    """The distribution of y, where f follows `process` and `observation` makes y of f.

    Sites that are not `present` tell nothing, and are not counted.
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("process", "observation", "present")

    def __init__(
        self, process: GaussianProcess, observation: Observation, present: Mask = True
    ) -> None:
        self.process, self.observation, self.present = process, observation, present
        super().__init__(process.batch_shape, process.event_shape)

    def sample(self, key: Floats, sample_shape: tuple[int, ...] = ()) -> Values:
        return self.observation.measure(self.process.sample(key, sample_shape))

    def log_prob(self, value: Values) -> Floats:
        field, residual = self.given(value)
        log_ratio = self.observation.match(value).log_ratio + jnp.zeros(residual.shape)
        log_ratio = jnp.where(self.present, log_ratio, np.log(2 * np.pi * _SILENCE) / 2)
        total = field.log_density(residual) + jnp.where(field.observed, log_ratio, 0).sum(-1)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def given(self, y: Values) -> Conditioned:
        field, residual = self.process._field, self.observation.match(y).values - self.process.mean
        noise = jnp.where(self.present, field.noise, _SILENCE)
        residual = jnp.where(field.observed & self.present, residual, 0.0)
        return Conditioned(replace(field, noise=noise), residual)

    def cavity(self, y: Values) -> tuple[Values, Values]:
        """The mean and the variance of f at each site, given the measurements at all others."""
        field, residual = self.given(y)
        error, variance = field.leave_one_out(residual)
        return self.process.mean + residual - error, variance

    def loo_log_prob(self, y: Values) -> Values:
        """log p(yᵢ | every other y), with the shape of `y`."""
        terms = self.observation.log_predictive(y, *self.cavity(y))
        return jnp.where(self.process._field.observed & self.present, terms, 0.0)
