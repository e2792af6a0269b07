"""Two sets of coordinates, each with a skewed Student's t that is matched to the posterior.

In the *centred* frame the surrogate's inner values are standard normal, which suits strong data.
Weak data are far from any quadratic, and suit the *plain* frame of the model's own sites. Most
data are strong at some frequencies and weak at others, so the samplers use both.
"""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jaxspec.arrays.types import Matrix, Records, Vector
from jaxspec.inference.whitening.marginal import SkewedNormal, Whitening
from jaxspec.inference.whitening.mode import Mode
from jaxspec.inference.whitening.probe import Probe
from jaxspec.inference.whitening.surrogate import Surrogate

# More than the dimensions. In many of those, heavy tails would waste most draws.
_FREEDOM = 30
# For each dimension, the draws that earn half the trust: in a covariance, and in a mean.
_FOR_COVARIANCE, _FOR_MEAN = 3.0, 0.5


class Visited(NamedTuple):
    """Rows of parameters at which the posterior is known."""

    draws: Records
    # As `Coordinates.point`, with no shift.
    point: Matrix
    log_masses: Matrix
    log_density: Vector


class Located(NamedTuple):
    """Rows of a surrogate's positions, and the log Jacobian from those to the points."""

    position: Matrix
    log_jacobian: Vector


class Frame(NamedTuple):
    """Its marginal covers the whole position."""

    surrogate: Surrogate
    marginal: SkewedNormal
    # The part of a position that is standard normal until draws say otherwise.
    standard: slice

    @classmethod
    def pair(cls, mode: Mode, rng: np.random.Generator) -> list["Frame"]:
        """The centred frame, and the plain one, which must be `matched` before it is used."""
        at, marginal = mode.surrogate.coordinates, Whitening.of(mode, rng).marginal
        unshifted = replace(at, variance_directions=0 * at.variance_directions)
        plain = Surrogate.flat(mode.surrogate.model, unshifted)
        marginal, first = marginal.padded(at.num_inner), at.outer.size
        return [
            cls(mode.surrogate, marginal, slice(first, None)),
            cls(plain, marginal, slice(first, first + at.innovations.size)),
        ]

    @property
    def size(self) -> int:
        return len(self.marginal.root)

    @property
    def degrees_of_freedom(self) -> int:
        return self.size + _FREEDOM

    @property
    def whitening(self) -> Whitening:
        return Whitening(self.surrogate, self.marginal)

    def log_student(self, white: Matrix) -> Vector:
        freedom = self.degrees_of_freedom
        return -(freedom + self.size) / 2 * np.log1p(np.square(white).sum(-1) / freedom)

    def drawn(self, count: int, rng: np.random.Generator) -> Matrix:
        """White coordinates from the Student's t."""
        scale = self.degrees_of_freedom / rng.chisquare(self.degrees_of_freedom, (count, 1))
        return np.sqrt(scale) * rng.normal(size=(count, self.size))

    def moved(self, white: Matrix, size: float, rng: np.random.Generator) -> Matrix:
        """By a step that leaves the Student's t as it is. One of `size` 1 ends anywhere in it."""
        freedom = self.degrees_of_freedom
        scale = (freedom + np.square(white).sum(1)) / rng.chisquare(freedom + self.size, len(white))
        fresh = np.sqrt(scale)[:, None] * rng.normal(size=white.shape)
        return np.sqrt(1 - size**2) * white + size * fresh

    def visit(self, probe: Probe, white: Matrix) -> tuple[Visited, Vector]:
        """The posterior at these white coordinates, and the log of this frame's density there."""
        at, (position, outer_part) = self.surrogate.coordinates, self.marginal(white)
        wanted = attrgetter("draws", "raw", "inner", "log_masses", "log_jacobian")
        draws, raw, inner, log_masses, inner_part = self.surrogate.placed(position, wanted)
        point = np.hstack([position[:, : at.outer.size], inner]) + at.shift(log_masses)
        found = probe(raw, keep=attrgetter("log_density"))
        visited = Visited(draws, point, log_masses, np.where(np.isfinite(found), found, -np.inf))
        return visited, self.log_student(white) - outer_part - inner_part

    def locate(self, visited: Visited) -> Located:
        at = self.surrogate.coordinates
        outer, inner = np.hsplit(visited.point - at.shift(visited.log_masses), [at.outer.size])
        white, log_jacobian = self.surrogate.white_of(outer, inner)
        return Located(np.hstack([outer, white]), log_jacobian)

    def white_at(self, located: Located) -> tuple[Matrix, Vector]:
        """And the log of this frame's density there."""
        white, log_jacobian = self.marginal.inverse(located.position)
        return white, self.log_student(white) - log_jacobian - located.log_jacobian

    def matched(self, position: Matrix, weights: Vector, count: float) -> "Frame":
        """To weighted positions that are worth `count` independent ones."""
        # A draw far out in a tail can overflow.
        rows = np.isfinite(position).all(1) & (weights > 0)
        position, weights = position[rows], weights[rows]
        first = self.surrogate.coordinates.outer.size
        outer = SkewedNormal.matching(position[:, :first], weights)
        scores = np.hstack([outer.scores(position[:, :first]), position[:, first:]])
        mean = np.average(scores, 0, weights)
        covariance = np.atleast_2d(np.cov(scores.T, aweights=weights))
        # Few draws cannot fix many moments, so those are shrunk to what is known without them.
        trust, known = count / (count + _FOR_COVARIANCE * self.size), np.diag(covariance.diagonal())
        known[self.standard, self.standard] = np.eye(len(known[self.standard]))
        mean[self.standard] *= count / (count + _FOR_MEAN * self.size)
        normal = SkewedNormal.normal(mean, trust * covariance + (1 - trust) * known)
        coefficients = np.hstack([outer.coefficients, normal.coefficients[:, first:]])
        return self._replace(marginal=SkewedNormal(coefficients, normal.root))

    def widened(self, factor: float) -> "Frame":
        """In the outer values."""
        is_outer = np.arange(self.size) < self.surrogate.coordinates.outer.size
        root = np.where(is_outer, factor, 1)[:, None] * self.marginal.root
        return self._replace(marginal=SkewedNormal(self.marginal.coefficients, root))
