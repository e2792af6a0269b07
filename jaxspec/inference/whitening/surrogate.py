"""A cheap stand-in for the posterior: the exact prior times a quadratic log-likelihood.

Given the outer values it is Gaussian in the inner ones, so those integrate out in closed form.
A *position* is the outer values, and then standard normals that stand for the inner ones.
"""

from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxspec.arrays.types import Draw, Matrix, Scalar, Vector
from jaxspec.inference.sites import Model, parameters, run_at
from jaxspec.inference.whitening.coordinates import Conditional, Coordinates
from jaxspec.numerics.ascent import LONGEST_STEP, Scoring, ascend
from jaxspec.runtime.batches import map_rows

# Placing is cheap, so that many draws go in one call.
_BATCH = 128
# Powell's bound on the share of a curvature that a correction may leave.
_LEAST_BEND = 0.2
# Of the outer values, which are mostly logarithms: for differences, and to end a climb.
_DIFFERENCE, _TOLERANCE, _MAX_STEPS = 1e-3, 0.03, 20


class Placed(NamedTuple):
    """What a position stands for."""

    # The latent and deterministic sites; and their unconstrained values, as `Coordinates.raw`.
    draws: Draw
    raw: Vector
    inner: Vector
    features: Vector
    # `Coordinates.log_masses`; and the slopes of the shift that they make, in the coefficients.
    log_masses: Vector
    mass_slopes: Matrix
    # The way back: the standard normals for inner values that equal the position's last part.
    white: Vector
    # Of the map from the standard normals to the inner values.
    log_jacobian: Scalar
    # The surrogate's log density of the outer values, with the inner ones integrated out.
    log_marginal: Scalar


