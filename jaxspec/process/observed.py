"""A Gaussian process seen through an observation, as a NumPyro distribution."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxspec.numerics.types import Floats, Values
from jaxspec.observations.base import Observation
from jaxspec.process.field import Field
from jaxspec.process.gaussian_process import GaussianProcess


class Conditioned(NamedTuple):
    """A zero-mean field and its values, which tell of the process what the measurements do."""

    field: Field
    residual: Values


class ObservedProcess(dist.Distribution):
    """The distribution of y, where f follows `process` and `observation` makes y of f."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("process", "observation")

    def __init__(self, process: GaussianProcess, observation: Observation) -> None:
        self.process, self.observation = process, observation
        super().__init__(process.batch_shape, process.event_shape)

    def sample(self, key: Floats, sample_shape: tuple[int, ...] = ()) -> Values:
        return self.observation.measure(self.process.sample(key, sample_shape))

    def log_prob(self, value: Values) -> Floats:
        values, _, log_ratio = self.observation.match(value)
        log_ratio = jnp.where(self.process._field.observed, log_ratio + np.zeros(values.shape), 0)
        return self.process.log_prob(values) + log_ratio.sum(-1)

    def given(self, y: Values) -> Conditioned:
        return Conditioned(
            self.process._field, self.process._residual(self.observation.match(y).values)
        )

    def cavity(self, y: Values) -> tuple[Values, Values]:
        """The mean and the variance of f at each site, given the measurements at all others."""
        field, residual = self.given(y)
        error, variance = field.leave_one_out(residual)
        return self.process.mean + residual - error, variance

    def loo_log_prob(self, y: Values) -> Values:
        """log p(yᵢ | every other y), with the shape of `y`."""
        terms = self.observation.log_predictive(y, *self.cavity(y))
        return jnp.where(self.process._field.observed, terms, 0.0)
