"""From standard normals to the many weights of a basis, as their posterior would have them.

The weights w are standard normal under their prior, and multiply scales that the parameters set.
With H the curvature of the log-likelihood in w, the posterior has the root (I + H)^(−½). That is
the identity but for a few strong directions, which a randomised sketch finds (Tropp and others,
2017). Nothing is factorised in a gradient.

As a scale changes, a weight that the data fix must change against it, and one that they hardly see
must stay. Each is centred as it would be alone (Papaspiliopoulos, Roberts and Sköld, 2007).
"""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspec.arrays.types import Floats, Indices, Matrix, Scalar, Vector

# Directions are applied this many at a time, so that one program serves any number of them.
_BLOCK = 64
_MOST_DIRECTIONS, _MOST_ENTRIES = 2048, 2**26
# A direction is strong if the data have this many times the precision of the prior.
_STRONG = 1.0
# The sketch grows until its strong directions are at most this share of it.
_FULLEST = 0.7
_TINY = 1e-150


class Preconditioner(eqx.Module):
    """All is as it is where the weights multiply these `variances`."""

    variances: Vector
    mean: Vector
    # The root is I + Σ gain × direction × direction′, over the first `num_blocks`.
    directions: Floats
    gains: Floats
    num_blocks: Indices
    # What the data add to each weight's precision: with the others known, and with them unknown.
    conditional: Vector
    marginal: Vector
    # The mean moves by (drivers − origin) @ slopes.
    slopes: Matrix
    origin: Vector

    @classmethod
    def at(
        cls, weights: Vector, scales: Vector, drivers: Vector, like: "Preconditioner | None" = None
    ) -> "Preconditioner":
        """The one that only adds these weights."""
        size, zero = len(weights), np.zeros(len(weights))
        blocks = -(-min(size, _MOST_DIRECTIONS, _MOST_ENTRIES // size) // _BLOCK)
        directions = (
            jax.device_put(np.zeros((blocks, _BLOCK, size), np.float32))
            if like is None
            else like.directions
        )
        gains, slopes = np.zeros((blocks, _BLOCK), np.float32), np.zeros((len(drivers), size))
        return cls(
            scales**2 + _TINY, weights, directions, gains, np.int64(0), zero, zero, slopes, drivers
        )

    def __call__(self, white: Vector, scales: Vector, drivers: Vector) -> tuple[Vector, Scalar]:
        """The weights, and the log Jacobian."""
        ratios = (scales**2 + _TINY) / self.variances
        outer = (1 + self.conditional) / (1 + ratios * self.conditional)
        whole = (1 + self.marginal) / (1 + ratios * self.marginal)
        spread = _times_root(
            self.directions, self.gains, self.num_blocks, jnp.sqrt(whole / outer) * white
        )
        mean = jnp.sqrt(ratios * outer) * self.mean + (drivers - self.origin) @ self.slopes
        return jnp.sqrt(outer) * (mean + spread), jnp.log(whole).sum() / 2

    def times_root(self, rows: Matrix) -> Matrix:
        """As `__call__` does it, outside compiled code."""
        directions = np.asarray(self.directions[: self.num_blocks]).reshape(-1, len(self.mean))
        return (
            rows
            + (rows.astype(np.float32) @ directions.T * self.gains.ravel()[: len(directions)])
            @ directions
        )

    def sketched(
        self, curvature: Callable[[Matrix], Matrix], rng: np.random.Generator, guess: int
    ) -> "Preconditioner":
        """From the products of H with rows, by Nyström's method. About `guess` are strong."""
        size, room = len(self.mean), self.gains.size
        probes = images = np.zeros((0, size))
        count = max(int(1.1 * guess / _FULLEST), _BLOCK)
        while True:
            more = (
                rng.choice([-1.0, 1.0], (count - len(probes), size))
                if count < size
                else np.eye(size)
            )
            probes, images = (
                (np.vstack([probes, more]), np.vstack([images, curvature(more)]))
                if count < size
                else (more, curvature(more))
            )
            core = probes @ images.T
            values, vectors = np.linalg.eigh((core + core.T) / 2)
            is_kept = values > 1e-9 * max(values[-1], 1)
            half = (vectors[:, is_kept] / values[is_kept] ** 0.5).T @ images
            values, vectors = np.linalg.eigh(half @ half.T)
            if np.sum(values > _STRONG) < _FULLEST * count or count >= min(size, room / _FULLEST):
                break
            count += max(count // 2, _BLOCK)
        strong = np.flatnonzero(values > _STRONG)[::-1][:room]
        values, rows = values[strong], (vectors[:, strong] / values[strong] ** 0.5).T @ half
        directions, gains = np.zeros((room, size), np.float32), np.zeros(room, np.float32)
        directions[: len(rows)], gains[: len(rows)] = rows, (1 + values) ** -0.5 - 1
        conditional = np.square(half).sum(0)
        rest = (conditional - values @ rows**2).clip(0)
        variances = (1 - values / (1 + values) @ rows**2).clip(1e-12)
        return replace(
            self,
            directions=jax.device_put(directions.reshape(self.directions.shape)),
            gains=gains.reshape(self.gains.shape),
            num_blocks=np.int64(-(-len(rows) // _BLOCK)),
            conditional=conditional,
            marginal=np.minimum(1 / variances - 1 + rest, conditional),
        )


@jax.custom_vjp
def _times_root(directions: Floats, gains: Floats, count: Indices, vector: Vector) -> Vector:
    """In single precision, since any nearby matrix would be as exact a change of variables."""
    single, gains, directions = (
        vector.astype(jnp.float32),
        jnp.asarray(gains),
        jnp.asarray(directions),
    )

    def add(k: Indices, total: Vector) -> Vector:
        along = jnp.dot(directions[k], single, precision="highest") * gains[k]
        return total + jnp.dot(along, directions[k], precision="highest")

    return vector + lax.fori_loop(0, count, add, jnp.zeros_like(single))


# The matrix is symmetric, so it is its own transpose.
_times_root.defvjp(
    lambda *args: (_times_root(*args), args[:3]),
    lambda root, cotangent: (None, None, None, _times_root(*root, cotangent)),
)
