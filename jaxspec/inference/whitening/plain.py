"""A whitening for data that say little about the spectrum: the prior's own coordinates.

There the posterior is spread so widely that no quadratic in the features follows it. Such data
fix the sum of the variance and the noise, and hardly their ratio, so those two are sampled.
"""

import equinox as eqx
import numpy as np
from scipy import optimize

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Mask, Matrix, Points, Scalar, Vector
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.coordinates import Coordinates
from jaxspec.inference.whitening.marginal import SkewedNormal
from jaxspec.inference.whitening.stages import Whitening
from jaxspec.inference.whitening.surrogate import Surrogate, place_all

# In log ratio, either side of the draws' median.
_FARTHEST_CORNER = 10.0
# Of the marginal's spread.
_WIDENING = 1.5


class Corner(eqx.Module):
    """Two shears, from (log noise/variance, log of their sum) to (log noise, log variance)."""

    # The changes in a point that add 1 to every log variance, and to every log noise.
    to_variance: Vector
    to_noise: Vector
    # The ratio at which the two count alike, in the sites' own units.
    balance: Scalar

    @classmethod
    def of(cls, at: Coordinates, points: Matrix) -> "Corner":
        """With the balance that leaves the sum least spread at these points."""
        to_variance, to_noise = np.zeros((2, points.shape[1]))
        to_variance[len(to_variance) - at.others.size :] = at.variance_directions.sum(0)
        to_noise[at.hyperparameters.size : at.num_outer] = 1 / at.noise_power
        variance = _along(points, to_variance)
        ratio = _along(points, to_noise) - variance
        best = optimize.minimize_scalar(
            lambda balance: np.var(variance + np.logaddexp(0, ratio - balance)),
            bounds=np.median(ratio) + _FARTHEST_CORNER * np.array([-1, 1]),
        )
        return cls(to_variance, to_noise, np.float64(best.x))

    def __call__(self, straight: Points) -> Points:
        points = straight - self._noise_part(straight)
        return points + _along(points, self.to_variance)[..., None] * self.to_noise

    def straightened(self, points: Points) -> Points:
        straight = points - _along(points, self.to_variance)[..., None] * self.to_noise
        return straight + self._noise_part(straight)

    def _noise_part(self, straight: Points) -> Points:
        excess = _along(straight, self.to_noise) - self.balance
        return array_module(self, straight).logaddexp(0, excess)[..., None] * self.to_variance


def _along(points: Points, direction: Vector) -> Floats:
    """Zero if the model has no such direction."""
    return points @ direction / (direction @ direction + 1e-300)


class Plain(Whitening):
    """Innovations are left alone, and the marginal is of all the other values."""

    corner: Corner

    @classmethod
    def matching(cls, model: Model, whitening: Whitening, white: Matrix) -> "Plain":
        """From posterior draws, given as the `white` coordinates of another whitening."""
        at, positions = whitening.surrogate.coordinates, whitening.position(white)[0]
        values = place_all(model, whitening.surrogate, positions).values
        names = at.innovations.names + at.others.names
        inner = [values[name].reshape(len(white), -1) for name in names]
        points = np.hstack([positions[:, : at.num_outer], *inner])
        corner = Corner.of(at, points)
        matched = corner.straightened(points)[:, _is_no_innovation(at)]
        # A variance stands for itself again, and not for the height of its spectrum.
        at = eqx.tree_at(lambda c: c.variance_directions, at, 0 * at.variance_directions)
        return cls(Surrogate.flat(at), SkewedNormal.matching(matched, np.ones(len(white))), corner)

    def widened(self) -> "Plain":
        """Its draws may have missed a tail, and a proposal narrows more readily than it widens."""
        scales = np.array([1.0, _WIDENING, _WIDENING, _WIDENING])[:, None]
        marginal = SkewedNormal(scales * self.marginal.coefficients, self.marginal.root)
        return Plain(self.surrogate, marginal, self.corner)

    @property
    def is_matched(self) -> Mask:
        return _is_no_innovation(self.surrogate.coordinates)

    def position(self, white: Points) -> tuple[Points, Floats]:
        straight, log_jacobian = super().position(white)
        return self.corner(straight), log_jacobian


def _is_no_innovation(at: Coordinates) -> Mask:
    return np.repeat([True, False, True], [at.num_outer, at.innovations.size, at.others.size])