class Surrogate(eqx.Module):
    """log-likelihood ≈ gradient′d − d′(curvature)d/2, with d = features − origin.

    The priors of the sites that declare no role count as likelihood.
    """

    # For its priors alone, so a miniature will do.
    model: Model
    coordinates: Coordinates
    origin: Vector
    gradient: Vector
    curvature: Matrix
    # More curvature for each feature, which holds a step back and leaves volumes as they are.
    damping: Vector

    @classmethod
    def flat(cls, model: Model, coordinates: Coordinates) -> "Surrogate":
        """The one under which a position is the point itself."""
        at = coordinates
        sizes = [at.coefficients.size, at.others.size, at.noises.size]
        zero = np.zeros(sum(sizes))
        return cls(model, at, zero, zero, np.diag(np.repeat([0.0, 1.0, 0.0], sizes)), zero)

    def __call__(self, features: Matrix) -> Vector:
        """The log-likelihood at each row, less that at the origin."""
        gaps = features - self.origin
        return gaps @ self.gradient - (gaps @ self.curvature * gaps).sum(-1) / 2

    def definite(self) -> "Surrogate":
        """With the curvature's negative eigenvalues reversed, on a scale free of units.

        Zeroing them would let the surrogate rise for ever where the likelihood is convex.
        """
        if not np.isfinite(curvature := self.curvature).all():
            raise ValueError("The model's log density has no finite curvature near its mode.")
        # A feature that has an exact prior may have no curvature to judge by, so it takes 1.
        has_prior = Surrogate.flat(self.model, self.coordinates).curvature.diagonal() == 0
        scale = np.sqrt(np.maximum(np.abs(curvature.diagonal()), has_prior + 1e-300))
        eigenvalues, axes = np.linalg.eigh(curvature / np.outer(scale, scale))
        bends = (axes * np.maximum(np.abs(eigenvalues), 1e-9)) @ axes.T
        return replace(self, curvature=bends * np.outer(scale, scale))

    def damped(self, damping: float) -> "Surrogate":
        """With this much more curvature in every feature, which keeps it nearer its origin."""
        at, errors = self.coordinates, self.curvature.diagonal() ** -0.5
        units = np.where(at.is_noise, at.units(self.origin).clip(errors), 1)
        return replace(self, damping=damping / units**2)

    def corrected(self, last: "Surrogate | None") -> "Surrogate":
        """By the BFGS formula, over a short step: the information is only the curvature's mean."""
        if last is None:
            return self
        step, change = self.origin - last.origin, last.gradient - self.gradient
        expected, is_long = self.curvature @ step, np.abs(step).max() > 1
        if is_long or not change @ step > _LEAST_BEND * expected @ step:
            return self
        update = np.outer(change, change / (change @ step)) - np.outer(
            expected, expected / (expected @ step)
        )
        return replace(self, curvature=self.curvature + update)

    def place(self, given: Conditional, white: Vector) -> tuple[Vector, Vector, Scalar, Scalar]:
        """Map standard normals to the inner values' conditional distribution. See `Placed`."""
        gap, slope = given.offset - self.origin, given.slope
        has_prior = np.arange(len(white)) < self.coordinates.innovations.size
        precision = np.diag(has_prior) + slope.T @ self.curvature @ slope
        log_jacobian = -jnp.log(jnp.diagonal(jnp.linalg.cholesky(precision))).sum()
        root = jnp.linalg.cholesky(precision + slope.T * self.damping @ slope)
        bent = self.curvature @ gap + self.damping * gap
        pull = solve_triangular(root, slope.T @ (self.gradient - bent), lower=True)
        inner = solve_triangular(root, pull + white, lower=True, trans="T")
        at_gap = gap @ (self.gradient - bent / 2)
        log_marginal = given.log_prior + at_gap + pull @ pull / 2 + log_jacobian
        return inner, white @ root - pull, log_jacobian, log_marginal

    def site_values(self, position: Vector) -> tuple[Draw, Scalar]:
        """Every site's unconstrained value at a position, and the log Jacobian."""
        at = self.coordinates
        outer, white = jnp.split(position, [at.outer.size])
        inner, _, log_jacobian, _ = self.place(at.conditional(self.model, outer), white)
        return at.site_values(self.model, outer, inner), log_jacobian

    def placed(self, positions: Matrix, keep: Any = None) -> Any:
        """A `Placed` for each row, or the part of it that `keep` picks."""
        return map_rows(_place, (self,), positions, batch=_BATCH, keep=keep)

    def at_outer(self, outer: Matrix, keep: Any = None) -> Any:
        """`placed`, with the inner values at their mean given each row of outer values."""
        return self.placed(np.pad(outer, [(0, 0), (0, self.coordinates.num_inner)]), keep)

    def inner_moments(self, outer: Vector) -> tuple[Vector, Matrix]:
        """Their mean and covariance, with the outer values spread about this mode."""
        curvatures, axes = np.linalg.eigh(self.outer_curvature(outer))
        steps = (axes * np.sqrt(len(outer) / curvatures)).T
        spread, size = outer + np.vstack([steps, -steps]), self.coordinates.num_inner
        units = np.tile(np.eye(size + 1, size, -1), (len(spread), 1))
        inner = self.placed(np.hstack([spread.repeat(size + 1, 0), units]), attrgetter("inner"))
        means, moved = np.split(inner.reshape(len(spread), size + 1, size), [1], 1)
        within = ((moved - means).mT @ (moved - means)).mean(0)
        return means.mean((0, 1)), within + np.cov(means[:, 0].T, bias=True)

    def white_of(self, outer: Matrix, inner: Matrix) -> tuple[Matrix, Vector]:
        """The standard normals that lead to each row of inner values, and the log Jacobian."""
        return self.placed(np.hstack([outer, inner]), attrgetter("white", "log_jacobian"))

    def log_marginal(self, outer: Matrix) -> Vector:
        """`Placed.log_marginal` at each row of outer values."""
        return self.at_outer(outer, attrgetter("log_marginal"))

    def outer_mode(self, start: Vector) -> Vector:
        def function(outer: Vector) -> tuple[float, Vector]:
            steps = _DIFFERENCE * np.eye(len(outer))
            heights = self.log_marginal(np.vstack([outer, outer + steps, outer - steps]))
            return heights[0], np.subtract(*heights[1:].reshape(2, -1)) / 2 / _DIFFERENCE

        curvature = Scoring(self.outer_curvature)
        return ascend(function, start, curvature, tolerance=_TOLERANCE, max_steps=_MAX_STEPS).point

    def outer_curvature(self, outer: Vector) -> Matrix:
        """Minus the Hessian of the log marginal, raised to at least a wide prior's."""
        steps, (i, j) = np.eye(len(outer) + 1, len(outer), -1), np.tril_indices(len(outer) + 1)
        heights = np.zeros((len(steps), len(steps)))
        heights[i, j] = heights[j, i] = self.log_marginal(
            outer + _DIFFERENCE * (steps[i] + steps[j])
        )
        hessian = (heights - heights[0] - heights[:, :1] + heights[0, 0])[1:, 1:] / _DIFFERENCE**2
        curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian))
        return axes * np.maximum(np.abs(curvatures), 1 / LONGEST_STEP**2) @ axes.T


def _place(surrogate: Surrogate, position: Vector) -> Placed:
    model, at = surrogate.model, surrogate.coordinates
    outer, white = jnp.split(position, [at.outer.size])
    inner, *rest = surrogate.place(given := at.conditional(model, outer), white)
    trace = run_at(model, values := at.site_values(model, outer, inner))
    coefficients = at.coefficients_in(trace, values)
    raw = at.raw.join(values | at.coefficients.split(coefficients))
    log_masses, pull_back = jax.vjp(
        lambda v: at.log_masses(model, at.coefficients.split(v)), coefficients
    )
    (mass_slopes,) = jax.vmap(pull_back)(at.variance_directions.T)
    features = given.offset + given.slope @ inner
    return Placed(parameters(trace), raw, inner, features, log_masses, mass_slopes, *rest)
