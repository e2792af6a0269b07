"""An exact change of variables under which the posterior is close to standard normal.

The outer values come from a skewed normal that is matched to the surrogate's marginal, and the
inner ones from the surrogate given those. A poor match costs time, and not accuracy.
"""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import numpy as np
from scipy import optimize, special, stats

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Draw, Floats, Matrix, Points, Records, Scalar, Vector
from jaxspec.inference.sites import Model, log_joint
from jaxspec.inference.whitening.mode import Mode
from jaxspec.inference.whitening.surrogate import Surrogate
from jaxspec.numerics.importance import normalized, resample, tempered

# Proposals need heavier tails than the density that they explore.
_DEGREES_OF_FREEDOM = 6
# Rounds, each of enough draws for the 5% quantiles of a few values.
_MAX_ROUNDS, _DRAWS = 12, 500
# Outer values that are tried for each that is drawn.
_CANDIDATES = 8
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
    """Draws from a heavy-tailed version of `approximation`, and their log density."""
    white = rng.standard_t(_DEGREES_OF_FREEDOM, (size, len(approximation.centre)))
    values, log_jacobian = approximation(white)
    return values, stats.t.logpdf(white, _DEGREES_OF_FREEDOM).sum(-1) - log_jacobian


def approximate(
    log_density: Callable[[np.ndarray], np.ndarray],
    approximation: SkewedNormal,
    rng: np.random.Generator,
    size: int,
) -> SkewedNormal:
    """Improve an `approximation` to `log_density`, in rounds of `size` weighted draws."""

    for _ in range(_MAX_ROUNDS if len(approximation.centre) else 0):
        values, log_proposal = _propose(approximation, rng, size)
        weights, power = tempered(log_density(values) - log_proposal, _LEAST_EFFICIENCY * size)
        approximation = SkewedNormal.matching(values, weights)
        if power == 1:
            break
    return approximation


class Whitening(eqx.Module):
    surrogate: Surrogate
    marginal: SkewedNormal

    @classmethod
    def of(cls, mode: Mode, rng: np.random.Generator) -> "Whitening":
        surrogate = mode.surrogate
        start = SkewedNormal.normal(
            mode.outer, np.linalg.inv(surrogate.outer_curvature(mode.outer))
        )
        return cls(surrogate, approximate(surrogate.log_marginal, start, rng, _DRAWS))

    def following(self, surrogate: Surrogate, rng: np.random.Generator) -> "Whitening":
        """That of a surrogate that is like this one's."""
        return Whitening(surrogate, approximate(surrogate.log_marginal, self.marginal, rng, _DRAWS))

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Matrix, float]:
        """Positions from the surrogate's own posterior, by resampling; and the log of its mass."""
        count = max(_DRAWS, _CANDIDATES * size) if len(self.marginal.centre) else 1
        outer, log_proposal = _propose(self.marginal, rng, count)
        log_weights = np.nan_to_num(self.surrogate.log_marginal(outer) - log_proposal, nan=-np.inf)
        white = rng.normal(size=(size, self.surrogate.coordinates.num_inner))
        rows = rng.permutation(resample(normalized(log_weights), size, rng))
        return np.hstack([outer[rows], white]), special.logsumexp(log_weights) - np.log(count)

    @property
    def size(self) -> int:
        return self.surrogate.coordinates.outer.size + self.surrogate.coordinates.num_inner

    @property
    def num_adapted(self) -> int:
        return self.size

    @property
    def model(self) -> Model:
        return self.surrogate.model

    def of_model(self, model: Model) -> "Whitening":
        return replace(self, surrogate=replace(self.surrogate, model=model))

    def position(self, white: Points) -> tuple[Points, Floats]:
        """The surrogate's position at white coordinates, and the log Jacobian."""
        size = self.surrogate.coordinates.outer.size
        outer, log_jacobian = self.marginal(white[..., :size])
        return array_module(outer).concatenate([outer, white[..., size:]], -1), log_jacobian

    def __call__(self, white: Vector) -> tuple[Draw, Scalar]:
        """Every site's unconstrained value, and the log Jacobian."""
        position, outer_part = self.position(white)
        values, inner_part = self.surrogate.site_values(position)
        return values, outer_part + inner_part

    def log_posterior(self, model: Model, white: Vector) -> Scalar:
        values, log_jacobian = self(white)
        return log_joint(model, values) + log_jacobian

    def constrain(self, white: Points) -> Records:
        """The latent and deterministic sites at white coordinates of shape `(..., size)`."""
        draws = self.surrogate.placed(self.position(white.reshape(-1, self.size))[0]).draws
        return {name: v.reshape(white.shape[:-1] + v.shape[1:]) for name, v in draws.items()}
