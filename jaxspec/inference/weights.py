"""From standard normals to the many weights of a basis, as their posterior would have them.

The weights w are standard normal under their prior, and multiply scales that the parameters set.
With H the curvature of the log-likelihood in w, the posterior has the root (I + H)^(−½). That is
nearly diagonal but for a few strong directions, which a randomised sketch finds (Tropp and others,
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
from scipy.sparse import linalg

from jaxspec.arrays.types import Floats, Indices, Matrix, Scalar, Vector

# Directions are applied this many at a time, so that one program serves any number of them.
_BLOCK = 64
MOST_DIRECTIONS, _MOST_ENTRIES = 2048, 2**26
# A direction is strong if the data have this many times the precision of the prior.
_STRONG = 1.0
# The sketch grows until its strong directions are at most this share of it.
_FULLEST = 0.7
# A weight that the data hardly see alone is still part of strong directions, which a change in its
# scale would upset. So outside the root it is centred as if they said this many times more.
_FIRMER = 30.0
_ITERATIONS = 12
_TINY = 1e-150

Curvature = Callable[[Matrix], Matrix]


class Preconditioner(eqx.Module):
    """All is as it is where the weights multiply these `variances`, or anywhere if those are 0."""

    variances: Vector
    mean: Vector
    # The root is (I + Σ gain × direction × direction′) diag(sds), over the first `num_blocks`.
    # Directions span only the first weights, since the others are nearly independent.
    sds: Vector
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
    def of(cls, weights: Vector, num_drivers: int, width: int) -> "Preconditioner":
        """The one that only adds these weights. It has room for directions of this `width`."""
        shape = -(-min(width, MOST_DIRECTIONS, _MOST_ENTRIES // width) // _BLOCK), _BLOCK
        root = jax.device_put(np.zeros((*shape, width), np.float32)), np.zeros(shape, np.float32)
        zero, slopes = 0 * weights, np.zeros((num_drivers, len(weights)))
        return cls(zero, weights, zero + 1, *root, np.int64(0), zero, zero, slopes, slopes[:, 0])

    def plain(self, weights: Vector, scales: Vector, drivers: Vector) -> "Preconditioner":
        """The one that only adds these weights, where they multiply these scales."""
        zero, root = 0 * weights, (self.directions, self.gains, np.int64(0))
        return Preconditioner(
            scales**2, weights, zero + 1, *root, zero, zero, 0 * self.slopes, drivers
        )

    @property
    def width(self) -> int:
        return self.directions.shape[-1]

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.gains))

    def __call__(self, white: Vector, scales: Vector, drivers: Vector) -> tuple[Vector, Scalar]:
        """The weights, and the log Jacobian."""
        ratios = jnp.where(self.variances > 0, (scales**2 + _TINY) / (self.variances + _TINY), 1)
        outer = (1 + _FIRMER * self.conditional) / (1 + _FIRMER * self.conditional * ratios)
        whole = (1 + self.marginal) / (1 + self.marginal * ratios)
        white = jnp.sqrt(whole / outer) * self.sds * white
        spread = _times_root(self.directions, self.gains, self.num_blocks, white)
        mean = jnp.sqrt(ratios * outer) * self.mean + (drivers - self.origin) @ self.slopes
        return jnp.sqrt(outer) * (mean + spread), jnp.log(whole).sum() / 2

    def moved(self, white: Vector) -> "Preconditioner":
        """With its mean where these standard normals lead."""
        return replace(self, mean=self.mean + self._shrunk(self.sds * white))

    def _shrunk(self, rows: Matrix) -> Matrix:
        """Along the strong directions, as `__call__` does it, but outside compiled code."""
        directions = np.asarray(self.directions)[: self.num_blocks].reshape(-1, self.width)
        along = rows[..., : self.width].astype(np.float32) @ directions.T
        return rows + self._padded(along * self.gains.ravel()[: len(directions)] @ directions)

    def _padded(self, rows: Floats) -> Floats:
        return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, len(self.mean) - self.width)])

    def solved(self, curvature: Curvature, gradients: Matrix) -> Matrix:
        """Newton's steps for gradients in the standard normals. The root alone would overshoot."""
        norms = np.linalg.norm(gradients, axis=1, keepdims=True) + _TINY

        def times(flat: Vector) -> Vector:
            rows = self._shrunk(flat.reshape(gradients.shape))
            sizes = np.linalg.norm(rows, axis=1, keepdims=True) + _TINY
            return self._shrunk(rows + sizes * curvature(rows / sizes)).ravel()

        matrix = linalg.LinearOperator((gradients.size,) * 2, times, dtype=float)
        steps, _ = linalg.cg(matrix, (gradients / norms).ravel(), rtol=0.01, maxiter=_ITERATIONS)
        return self._shrunk(norms * np.nan_to_num(steps).reshape(gradients.shape))

    def sketched(
        self, curvature: Curvature, rng: np.random.Generator, most: int
    ) -> "Preconditioner":
        """From the products of H with rows. It keeps up to the `most` directions."""
        size, room = self.width, self.gains.size
        values, rows, conditional = _nystrom(
            lambda rows: curvature(self._padded(rows))[:, :size],
            size,
            rng,
            self.rank,
            min(most, room),
        )
        directions, gains = np.zeros((room, size), np.float32), np.zeros(room, np.float32)
        directions[: len(rows)], gains[: len(rows)] = rows, (1 + values) ** -0.5 - 1
        own = replace(
            self,
            directions=jax.device_put(directions.reshape(self.directions.shape)),
            gains=gains.reshape(self.gains.shape),
            num_blocks=np.int64(-(-len(rows) // _BLOCK)),
        )
        # The sketch misses most of a curvature that is weak in very many directions, as that of
        # areas is. Hutchinson's probes find its diagonal.
        probes = own._shrunk(signs := _signs(rng, _BLOCK, len(self.mean)))
        left = np.mean(signs * own._shrunk(probes + curvature(probes)), 0) - 1
        strong = self._padded(values @ (squares := rows**2))
        rest = np.maximum(self._padded(conditional) - strong, left).clip(0)
        variances = np.maximum(1 - self._padded(values / (1 + values) @ squares), 1e-12)
        marginal = np.minimum(1 / variances - 1, strong) + rest
        return replace(
            own, sds=(1 + left.clip(0)) ** -0.5, conditional=strong + rest, marginal=marginal
        )


def _signs(rng: np.random.Generator, *shape: int) -> Matrix:
    return 2.0 * rng.integers(2, size=shape, dtype=np.int8) - 1


def _nystrom(
    curvature: Curvature, size: int, rng: np.random.Generator, guess: int, most: int
) -> tuple[Vector, Matrix, Vector]:
    """The strong eigenvalues of H, of which there are about `guess`; their rows; its diagonal."""
    limit = min(size, int(most / _FULLEST))
    (probes, images), done = np.empty((2, limit, size)), 0
    count = min(max(int(1.1 * guess / _FULLEST), _BLOCK), limit)
    while True:
        if count == size:
            probes[:], done = np.eye(size), 0
        else:
            probes[done:count] = _signs(rng, count - done, size)
        images[done:count], done = curvature(probes[done:count]), count
        core = probes[:count] @ images[:count].T
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        is_kept = values > 1e-9 * max(values[-1], 1)
        half = (vectors[:, is_kept] / values[is_kept] ** 0.5).T @ images[:count]
        values, vectors = np.linalg.eigh(half @ half.T)
        if np.sum(values > _STRONG) < _FULLEST * count or count == limit:
            break
        count = min(count + max(count // 2, _BLOCK), limit)
    strong = np.flatnonzero(values > _STRONG)[::-1][:most]
    rows = (vectors[:, strong] / values[strong] ** 0.5).T @ half
    return values[strong], rows, np.einsum("ij,ij->j", half, half)


@jax.custom_vjp
def _times_root(directions: Floats, gains: Floats, count: Indices, vector: Vector) -> Vector:
    """In single precision, since any nearby matrix would be as exact a change of variables."""
    single = vector[: directions.shape[-1]].astype(jnp.float32)
    gains, directions = jnp.asarray(gains), jnp.asarray(directions)

    def add(k: Indices, total: Vector) -> Vector:
        along = jnp.dot(directions[k], single, precision="highest") * gains[k]
        return total + jnp.dot(along, directions[k], precision="highest")

    change = lax.fori_loop(0, count, add, jnp.zeros_like(single))
    return vector + jnp.pad(change, (0, len(vector) - len(single)))


# The matrix is symmetric, so it is its own transpose.
_times_root.defvjp(
    lambda *args: (_times_root(*args), args[:3]),
    lambda root, cotangent: (None, None, None, _times_root(*root, cotangent)),
)
