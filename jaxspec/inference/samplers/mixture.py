"""A mixture of Student's t distributions, fitted to weighted draws in a few directions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxspec.arrays.types import Floats, Matrix, Vector
from jaxspec.numerics.importance import effective_size

# Heavy enough to cover a tail that is fitted too narrow, and light enough to waste few draws.
_DEGREES, _DEGREES_ACROSS = 12, 25
# Each component needs this many effective draws. It starts from as many of the pooled covariance.
_DRAWS_PER_COMPONENT, _PRIOR_DRAWS = 60, 25
_MAX_COMPONENTS, _ITERATIONS = 8, 15
# One more component, of this share and this many times the pooled covariance, bounds the weights.
_DEFENSIVE_SHARE, _DEFENSIVE_WIDTH = 0.1, 2.0


def _log_peak(degrees: float, dim: int) -> float:
    """The log density of a standard t at its centre."""
    gammas = special.gammaln((degrees + dim) / 2) - special.gammaln(degrees / 2)
    return gammas - dim / 2 * np.log(degrees * np.pi)


class Mixture(NamedTuple):
    """A mixture along the first few of the orthonormal `axes`, and a t along each of the rest."""

    axes: Matrix
    shares: Vector
    means: Matrix
    roots: Floats

    @classmethod
    def standard(cls, axes: Matrix, count: int) -> "Mixture":
        return cls(axes, np.ones(1), np.zeros((1, count)), np.eye(count)[None])

    @classmethod
    def blend(cls, parts: Sequence["Mixture"], shares: Sequence[float]) -> "Mixture":
        """Of mixtures on the same axes."""
        each = [
            (s * part.shares, part.means, part.roots) for s, part in zip(shares, parts, strict=True)
        ]
        return cls(parts[0].axes, *map(np.concatenate, zip(*each, strict=True)))

    def largest(self, count: int) -> "Mixture":
        k = np.argsort(-self.shares)[:count]
        return Mixture(
            self.axes, self.shares[k] / self.shares[k].sum(), self.means[k], self.roots[k]
        )

    def draw(self, rng: np.random.Generator, size: int) -> Matrix:
        k, count = rng.choice(len(self.shares), size, p=self.shares), self.means.shape[1]
        shocks = rng.normal(size=(size, count)) * np.sqrt(
            _DEGREES / rng.chisquare(_DEGREES, (size, 1))
        )
        along = self.means[k] + np.einsum("nij,nj->ni", self.roots[k], shocks)
        across = rng.standard_t(_DEGREES_ACROSS, (size, len(self.axes) - count))
        return np.hstack([along, across]) @ self.axes.T

    def log_density(self, white: Matrix) -> Vector:
        along, across = np.hsplit(white @ self.axes, [self.means.shape[1]])
        decay = (_DEGREES_ACROSS + 1) / 2 * np.log1p(across**2 / _DEGREES_ACROSS).sum(1)
        peak = _log_peak(_DEGREES, along.shape[1]) + across.shape[1] * _log_peak(_DEGREES_ACROSS, 1)
        return np.logaddexp.reduce(self._terms(along)[0]) + peak - decay

    def _terms(self, along: Matrix) -> tuple[Matrix, Matrix]:
        """For each component and draw: the log density with its share, and the squared distance."""
        squares = np.square((along - self.means[:, None]) @ np.linalg.inv(self.roots).mT).sum(-1)
        heights = np.log(self.shares) - np.log(self.roots.diagonal(0, 1, 2)).sum(1)
        decay = (_DEGREES + along.shape[1]) / 2 * np.log1p(squares / _DEGREES)
        return heights[:, None] - decay, squares

    def refitted(self, white: Matrix, weights: Vector, rng: np.random.Generator) -> "Mixture":
        """By expectation–maximisation, with each covariance shrunk towards the pooled one."""
        along, size = white @ self.axes[:, : self.means.shape[1]], effective_size(weights)
        count, dim = int(np.clip(size // _DRAWS_PER_COMPONENT, 1, _MAX_COMPONENTS)), along.shape[1]
        centre = weights @ along
        pooled = (along - centre).T * weights @ (along - centre)
        pooled = (size * pooled + _PRIOR_DRAWS * np.eye(dim)) / (size + _PRIOR_DRAWS)
        starts = (centre + along[rng.choice(len(along), count, p=weights)]) / 2
        roots = np.tile(np.linalg.cholesky(pooled), (count, 1, 1))
        fitted = Mixture(self.axes, np.full(count, 1 / count), starts, roots)
        for _ in range(_ITERATIONS):
            terms, squares = fitted._terms(along)
            owned = special.softmax(terms, axis=0) * weights * size
            pulls, totals = owned * (_DEGREES + dim) / (_DEGREES + squares), owned.sum(1)
            means = (pulls @ along + centre) / (pulls.sum(1) + 1)[:, None]
            gaps = along - means[:, None]
            scatter = (gaps.mT * pulls[:, None]) @ gaps + _PRIOR_DRAWS * pooled
            roots = np.linalg.cholesky(scatter / (totals + _PRIOR_DRAWS)[:, None, None])
            fitted = Mixture(self.axes, (totals + 1) / (size + count), means, roots)
        return Mixture(
            self.axes,
            np.append((1 - _DEFENSIVE_SHARE) * fitted.shares, _DEFENSIVE_SHARE),
            np.vstack([fitted.means, centre]),
            np.vstack([fitted.roots, np.linalg.cholesky(_DEFENSIVE_WIDTH * pooled)[None]]),
        )
