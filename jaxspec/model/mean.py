"""The linear mean: a constant, a polynomial trend, then the covariates."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from jaxspec.arrays.types import Floats, Locations, Matrix, Scalar, Values, Vector
from jaxspec.data.covariates import indicators
from jaxspec.data.table import Data
from jaxspec.numerics.drift import Drift
from jaxspec.observations.base import LOG_MEAN_SCALE

# In sds of the values, for each sd of a term.
SLOPE_SCALE = 5.0
# The prior sd of the level, in sds of the process.
_LEVEL_SCALE = 3.0


class Design(NamedTuple):
    """The terms after the constant that `data` define, for a trend of this degree."""

    data: Data
    trend: int
    # Otherwise the covariates are terms of the kernel.
    has_covariates: bool = True
    # In widths of the data, how far beyond them the trend goes on. By default it never ends.
    reach: float | None = None

    def __call__(self, x: Locations, covariates: Matrix) -> Matrix:
        """Shape `(n, terms)`. A categorical covariate has an indicator for each later level."""
        drift = Drift.scaled_to(*self._columns(self.data.x, self.data.covariates), self.trend)
        return drift.unscaled(*self._columns(x, covariates))

    @property
    def names(self) -> list[str]:
        names = [
            f"trend:{'*'.join(factors)}"
            for degree in range(1, self.trend + 1)
            for factors in combinations_with_replacement(self.data.coordinate_names, degree)
        ]
        return names + list(self._terms(self.data.covariates[:0]))

    def check(self) -> None:
        """Refuse terms whose slopes the data cannot tell apart."""
        data, names = self.data, self.names
        for name, levels in zip(data.covariate_names, data.levels, strict=True):
            if levels is not None and len(levels) == 1 and self.has_covariates:
                raise ValueError(f"Covariate {name!r} is always {levels[0]!r}. Leave it out.")
        seen = np.atleast_2d(data.observed).any(0)
        if len(names) + 1 >= seen.sum():
            raise ValueError(
                f"The mean has {len(names) + 1} coefficients for {seen.sum()} locations, leaving "
                "no covariance to fit. Use effects='smooth', fewer covariates, or a lower trend."
            )
        x, columns = self._columns(data.x[seen], data.covariates[seen])
        Drift.of(x, columns, self.trend, names[len(names) - columns.shape[1] :])

    def _columns(self, x: Locations, covariates: Matrix) -> tuple[Locations, Matrix]:
        x, sites = self.data.on_map(x), self.data.on_map(self.data.x)
        if self.reach is not None:
            margin = self.reach * np.ptp(sites, axis=0)
            x = x.clip(sites.min(0) - margin, sites.max(0) + margin)
        return x, self._terms(covariates).to_numpy(float)

    def _terms(self, covariates: Matrix) -> pd.DataFrame:
        if not self.has_covariates:
            return pd.DataFrame(covariates[:, :0])
        return indicators(covariates, self.data.covariate_names, self.data.levels)


class LinearMean(eqx.Module):
    """A prior for intercept + terms @ slope, relative to the data's centres and spreads."""

    level: Scalar
    y_sd: Scalar
    term_means: Vector
    term_sds: Vector

    @classmethod
    def of(cls, response: Values, terms: Matrix, level: float = 0.0) -> tuple["LinearMean", Values]:
        """The prior, and the least-squares residuals, which are NaN where y is missing."""
        observed = ~np.isnan(response)
        y, rows = response[observed], terms[np.nonzero(observed)[-1]]
        means, sds = rows.mean(0), terms.std(0)
        slope = np.linalg.lstsq((rows - means) / sds, y - y.mean())[0] / sds
        residuals = response - y.mean() - (terms - means) @ slope
        if np.nanstd(residuals) < 1e-9 * y.std():
            raise ValueError(
                "The trend and covariates explain the values exactly, leaving no covariance to fit."
            )
        return cls(np.float64(level), y.std(), means, sds), residuals

    def sample(self, terms: Matrix, variance: Scalar, convexity: Scalar) -> Floats:
        """Declare the coefficients, and give the mean at rows with these terms.

        Under a log link, y has the mean exp(level + variance/2) far from the data. The prior is on
        that, so the mean exists and is near the data's, however large the variance may be.
        """
        slope = jnp.zeros(count := terms.shape[1])
        if count:
            effects = numpyro.sample(
                "_effects", dist.Normal(0.0, SLOPE_SCALE).expand([count]).to_event(1)
            )
            slope = numpyro.deterministic("slope", effects * self.y_sd / self.term_sds)
        spread = ((_LEVEL_SCALE**2 * variance) ** -1 + (convexity / LOG_MEAN_SCALE) ** 2) ** -0.5
        level = self.level - convexity * variance / 2
        level += spread * numpyro.sample("_level", dist.Normal())
        intercept = level - self.term_means @ slope
        return numpyro.deterministic("intercept", intercept) + terms @ slope
