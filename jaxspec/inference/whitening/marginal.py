"""Stage 3. A skewed normal, matched to the outer values' marginal by importance sampling."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from scipy import optimize, special

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Matrix, Points, Vector
from jaxspec.numerics.importance import tempered

# Proposals need heavier tails than the density that they explore.
_DEGREES_OF_FREEDOM = 6
_MAX_ROUNDS = 12
# The normal scores of the quantiles to match.
_SCORES = np.linspace(-2.4, 2.4, 13)
# The least share of the average slope that the map keeps, so that no tail is cut short.
_LEAST_SLOPE = 0.2
# The least share of a round's draws that must count, for their quantiles to be usable.
_LEAST_EFFICIENCY = 1 / 12


class SkewedNormal(eqx.Module):
    """x = a + b t + c u(t) − d u(−t), with t = root @ standard normals and u = (t + √(1 + t²))²/4.

    u is a parabola on one side and vanishes on the other. That makes a tail exponential, as it is
    for the logarithm of a scale that may be zero.
    """

    # a, b, c and d, as rows.
    coefficients: Matrix
    root: Matrix

    @property
    def centre(self) -> Vector:
        return _terms(np.zeros(())) @ self.coefficients

    def __call__(self, white: Points) -> tuple[Points, Floats]:
        """The values for standard normals `(..., d)`, and the log Jacobian."""
        xp, (_, b, c, d) = array_module(self, white), self.coefficients
        terms = _terms(t := white @ self.root.T)
        slope = b + 2 * (c * terms[..., 2] - d * terms[..., 3]) / xp.sqrt(1 + t**2)
        return (terms * self.coefficients.T).sum(-1), xp.log(slope * self.root.diagonal()).sum(-1)

    @classmethod
    def matching(cls, values: Matrix, weights: Vector) -> "SkewedNormal":
        """The one that is closest in its quantiles and correlations to a weighted sample."""
        terms, grid = _terms(_SCORES), np.linspace(-6, 6, 121)
        levels = special.ndtr(_SCORES)
        quantiles = np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")
        fits, scores = [], []
        for column, wanted in zip(values.T, quantiles.T, strict=True):
            least = _LEAST_SLOPE * (np.ptp(wanted) / np.ptp(_SCORES) + 1e-12)
            bounds = [-np.inf, least, 0, 0], np.inf
            fits.append(optimize.lsq_linear(terms, wanted, bounds, "bvls").x)
            scores.append(np.interp(column, _terms(grid) @ fits[-1], grid))
        covariance = np.atleast_2d(np.cov(scores, aweights=weights))
        return cls(np.transpose(fits), cls.normal(values[0], covariance).root)

    @classmethod
    def normal(cls, mean: Vector, covariance: Matrix) -> "SkewedNormal":
        sd = np.sqrt(np.diagonal(covariance))
        root = np.linalg.cholesky(covariance / np.outer(sd, sd))
        return cls(np.array([mean, sd, 0 * sd, 0 * sd]), root)


def _terms(t: Floats) -> Floats:
    xp = array_module(t)
    arc = xp.sqrt(1 + t**2)
    return xp.stack([xp.ones_like(t), t, (arc + t) ** 2 / 4, -((arc - t) ** 2) / 4], -1)


def _propose(
    approximation: SkewedNormal, rng: np.random.Generator, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from a heavy-tailed version of `approximation`, and their log density + a constant."""
    dim = len(approximation.centre)
    white = rng.standard_t(_DEGREES_OF_FREEDOM, (size, dim))
    values, log_jacobian = approximation(white)
    log_density = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(white**2 / _DEGREES_OF_FREEDOM)
    return values, log_density.sum(-1) - log_jacobian


def approximate(
    log_density: Callable[[np.ndarray], np.ndarray],
    approximation: SkewedNormal,
    rng: np.random.Generator,
    size: int,
) -> SkewedNormal:
    """Improve an `approximation` to `log_density`, in rounds of `size` weighted draws."""
    settled = 0
    for _ in range(_MAX_ROUNDS if len(approximation.centre) else 0):
        values, log_proposal = _propose(approximation, rng, size)
        weights, power = tempered(log_density(values) - log_proposal, _LEAST_EFFICIENCY * size)
        approximation = SkewedNormal.matching(values, weights)
        settled += power == 1
        if settled == 2:
            break
    return approximation
