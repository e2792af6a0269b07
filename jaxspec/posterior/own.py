"""Predictions under a user's own likelihood function, on the scale of the data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxspec.arrays.types import AtTargets, Floats, Given, Records
from jaxspec.observations.base import Observation
from jaxspec.posterior.replay import Replay
from jaxspec.process.prediction import Prediction
from jaxspec.runtime.batches import map_rows

# Quantiles come from this many draws at each target, unless they would exceed this many in all.
_DRAWS, _VALUES_HELD = 4096, 2**25


@dataclass(frozen=True, repr=False)
class OwnPrediction(Prediction):
    """Its components are of the field, one for each draw of the parameters.

    Moments and densities are by quadrature. NumPyro's distributions need have no cumulative
    distribution function, so quantiles and exceedances come from draws.
    """

    _likelihood: Any = field(default=None, kw_only=True)
    _draws: Any = field(default=None, kw_only=True)

    @classmethod
    def through(cls, latent: Prediction, likelihood: Replay, draws: Records) -> "OwnPrediction":
        parts = latent.component_means, latent.component_variances, _Own()
        return cls(*parts, _likelihood=likelihood, _draws=draws)

    @property
    def mean(self) -> AtTargets:
        return self._moments[0].mean(0)

    @property
    def variance(self) -> AtTargets:
        return self._moments[1].mean(0) + self._moments[0].var(0)

    def log_prob(self, y: Given) -> AtTargets:
        if self._likelihood.outline.is_noiseless:
            raise ValueError("Only a new observation has a density. Use include_noise=True.")
        terms = self._over_draws(_log_predictive, self._checked(y) + 0 * self.component_means[0])
        return special.logsumexp(terms, 0) - np.log(len(terms))

    def exceedance(self, threshold: Given) -> AtTargets:
        return np.mean(self._values > self._checked(threshold), 0)

    def _quantile(self, q: float) -> AtTargets:
        return np.quantile(self._values, q, 0, method="inverted_cdf")

    def _by_blocks(self, function: Callable[..., AtTargets], *values: Floats) -> AtTargets:
        return function(self, *values)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        return self._over_draws(_moments)

    @cached_property
    def _values(self) -> Floats:
        means = self.component_means
        count = max(min(_DRAWS // len(means), _VALUES_HELD // means.size), 1)
        return self._over_draws(_drawn, count).reshape(-1, *means.shape[1:])

    def _over_draws(self, function: Callable[..., Any], *args: Any) -> Any:
        index = np.arange(len(self.component_means))
        rows = self._draws, self.component_means, self.component_variances, index
        return map_rows(function, (self._likelihood, *args), rows, 8)


class _Own(Observation):
    """It tells those who have formulas for normals that this is none."""


def _moments(likelihood: Replay, row: tuple) -> tuple[Floats, Floats]:
    return likelihood(row[0]).moments(*row[1:3])


def _log_predictive(likelihood: Replay, y: Floats, row: tuple) -> Floats:
    return likelihood(row[0]).log_predictive(y, *row[1:3])


def _drawn(likelihood: Replay, count: int, row: tuple) -> Floats:
    draw, mean, variance, index = row
    first, second = jax.random.split(jax.random.key(index))
    f = mean + variance**0.5 * jax.random.normal(first, (count, *mean.shape))
    return likelihood(draw).measure(second, f)
