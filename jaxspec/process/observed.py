"""A Gaussian process seen through an observation, as a NumPyro distribution."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxspec.arrays.checks import as_floats, check_finite, is_concrete
from jaxspec.arrays.types import Floats, Given, Mask, Values
from jaxspec.data.frames import as_table
from jaxspec.data.labels import aligned
from jaxspec.observations.base import (
    FLAT,
    Likelihood,
    Match,
    Observation,
    normal_log_density,
    slope_and_bend,
)
from jaxspec.process.arguments import require_definite
from jaxspec.process.colouring import check_plates
from jaxspec.process.field import Field, Fields
from jaxspec.process.gaussian_process import GaussianProcess, over_steps
from jaxspec.process.prediction import Prediction
from jaxspec.process.propagation import Effort, Matched, at_stationary_point, propagate
from jaxspec.solvers.base import Errors


class Conditioned(NamedTuple):
    """A zero-mean field and its values, which tell of the process what the measurements do."""

    field: Field
    residual: Values


class ObservedProcess(dist.Distribution):
    """The distribution of measurements y of a process f, with f integrated out.

    That is exact for a transform. Otherwise it is by expectation propagation, which is close even
    for binary data.

    Args:
        process: The process f, with any kernel and solver. It needs no noise.
        observation: One of `jaxspec.observations`; or a function from f to the NumPyro
            distribution of y at each site, whose density is log-concave in f.
        present: The process's `observed`, if it is easier to give here.

    >>> from jaxspec import Matern
    >>> rates = GaussianProcess(Matern(1.5, 2.0), [0.0, 1.0, 2.0], mean=4.0)
    >>> counts = ObservedProcess(rates, lambda f: dist.Poisson(jnp.exp(f)))
    >>> round(float(counts.log_prob([40, 60, 55])), 1)
    -13.9
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("process", "observation")
    _effort: ClassVar[Effort] = Effort()

    def __init__(
        self,
        process: GaussianProcess,
        observation: Observation | Callable[[Floats], dist.Distribution],
        *,
        present: Mask = True,
    ) -> None:
        if not isinstance(process, GaussianProcess):
            raise TypeError(f"process must be a GaussianProcess, not {type(process).__name__}.")
        if not isinstance(observation, Observation):
            observation = Likelihood(observation)
        process = process if present is True else process._masked(present)
        self.process = process
        self.observation = jax.tree.map(partial(_as_column, process._table), observation)
        super().__init__(process.batch_shape, process.event_shape)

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
        y = self._checked(value)

        def log_density(matched: Matched | None) -> Floats:
            (field, residual), log_ratio = self._restated(y, matched)
            return field.log_density(residual) + log_ratio.sum(-1)

        # An approximate solver's cavities are not those of its own density.
        if (matched := self._matched(y)) is not None and self.process._field.solver.is_exact:
            return self._total(require_definite(at_stationary_point(log_density, matched)))
        return self._total(require_definite(log_density(matched)))

    def _total(self, log_density: Floats) -> Floats:
        check_plates(self.batch_shape, log_density.shape, *self.event_shape)
        return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density) + jnp.zeros(
            self.batch_shape
        )

    def scored(
        self, y: Given, effort: Effort | None = None
    ) -> tuple[Floats, Errors, Matched | None]:
        """`log_prob`, with no derivative; the errors that it is of; and a start for the next."""
        matched = self._matched(y := self._checked(y), effort)
        (field, residual), log_ratio = self._restated(y, matched)
        log_density, found = field.scored(residual)
        if matched is not None:
            scores = Errors(0.0, 0.0, log_ratio).full()
            found = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), found, scores)
        elif type(self.observation) is not Observation:
            # A transform's slope is a change in the sd.
            slopes = field.solver.of_errors(log_ratio)
            padding = [(0, 0)] * (slopes.ndim - 1) + [
                (0, found.errors.shape[-1] - slopes.shape[-1])
            ]
            found = found._replace(log_sds=found.log_sds - jnp.pad(slopes, padding))
        return self._total(log_density + log_ratio.sum(-1)), found, matched

    def loo_log_prob(self, y: Given) -> Values:
        """log p(yᵢ | every other y), with fᵢ integrated out: the terms that `arviz.loo` needs."""
        terms = self.observation.log_predictive(y := self._checked(y), *self.cavity(y))
        return jnp.where(self.process._field.observed, terms, 0.0)

    def predict(
        self,
        y: Given,
        x_new: Given,
        *,
        new_mean: Given = None,
        term: str | Sequence[str] | None = None,
    ) -> Prediction:
        """The distribution of f, without its noise, or of its `term`, at the locations `x_new`."""
        field, residual = self.given(self._checked(y))
        targets, new_mean, _ = self.process._targets(x_new, term, False, new_mean, None)
        mean, variance = require_definite(field.predict(residual, targets))
        return Prediction.of(mean + new_mean, variance)

    def given(self, y: Values) -> Conditioned:
        """The Gaussian data that stand for y."""
        return self._restated(y, self._matched(y))[0]

    def cavity(self, y: Values) -> tuple[Values, Values]:
        """The mean and the variance of f at each site, given the measurements at all others."""
        if (matched := self._matched(y)) is not None:
            return require_definite((matched.mean, matched.variance))
        field, residual = self.given(y)
        error, variance = require_definite(field.leave_one_out(residual))
        near, least = self.observation.match(y), field.at_least_jitter(0.0, field.x)
        return near.values - error, jnp.maximum(variance - near.noise, least)

    def _checked(self, y: Given) -> Values:
        y = self.process._shaped(y)
        if is_concrete(y, observed := self.process._field.observed):
            check_finite("y", np.where(observed, y, 0.0), row_axis=-1)
        # A missing value takes another's place, so that no NaN reaches a gradient.
        return jnp.where(observed, y, jnp.nanmax(y))

    def _field_for(self, y: Values) -> Field:
        """Where the field is latent, each replicate has a noise of its own."""
        field, shape = self.process._field, jnp.broadcast_shapes(y.shape, self.process.shape())
        if not self.observation.is_latent:
            return field
        field = Fields.of(field, shape[:-1]) if shape[:-1] and not field.batch_rank else field
        if shape[:-1] != field.x.shape[:-2]:
            raise ValueError(f"y has shape {y.shape}, but the latent fields have {self.shape()}.")
        return field

    def _restated(self, y: Values, matched: Matched | None) -> tuple[Conditioned, Values]:
        """Gaussian data, and what each measurement's log density has beyond theirs."""
        field, mean = self._field_for(y), self.process.mean
        if matched is None:
            near = self.observation.match(y)
        else:
            values, noise, centre, variance = matched
            theirs = normal_log_density(values, centre, variance + noise)
            ours = self.observation.log_predictive(y + jnp.zeros_like(centre), centre, variance)
            near = Match(values, noise, ours - theirs)
        zero = jnp.zeros(jnp.broadcast_shapes(y.shape, mean.shape))
        residual, log_ratio = (
            jnp.where(field.observed, v, zero) for v in (near.values - mean, near.log_ratio)
        )
        return Conditioned(replace(field, noise=field.noise + near.noise), residual), log_ratio

    def _matched(self, y: Values, effort: Effort | None = None) -> Matched | None:
        """What expectation propagation finds, if the observation needs it."""
        if not self.observation.is_latent:
            return None
        field, mean = self._field_for(y), self.process.mean + jnp.zeros(y.shape)
        prior = self.process.variance + 0 * mean
        centre, precision = self.observation.rough(y)
        precision = jnp.where(field.observed, precision, 0.0)
        values, noise = jnp.where(precision > 0, centre, mean), 1 / (precision + FLAT / prior)

        def match(now: Matched) -> Match:
            # Traced, so that observations do not mistake it for an array that NumPy can take.
            pairs = zip(self._match(y + jnp.zeros_like(now.mean), now), now[:2], strict=False)
            return Match(*(jnp.where(field.observed, *pair) for pair in pairs))

        return propagate(
            field, mean, Matched(values, noise, mean, prior), match, effort or self._effort
        )

    def _match(self, y: Values, now: Matched) -> Match:
        """The Gaussian measurement whose log density has y's slope and bend, in the cavity."""
        log_density = lambda mean: self.observation.log_predictive(y, mean, now.variance)  # noqa: E731
        slope, bend = slope_and_bend(log_density, now.mean)
        total = 1 / jnp.maximum(bend, FLAT / now.variance)
        return Match(now.mean + slope * total, jnp.maximum(total - now.variance, 1e-14 * total))


def as_observed(process: GaussianProcess | ObservedProcess) -> ObservedProcess:
    return (
        process if isinstance(process, ObservedProcess) else ObservedProcess(process, Observation())
    )


def _as_column(table: Given, values: Given) -> Given:
    """An observation's parameter that is a column of a table, as an array."""
    if not isinstance(column := as_table(values), pd.Series):
        return (
            np.asarray(values) if isinstance(values, jax.Array) and is_concrete(values) else values
        )
    column = aligned(table, observation=column)["observation"]
    check_finite(f"The column {column.name!r}", as_floats(str(column.name), column))
    return column.to_numpy(bool if column.dtype.kind == "b" else float)
