"""An exact change of variables under which a posterior is close to standard normal.

From standard normals z to a target's point, the steps are:

1. an affine map;
2. for a scale that may be zero, a warp that shortens the long tail of its logarithm;
3. each block of innovations is centred and scaled, given its hyperparameters, as it would be
   under a quadratic log-likelihood;
4. the free sites follow the blocks. Above all a spline's variance follows its integral, because
   data fix the height of a spectrum far better than that;
5. a vector follows the scale that multiplies it, as far as the data fix their product.

All are fitted to the curvature at one point. A poor fit costs time, and not accuracy.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Draw, Floats, Matrix, Scalar, Vector
from jaxspec.inference.target import Block, Target, end_to_end
from jaxspec.numerics.symmetric import definite

# Differences are over this share of a coordinate's sd, which is at first taken to be small.
_DIFFERENCE, _FIRST_SD = 1e-2, 1e-3
# A coordinate's prior has an sd near 1, so no curvature is taken to be much less than that.
_LEAST_CURVATURE = 0.25
# The share of a vector's response to a scale that must be along the vector itself.
_ALIGNED, _LEAST_SHARE = 0.5, 0.1


class Centring(NamedTuple):
    """The log-likelihood of a block, along the `axes` in which its `curvatures` are diagonal.

    Its gradient at zero innovations is scale × (`pull` − `slope` @ centre).
    """

    curvatures: Floats
    axes: Floats
    pull: Floats
    slope: Floats

    @classmethod
    def of(cls, factor: Matrix, at: Matrix, gradient: Vector, curvature: Matrix) -> "Centring":
        """From the gradient and the curvature `at` some coefficients, with a row for each batch."""
        own = np.einsum("bibj->bij", curvature.reshape(*at.shape, *at.shape))
        curvatures, axes = np.linalg.eigh(factor.T @ own @ factor)
        # Where the likelihood is not concave, the prior alone is the better guide.
        onto = (factor @ axes).mT * (curvatures > 0)[..., None]
        pull = np.matvec(onto, gradient.reshape(at.shape) + np.matvec(own, at))
        return cls(curvatures.clip(0), axes, pull, onto @ own)

    def moments(self, block: Block) -> tuple[Matrix, Matrix]:
        """The mean and the sd of the innovations, along the axes."""
        precision = 1 + block.scale**2 * self.curvatures
        pull = self.pull - (self.slope * block.centre[:, None]).sum(-1)
        return block.scale * pull / precision, precision**-0.5


class Moved(NamedTuple):
    """Where some standard normals lead."""

    point: Draw
    log_jacobian: Scalar
    blocks: dict[str, Block]
    # What the free sites follow: the blocks' coefficients, and then the splines' log integrals.
    leaders: Vector
    # Their coordinates, as far as those are linear in the coefficients.
    linear: Vector


class Transport(eqx.Module):
    """A *nudge* adds to the coefficients, and then to the warped coordinates."""

    centre: Vector
    root: Matrix
    centrings: dict[str, Centring]
    # The free sites move by slopes @ (leaders − origin).
    slopes: Matrix
    origin: Vector
    # Near the anchor they are then multiplied by exp(powers @ (point − anchor)). That levels off
    # as a scale vanishes, since the data give them only a share of their precision.
    powers: Matrix
    shares: Vector
    anchor: Vector
    # A rough sd for each part of a nudge.
    sds: Vector

    @classmethod
    def to(cls, target: Target, point: Vector) -> "Transport":
        """One that takes z = 0 to this point, and is fitted to nothing."""
        outline, size, centrings = target.outline, target.size, {}
        for name, block in outline.blocks.items():
            zero = np.zeros(block.centre.shape)
            flat = Centring.of(np.zeros(block.factor.shape), zero, zero, np.zeros([zero.size] * 2))
            centrings[name] = flat._replace(axes=flat.axes * 0 + np.eye(block.factor.shape[1]))
        origin = np.zeros(target.num_offsets + outline.log_masses.shape[0])
        slopes, sds = np.zeros((size, len(origin))), np.full(target.num_offsets + size, _FIRST_SD)
        centre, square = _unwarped(target, point), np.eye(size)
        return cls(centre, square, centrings, slopes, origin, 0 * square, np.ones(size), point, sds)

    def __call__(self, target: Target, z: Vector, nudge: Vector) -> Moved:
        """The weights are left at zero."""
        x, is_scale = self.centre + self.root @ z, target.where(lambda v: v.kind == "scale")
        (warped, log_slopes), (offsets, extra) = _warp(x), jnp.split(nudge, [target.num_offsets])
        y, log_jacobian = jnp.where(is_scale, warped, x) + extra, log_slopes @ is_scale
        point, blocks, rows = target.split(jnp.pad(y, (0, target.num_weights))), {}, []
        for name in (each.name for each in target.latents if each.role == "innovations"):
            blocks[name] = block = target.read(partial(_block, name), point, offsets)
            mean, sd = self.centrings[name].moments(block)
            along = mean + sd * point[name].reshape(mean.shape)
            innovations = (self.centrings[name].axes * along[:, None]).sum(-1)
            rows.append(block.centre + block.scale * (innovations @ block.factor.T))
            point[name], log_jacobian = innovations.ravel(), log_jacobian + jnp.log(sd).sum()
        log_masses = target.read(lambda v: v.log_masses, point, offsets)
        leaders, count = jnp.append(end_to_end(rows) + offsets, log_masses), len(offsets)
        linear = y + self.slopes[:, :count] @ (leaders - self.origin)[:count]
        y = linear + self.slopes[:, count:] @ (leaders - self.origin)[count:]
        rates = self.powers @ (y - self.anchor) / self.shares
        growth = -jnp.log1p(self.shares * jnp.expm1(-2 * rates)) / 2
        followed = target.split(y * jnp.exp(growth))
        point |= {name: followed[name] for name in target.followers}
        return Moved(point, log_jacobian + growth.sum(), blocks, leaders, linear)

    def through(self, target: Target, place: Any) -> "Transport":
        """With z = 0 at this `Place`."""
        point = place.point[: target.size]
        parts = target.split(_unwarped(target, point))
        for name, centring in self.centrings.items():
            mean, sd = centring.moments(place.blocks[name])
            along = np.vecmat(parts[name].reshape(mean.shape), centring.axes)
            parts[name] = ((along - mean) / sd).ravel()
        centre = np.hstack([*parts.values()])
        return replace(self, centre=centre, origin=place.leaders, anchor=point)

    def matched(self, target: Target, place: Any, read: Callable[..., Any]) -> "Transport":
        """Fitted at a `Place`. `read(transport, z, nudges)` gives the `State` at each row."""
        names = target.followers
        follows, count = target.where(lambda v: v.name in names), target.num_offsets
        moves = np.flatnonzero(np.r_[np.ones(count, bool), follows])
        steps = _DIFFERENCE * self.sds[moves]
        nudges = np.vstack([0 * self.sds, np.eye(len(self.sds))[moves] * steps[:, None]])
        fitted = self.through(target, place)
        for _ in range(1 if self.slopes.any() or not len(place.log_variances) else 2):
            states = read(fitted, np.zeros((len(nudges), target.size)), nudges)
            slopes, rises = fitted.slopes.copy(), _slopes(states.place.log_variances, steps)
            slopes[follows, count:] = np.linalg.pinv(rises[count:].T, 1e-3)
            fitted = replace(fitted, slopes=slopes)

        # The free sites are integrated out of the blocks' likelihood.
        gradient = states.nudge_gradient[:, moves]
        curvature, sds = -_slopes(gradient, steps), self.sds.copy()
        sds[moves] = np.maximum(np.abs(curvature.diagonal()), 1) ** -0.5
        curvature = (curvature + curvature.T) / 2
        change = -np.linalg.solve(definite(curvature[count:, count:], 1), curvature[count:, :count])
        slopes[follows, :count] += change
        pull = gradient[0, :count] + gradient[0, count:] @ change
        rest, centrings, start = (
            curvature[:count, :count] + curvature[:count, count:] @ change,
            {},
            0,
        )
        for name in (each.name for each in target.latents if each.role == "innovations"):
            block = place.blocks[name]
            own = slice(start, start := start + block.centre.size)
            at = place.leaders[own].reshape(block.centre.shape)
            centrings[name] = Centring.of(block.factor, at, pull[own], rest[own, own])
        fitted = replace(fitted, centrings=centrings, sds=sds).through(target, place)
        fitted = fitted._whitened(target, read)
        precisions = np.square(np.linalg.inv(fitted.root)).sum(0)
        shares = (1 - 1 / precisions).clip(_LEAST_SHARE, 1 - 1e-9)
        # A ridge shows a power only where the data are strong, so one that was seen there is kept.
        kept = fitted.powers * (shares / fitted.shares)[:, None]
        if np.allclose(
            powers := np.minimum(kept, fitted._powers(target, names)), fitted.powers, atol=0.05
        ):
            return fitted
        return replace(fitted, powers=powers, shares=shares)._whitened(target, read)

    def _whitened(self, target: Target, read: Callable[..., Any]) -> "Transport":
        """With the `root` of the inverse curvature."""
        is_free = target.where(lambda v: v.role == "free")
        sds, size = np.where(is_free, self.sds[target.num_offsets :], 0.1), target.size
        z = _DIFFERENCE * np.eye(size + 1, size, -1)
        states = read(replace(self, root=np.diag(sds)), z, np.zeros((len(z), len(self.sds))))
        curvature = -_slopes(states.gradient[:, :size], _DIFFERENCE * sds) / sds
        lower = np.linalg.cholesky(definite((curvature + curvature.T) / 2, _LEAST_CURVATURE))
        return replace(self, root=np.linalg.inv(lower).T)

    def _powers(self, target: Target, followers: list[str]) -> Matrix:
        """Where a scale's ridge runs along a vector's own values, it is followed as a curve."""
        covariance, powers = self.root @ self.root.T, np.zeros(self.powers.shape)
        scales = target.where(lambda v: v.kind in ("log", "scale"))
        rates = np.where(target.where(lambda v: v.kind == "scale"), _warp(self.centre)[1], 0)
        for latent in target.latents:
            if latent.name in followers and latent.kind == "real" and latent.size > 2:
                values = self.anchor[own := target.where(latent.__eq__)]
                ridges = (
                    covariance[np.ix_(own, scales)]
                    / (covariance.diagonal() * np.exp(rates))[scales]
                )
                ridges += values[:, None] * self.powers[np.ix_(own, scales)]
                along, squares = values @ ridges, values @ values + 1e-300
                is_along = -along > np.sqrt(_ALIGNED * squares * np.square(ridges).sum(0))
                powers[np.ix_(own, scales)] = is_along * along / squares
        return powers


def _block(name: str, reading: Any) -> Block:
    return reading.blocks[name]


def _slopes(values: Matrix, steps: Vector) -> Matrix:
    return np.nan_to_num((values[1:] - values[0]) / steps[:, None], posinf=0, neginf=0)


def _warp(x: Floats) -> tuple[Floats, Floats]:
    """Nearly the log of the half-normal that has the quantile of x; and the log of its slope."""
    xp = array_module(x)
    arc = xp.sqrt(x**2 + 3)
    above, below = (arc + x) / 2, (arc - x) / 2
    return xp.log(above) - below**2 / 2, xp.log((1 + below**2) / arc)


def _unwarped(target: Target, point: Vector) -> Vector:
    """By Newton's method, which cannot overshoot from below because the warp is concave."""
    is_scale = target.where(lambda v: v.kind == "scale")
    y = point[is_scale]
    x = np.exp(y) - 1 - np.sqrt(np.maximum(-2 * y, 0))
    for _ in range(8):
        value, log_slope = _warp(x)
        x = x + (y - value) / np.exp(log_slope)
    (result := point.copy())[is_scale] = x
    return result
