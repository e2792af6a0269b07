"""A Gaussian process seen through an observation, as a NumPyro distribution."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxspec.arrays.checks import array_module, as_floats, check_finite, is_concrete
from jaxspec.arrays.types import Floats, Given, Mask, Values
from jaxspec.data.frames import as_table
from jaxspec.data.labels import aligned
from jaxspec.observations.base import Observation
from jaxspec.observations.likelihoods import Likelihood
from jaxspec.process.arguments import as_noise, require_definite
from jaxspec.process.colouring import check_plates
from jaxspec.process.gaussian_process import GaussianProcess, is_only_read, over_steps
from jaxspec.process.measured import Measured
from jaxspec.process.prediction import Prediction


class ObservedProcess(dist.Distribution):
    """The distribution of measurements y of a process f.

    `log_prob` integrates f out. That is exact for a transform, and otherwise by expectation
    propagation, which is close even for binary data but needs a log-concave likelihood. `sample`
    can instead draw f with the parameters, which is exact for any likelihood.

    Expectation propagation replaces each p(yᵢ | fᵢ) by a Gaussian measurement. With N(m, v) the
    distribution of fᵢ given all the others, and Z(m) = ∫ p(yᵢ | f) N(f; m, v) df, its noise is
    −1/(log Z)″ − v, and its value is m − (log Z)′/(log Z)″. All sites are updated at once, with
    damping, by leave-one-out kriging, which `Vecchia` does from the nearest neighbours.
    Derivatives follow the fixed point by the implicit function theorem.

    Args:
        process: The process f, with any kernel and solver. It needs no noise.
        observation: One of `jaxspec.observations`; or a function from f to the NumPyro
            distribution of y at each site.
        present: The process's `observed`, if it is easier to give here.
        weights: A power on each row's likelihood, of shape `(n,)`. Predictions ignore it.

    >>> from jaxspec import Matern
    >>> rates = GaussianProcess(Matern(1.5, 2.0), [0.0, 1.0, 2.0], mean=4.0)
    >>> counts = ObservedProcess(rates, lambda f: dist.Poisson(jnp.exp(f)))
    >>> round(float(counts.log_prob([40, 60, 55])), 1)
    -13.9
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("process", "observation", "weights")
    _measured_type: ClassVar[type[Measured]] = Measured

    def __init__(
        self,
        process: GaussianProcess,
        observation: Observation | Callable[[Floats], dist.Distribution],
        *,
        present: Mask = True,
        weights: Given = None,
    ) -> None:
        if not isinstance(process, GaussianProcess):
            raise TypeError(f"process must be a GaussianProcess, not {type(process).__name__}.")
        if not isinstance(observation, Observation):
            observation = Likelihood(observation)
        is_read = is_only_read()
        self.process = process if present is True or is_read else process._masked(present)
        self.observation = jax.tree.map(partial(_as_column, process._table), observation)
        super().__init__(self.process.batch_shape, process.event_shape)
        self.weights = None if weights is None or is_read else self._checked_weights(weights)

    def _checked_weights(self, weights: Given) -> Floats:
        if not self.observation.is_latent:
            raise ValueError(
                "weights need a likelihood of the field, such as Poisson or a function. For "
                "Gaussian values, give the process noise=variance / weights."
            )
        return as_noise("weights", _as_column(self.process._table, weights), *self.event_shape)

    def sample(self, key: Floats, sample_shape: tuple[int, ...] = ()) -> Values:
        first, second = jax.random.split(key)
        f = self.process.expand(self.batch_shape).sample(first, sample_shape)
        return self.observation.measure(second, f)

    def log_prob(self, value: Given) -> Floats:
        return over_steps(ObservedProcess._log_prob, self, self.process._field, value)

    def expand(self, batch_shape: Sequence[int]) -> dist.Distribution:
        expanded = copy.copy(self)
        expanded._batch_shape = jnp.broadcast_shapes(tuple(batch_shape), self.batch_shape)
        return expanded

    def _log_prob(self, value: Given) -> Floats:
        log_density = self.measured(value).log_density()
        return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)

    def loo_log_prob(self, y: Given) -> Values:
        """log p(yᵢ | every other y), with fᵢ integrated out: the terms that `arviz.loo` needs."""
        measured = self.measured(y)
        terms = measured.left_out_terms(*measured.cavity())
        return jnp.where(measured.field.observed, terms, 0.0)

    def predict(
        self,
        y: Given,
        x_new: Given,
        *,
        new_mean: Given = None,
        term: str | Sequence[str] | None = None,
    ) -> Prediction:
        """The distribution of f, without its noise, or of its `term`, at the locations `x_new`."""
        field, residual = self.measured(y).conditioned()
        targets, new_mean, _ = self.process._targets(x_new, term, False, new_mean, None)
        mean, variance = require_definite(field.predict(residual, targets))
        return Prediction.of(mean + new_mean, variance)

    def measured(self, y: Given) -> Measured:
        """With its values, checked, as a plain pytree."""
        field, mean = self.process._field, self.process._colouring.mean
        y = self.process._shaped(y)
        if is_concrete(y, field.observed):
            check_finite("y", np.where(field.observed, y, 0.0), row_axis=-1)
        xp = array_module(y, field.observed)
        if field.observed is not True:
            # A missing value takes another's place, so that no NaN reaches a gradient.
            y = xp.where(field.observed, y, xp.nanmax(y))
        varied = np.broadcast_shapes(y.shape, mean.shape, np.shape(field.observed))
        check_plates(self.batch_shape, varied[:-1], *self.event_shape)
        y = xp.broadcast_to(y, np.broadcast_shapes(varied, self.shape()))
        self.observation.check(y, field.observed)
        if not self.observation.is_latent:
            self.process._checked(y)
        return self._measured_type(field, mean, self.observation, y, self.weights)


def as_observed(process: GaussianProcess | ObservedProcess) -> ObservedProcess:
    is_observed = isinstance(process, ObservedProcess)
    return process if is_observed else ObservedProcess(process, Observation())  # type: ignore[return-value, arg-type]


def _as_column(table: Given, values: Given) -> Given:
    """An observation's parameter that is a column of a table, as an array."""
    if not isinstance(column := as_table(values), pd.Series):
        is_known = isinstance(values, jax.Array) and is_concrete(values)
        return np.asarray(values) if is_known else values
    column = aligned(table, observation=column)["observation"]
    check_finite(f"The column {column.name!r}", as_floats(str(column.name), column))
    return column.to_numpy(bool if column.dtype.kind == "b" else float)
