"""Stage 3. A skewed normal, matched to the outer values' marginal by importance sampling."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from scipy import special, stats

from jaxspec.numerics.checks import array_module
from jaxspec.numerics.importance import tempered
from jaxspec.numerics.types import Floats, Matrix, Points, Vector

# Proposals need heavier tails than the density that they explore.
_DEGREES_OF_FREEDOM = 6
_MAX_ROUNDS = 12
# Beyond this skew one side is six times as steep as the other, and quantiles fit poorly.
_MAX_SKEW = 0.7
# The least share of a round's draws that must count, for their quantiles to be usable.
_LEAST_EFFICIENCY = 1 / 12


class SkewedNormal(eqx.Module):
    """x = centre + scale (t + skew (√(1 + t²) − 1)), with t = root @ standard normals.

    The hyperbola has one slope on each side, which suits the log of a scale that may be zero.
    """

    centre: Vector
    scale: Vector
    skew: Vector
    root: Matrix

    def __call__(self, white: Points) -> tuple[Points, Floats]:
        """The values for standard normals `(..., d)`, and the log Jacobian."""
        xp = array_module(self, white)
        t = white @ self.root.T
        arc = xp.sqrt(1 + t**2)
        log_jacobian = xp.log((1 + self.skew * t / arc) * self.scale * self.root.diagonal()).sum(-1)
        return self.centre + self.scale * (t + self.skew * (arc - 1)), log_jacobian

    @classmethod
    def matching(cls, values: np.ndarray, weights: np.ndarray) -> "SkewedNormal":
        """The one with the median, 5% and 95% quantiles and correlations of a weighted sample."""
        low, centre, high = np.quantile(
            values, [0.05, 0.5, 0.95], axis=0, weights=weights, method="inverted_cdf"
        )
        z = special.ndtri(0.95)
        scale = (high - low) / (2 * z)
        skew = np.clip(
            ((high + low) / 2 - centre) / scale / (np.hypot(1, z) - 1), -_MAX_SKEW, _MAX_SKEW
        )
        lifted = (values - centre) / scale + skew
        t = (lifted - skew * np.sqrt(lifted**2 + 1 - skew**2)) / (1 - skew**2)
        correlations = cls.normal(centre, np.atleast_2d(np.cov(t.T, aweights=weights))).root
        return cls(centre, scale, skew, correlations)

    @classmethod
    def normal(cls, mean: Vector, covariance: Matrix) -> "SkewedNormal":
        sd = np.sqrt(np.diagonal(covariance))
        return cls(mean, sd, 0 * sd, np.linalg.cholesky(covariance / np.outer(sd, sd)))


def propose(
    approximation: SkewedNormal, rng: np.random.Generator, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from a heavy-tailed version of `approximation`, with their log density."""
    dim = len(approximation.centre)
    white = rng.standard_t(_DEGREES_OF_FREEDOM, (size, dim))
    values, log_jacobian = approximation(white)
    return values, stats.t.logpdf(white, _DEGREES_OF_FREEDOM).sum(-1) - log_jacobian


def approximate(
    log_density: Callable[[np.ndarray], np.ndarray],
    approximation: SkewedNormal,
    rng: np.random.Generator,
    size: int,
) -> SkewedNormal:
    """Improve an `approximation` to `log_density`, in rounds of `size` weighted draws."""
    settled = 0
    for _ in range(_MAX_ROUNDS if len(approximation.centre) else 0):
        values, log_proposal = propose(approximation, rng, size)
        weights, power = tempered(log_density(values) - log_proposal, _LEAST_EFFICIENCY * size)
        approximation = SkewedNormal.matching(values, weights)
        settled += power == 1
        if settled == 2:
            break
    return approximation
