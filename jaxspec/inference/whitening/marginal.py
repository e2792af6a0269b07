"""An exact change of variables under which the posterior is close to standard normal.

The outer values come from a skewed normal that is matched to the surrogate's marginal, and the
inner ones from the surrogate given those. A poor match costs time, and not accuracy.
"""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import numpy as np
from scipy import linalg, optimize, special, stats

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
_NEWTON_STEPS = 60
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
        values, slope = self._skewed(white @ self.root.T)
        return values, array_module(slope).log(slope * self.root.diagonal()).sum(-1)

    def _skewed(self, t: Floats) -> tuple[Floats, Floats]:
        """The values, and their slopes."""
        terms, (_, b, c, d) = _terms(t), self.coefficients
        slope = b + 2 * (c * terms[..., 2] - d * terms[..., 3]) / (1 + t**2) ** 0.5
        return (terms * self.coefficients.T).sum(-1), slope

    def scores(self, values: Matrix) -> Matrix:
        """The t of each value. Newton's method starts beyond it, and so cannot overshoot."""
        a, b = self.coefficients[:2]
        t = (values - a) / b
        for _ in range(_NEWTON_STEPS):
            found, slope = self._skewed(t)
            t -= (step := (found - values) / slope)
            if not (np.abs(step) > 1e-10).any():
                break
        return t

    def inverse(self, values: Matrix) -> tuple[Matrix, Vector]:
        """The standard normals for rows of values, and the log Jacobian of `__call__` there."""
        scores = self.scores(values)
        white = linalg.solve_triangular(self.root, scores.T, lower=True, check_finite=False).T
        return white, self(white)[1]

    def padded(self, count: int) -> "SkewedNormal":
        """With this many standard normals after its own values."""
        more = np.outer([0.0, 1.0, 0.0, 0.0], np.ones(count))
        return SkewedNormal(
            np.hstack([self.coefficients, more]), linalg.block_diag(self.root, np.eye(count))
        )

    @classmethod
    def matching(cls, values: Matrix, weights: Vector) -> "SkewedNormal":
        """The one that is closest in its quantiles and correlations to a weighted sample."""
        terms, levels = _terms(_SCORES), special.ndtr(_SCORES)
        coefficients = np.zeros((4, size := values.shape[1]))
        for k, column in enumerate(values.T):
            wanted = np.quantile(column, levels, weights=weights, method="inverted_cdf")
            least = _LEAST_SLOPE * (np.ptp(wanted) / np.ptp(_SCORES) + 1e-12)
            bounds = [-np.inf, least, 0, 0], np.inf
            coefficients[:, k] = optimize.lsq_linear(terms, wanted, bounds, "bvls").x
        scores = cls(coefficients, np.eye(size)).scores(values)
        covariance = np.cov(scores.T, aweights=weights).reshape(size, size)
        return cls(coefficients, cls.normal(values[0], covariance).root)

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

    def draw(self, rng: np.random.Generator, size: int) -> Matrix:
        """Positions from the surrogate's own posterior, by resampling."""
        count = _CANDIDATES * size if len(self.marginal.centre) else 1
        outer, log_proposal = _propose(self.marginal, rng, count)
        weights = normalized(self.surrogate.log_marginal(outer) - log_proposal)
        white = rng.normal(size=(size, self.surrogate.coordinates.num_inner))
        return np.hstack([outer[rng.permutation(resample(weights, size, rng))], white])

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
        size = len(self.marginal.root)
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
