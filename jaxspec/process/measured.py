"""A Gaussian field and the values that measure it, with the field integrated out."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxspec.arrays.types import Floats, Values
from jaxspec.kernels.batch import map_stack
from jaxspec.observations.base import (
    FLAT,
    Match,
    Observation,
    normal_log_density,
    slope_and_curvature,
)
from jaxspec.observations.likelihoods import Weighted
from jaxspec.process.arguments import require_definite
from jaxspec.process.field import Field, Fields
from jaxspec.process.propagation import Effort, Matched, at_stationary_point, propagate
from jaxspec.solvers.base import Errors


class Conditioned(NamedTuple):
    """A zero-mean field and its values, which tell of the process what the measurements do."""

    field: Field
    residual: Values


class Measured(eqx.Module):
    """y is an `observation` of mean + field. `y` has the shape of the whole batch."""

    field: Field
    mean: Floats
    observation: Observation
    y: Values
    # A power on each row's likelihood.
    weights: Floats | None = None
    effort: ClassVar[Effort] = Effort()

    @property
    def likelihood(self) -> Observation:
        if self.weights is None:
            return self.observation
        return Weighted(self.observation, self.weights)

    def each(self, function: Callable[["Measured"], PyTree]) -> PyTree:
        """`function` of each step, if NumPyro's scan has stacked some."""
        return map_stack(function, self.field.num_steps, self)

    def log_density(self) -> Floats:
        """For each field of the batch."""

        def total(matched: Matched | None) -> Floats:
            (field, residual), log_ratio = self._restated(matched)
            return field.log_density(residual) + log_ratio.sum(-1)

        # An approximate solver's cavities are not those of its own density.
        if (matched := self._matched()) is not None and self.field.solver.is_exact:
            return require_definite(at_stationary_point(total, matched))
        return require_definite(total(matched))

    def scored(self, effort: Effort | None) -> tuple[Floats, Errors, Matched | None]:
        """`log_density`, with no derivative; the errors that it is of; and a start for the next."""
        (field, residual), log_ratio = self._restated(matched := self._matched(effort))
        log_density, errors = field.scored(residual)
        if matched is not None:
            scores = Errors(0.0, 0.0, log_ratio).full()
            errors = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), errors, scores)
        elif type(self.observation) is not Observation:
            # A transform's slope is a change in the sd.
            slopes = field.solver.of_errors(log_ratio)
            extra = errors.errors.shape[-1] - slopes.shape[-1]
            slopes = jnp.pad(slopes, [(0, 0)] * (slopes.ndim - 1) + [(0, extra)])
            errors = errors._replace(log_sds=errors.log_sds - slopes)
        return log_density + log_ratio.sum(-1), errors, matched

    def conditioned(self) -> Conditioned:
        """The Gaussian data that stand for y."""
        return self._restated(self._matched())[0]

    def cavity(self) -> tuple[Values, Values]:
        """The mean and the variance of f at each site, given the measurements at all others."""
        if (matched := self._matched()) is not None:
            return require_definite((matched.mean, matched.variance))
        field, residual = self.conditioned()
        error, variance = require_definite(field.leave_one_out(residual))
        near, least = self.observation.match(self.y), field.at_least_jitter(0.0, field.x)
        return near.values - error, jnp.maximum(variance - near.noise, least)

    def left_out_terms(self, mean: Values, variance: Values) -> Values:
        """The log density of each value, from its `cavity`."""
        return self.likelihood.log_predictive(self.y, mean, variance)

    def _fields(self) -> Field:
        """Where the field is latent, each replicate has a noise of its own."""
        field, shape = self.field, self.y.shape[:-1]
        if not self.observation.is_latent:
            return field
        field = Fields.of(field, shape) if shape and not field.batch_rank else field
        if shape != field.x.shape[:-2]:
            raise ValueError(
                f"y has shape {self.y.shape}, but the latent fields have {field.x.shape[:-1]}."
            )
        return field

    def _restated(self, matched: Matched | None) -> tuple[Conditioned, Values]:
        """Gaussian data, and what each measurement's log density has beyond theirs."""
        field, zero = self._fields(), jnp.zeros(self.y.shape)
        if matched is None:
            near = self.observation.match(self.y)
        else:
            values, noise, centre, variance = matched
            theirs = normal_log_density(values, centre, variance + noise)
            ours = self.likelihood.log_predictive(self.y + zero, centre, variance)
            near = Match(values, noise, ours - theirs)
        residual, log_ratio = (
            jnp.where(field.observed, v, zero) for v in (near.values - self.mean, near.log_ratio)
        )
        return Conditioned(replace(field, noise=field.noise + near.noise), residual), log_ratio

    def _matched(self, effort: Effort | None = None) -> Matched | None:
        """What expectation propagation finds, if the observation needs it."""
        if not self.observation.is_latent:
            return None
        field, mean = self._fields(), self.mean + jnp.zeros(self.y.shape)
        prior = field.prior_variance(field.x) + field.noise + 0 * mean
        centre, precision = self.likelihood.rough(self.y)
        precision = jnp.where(field.observed, precision, 0.0)
        values, noise = jnp.where(precision > 0, centre, mean), 1 / (precision + FLAT / prior)

        def match(now: Matched) -> Match:
            # Traced, so that observations do not mistake it for an array that NumPy can take.
            pairs = zip(self._match(self.y + jnp.zeros_like(now.mean), now), now[:2], strict=False)
            return Match(*(jnp.where(field.observed, *pair) for pair in pairs))

        start = Matched(values, noise, mean, prior)
        return propagate(field, mean, start, match, effort or self.effort)

    def _match(self, y: Values, now: Matched) -> Match:
        """The Gaussian measurement whose log density has y's slope and curvature, in the cavity."""
        slope, curvature = slope_and_curvature(
            lambda mean: self.likelihood.log_predictive(y, mean, now.variance), now.mean
        )
        total = 1 / jnp.maximum(curvature, FLAT / now.variance)
        return Match(now.mean + slope * total, jnp.maximum(total - now.variance, 1e-14 * total))


class MatchedAtMode(Measured):
    """Laplace's approximation, which the draws of fit files 1 and 2 came from and predict by."""

    effort: ClassVar[Effort] = Effort(tolerance=1e-20)

    def _match(self, y: Values, now: Matched) -> Match:
        f = now.mean + (now.values - now.mean) * now.variance / (now.variance + now.noise)
        slope, curvature = slope_and_curvature(lambda f: self.likelihood.log_likelihood(y, f), f)
        noise = 1 / jnp.maximum(curvature, FLAT / now.variance)
        return Match(f + slope * noise, noise)
