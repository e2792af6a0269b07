"""A cheap stand-in for the posterior: the exact prior times a quadratic log-likelihood.

Given the outer values it is Gaussian in the inner ones, so those integrate out in closed form.
A *position* is the outer values, and then standard normals that stand for the inner ones.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxspec.arrays.types import Draw, Matrix, Scalar, Vector
from jaxspec.inference.sites import Model, parameters, run_at
from jaxspec.inference.whitening.coordinates import Conditional, Coordinates
from jaxspec.runtime.batches import map_rows

# Placing is cheap, so that many draws go in one call.
_BATCH = 256


class Placement(NamedTuple):
    """The inner values at a position, and the log Jacobian of the map to them."""

    inner: Vector
    log_jacobian: Scalar
    # The surrogate's log density of the outer values, with the inner ones integrated out.
    log_marginal: Scalar


class Surrogate(eqx.Module):
    """log-likelihood ≈ gradient′d − d′(curvature)d/2, with d = features − origin.

    The priors of the sites that declare no role count as likelihood.
    """

    coordinates: Coordinates
    origin: Vector
    gradient: Vector
    curvature: Matrix

    @classmethod
    def flat(cls, coordinates: Coordinates) -> "Surrogate":
        """The one under which a position is the point itself."""
        sizes = [coordinates.coefficients.size, coordinates.others.size, coordinates.noises.size]
        zero = np.zeros(coordinates.num_features)
        return cls(coordinates, zero, zero, np.diag(np.repeat([0.0, 1.0, 0.0], sizes)))

    def damped(self, damping: float) -> "Surrogate":
        """With this much more curvature in every direction, which keeps it nearer its origin."""
        units = self.coordinates.units(self.origin)
        curvature = self.curvature + np.diag(damping / units**2)
        return Surrogate(self.coordinates, self.origin, self.gradient, curvature)

    def place(self, given: Conditional, white: Vector) -> Placement:
        """Map standard normals to the inner values' conditional distribution."""
        gap = given.offset - self.origin
        bent = gap + self._unresolved(given.offset)
        has_prior = np.arange(len(white)) < self.coordinates.innovations.size
        precision = np.diag(has_prior) + given.slope.T @ self.curvature @ given.slope
        root = jnp.linalg.cholesky(precision)
        pull = given.slope.T @ (self.gradient - self.curvature @ bent)
        pull = solve_triangular(root, pull, lower=True)
        inner = solve_triangular(root, pull + white, lower=True, trans="T")
        log_jacobian = -jnp.log(jnp.diagonal(root)).sum()
        at_gap = gap @ self.gradient - bent @ self.curvature @ bent / 2
        return Placement(
            inner, log_jacobian, given.log_prior + at_gap + pull @ pull / 2 + log_jacobian
        )

    def _unresolved(self, features: Vector) -> Vector:
        """What the spectra's tails add to each noise, beyond first order.

        Data take the frequencies above the last knot for noise, and their variance goes as
        1/slope. That bends the ridge on which a rougher tail makes up for less noise. Along it
        the tail also starts higher, which about doubles the bend.
        """
        at = self.coordinates
        last, noises = np.array(at.last_knots, int), np.flatnonzero(at.is_noise)
        slope, usual = (values[last - 1] - values[last] for values in (features, self.origin))
        as_noise = self.curvature[np.ix_(noises, last)]
        as_noise /= jnp.diagonal(self.curvature)[noises, None] + 1e-300
        added = jnp.maximum(as_noise, 0.0) @ (2 * (slope - usual) ** 2 / slope)
        return jnp.pad(added, (len(features) - len(noises), 0))

    def site_values(self, model: Model, position: Vector) -> tuple[Draw, Placement]:
        """Every site's unconstrained value at a position."""
        outer, white = jnp.split(position, [self.coordinates.num_outer])
        placed = self.place(self.coordinates.conditional(model, outer), white)
        return self.coordinates.site_values(model, outer, placed.inner), placed

    def position_of(self, model: Model, point: Vector) -> Vector:
        """The position that leads to a point. The map is affine in the standard normals."""
        outer, inner = np.split(point, [self.coordinates.num_outer])
        probes = np.eye(len(inner) + 1, len(inner), -1)
        found = place_all(model, self, np.hstack([np.tile(outer, (len(probes), 1)), probes]))
        mean, responses = found.placement.inner[0], found.placement.inner[1:]
        return np.hstack([outer, np.linalg.solve((responses - mean).T, inner - mean)])

    def log_marginal(self, model: Model, outer: Matrix) -> Vector:
        """`Placement.log_marginal` at each row of outer values."""
        positions = np.pad(outer, [(0, 0), (0, self.coordinates.num_inner)])
        return place_all(model, self, positions).placement.log_marginal


class Placed(NamedTuple):
    """For each position: the latent and deterministic sites, and the unconstrained values."""

    draws: Draw
    values: Draw
    placement: Placement


def _place(model: Model, surrogate: Surrogate, position: Vector) -> Placed:
    values, placement = surrogate.site_values(model, position)
    return Placed(parameters(run_at(model, values)), values, placement)


def place_all(model: Model, surrogate: Surrogate, positions: Matrix) -> Placed:
    return map_rows(_place, (model, surrogate), positions, batch=_BATCH)


def made_definite(curvature: Matrix, coordinates: Coordinates) -> Matrix:
    """The curvature with its negative eigenvalues reversed, on a scale free of units.

    Zeroing them would let the surrogate rise for ever where the likelihood is convex.
    """
    if not np.isfinite(curvature).all():
        raise ValueError("The model's log density has no finite curvature near its mode.")
    # A coefficient that the data ignore has no curvature to judge by, so it takes its prior's.
    least = np.arange(len(curvature)) < coordinates.coefficients.size
    scale = np.sqrt(np.maximum(np.abs(np.diagonal(curvature)), least + 1e-300))
    eigenvalues, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    return (vectors * np.maximum(np.abs(eigenvalues), 1e-9)) @ vectors.T * np.outer(scale, scale)
