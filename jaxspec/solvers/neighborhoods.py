"""Prediction from the data near each target, and from ever sparser data farther away.

Nearest neighbours alone all lie on one side of a wide gap, so the far ones surround the target at
every scale. Targets in one tile share their neighbours, and so one factorisation. The data alone
fix the tiles, so a prediction does not depend on the other targets.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspec.arrays.types import AtTargets, Indices, Locations, Matrix, PerSite, Values, Vector
from jaxspec.kernels.base import Kernel
from jaxspec.runtime import device
from jaxspec.runtime.batches import map_chunks, rounded_up
from jaxspec.solvers import format_3
from jaxspec.solvers.base import Targets
from jaxspec.solvers.dense import CholeskyFactor, Packing
from jaxspec.space.tiles import surrounding, tiles

# In multiples of the likelihood's neighbours: how many are the nearest, and how many lie beyond.
_NEAR, _FAR = 5, 2.5
_WIDTHS = 2 ** np.arange(2, 9)


class Neighborhoods(NamedTuple):
    """Batches of targets with the same neighbours."""

    # Rows of the data `(chunk, batch, size)`, and of the targets `(chunk, batch, width)`.
    neighbors: Indices
    members: Indices
    # Where each target is among the flattened members.
    places: Indices

    @classmethod
    def of(
        cls, x: np.ndarray, order: np.ndarray, x_new: np.ndarray, num_neighbors: int
    ) -> "Neighborhoods":
        rows, cell = _shared_rows(x[order], x_new, num_neighbors)
        neighbors, counts = order[rows], np.bincount(cell)
        # A factorisation costs about as much as a target for each of its rows.
        width = min(_WIDTHS, key=lambda size: (-(-counts // size)).sum() * (rows.shape[1] + size))
        batches = -(-counts // width)
        shift = width * (batches.cumsum() - batches) - (counts.cumsum() - counts)
        places = np.empty(len(cell), dtype=np.int32)
        places[np.argsort(cell, kind="stable")] = np.arange(len(cell)) + shift.repeat(counts)

        shape = _chunks(int(batches.sum()), rows.shape[1], int(width))
        members = np.zeros(shape[0] * shape[1] * width, dtype=np.int32)
        members[places] = np.arange(len(cell))
        owners = np.resize(np.arange(len(counts)).repeat(batches), shape[0] * shape[1])
        return cls(neighbors[owners].reshape(shape), members.reshape(shape), places)

    @classmethod
    def singly(cls, neighbors: Indices) -> "Neighborhoods":
        """A batch for each target, from the rows of the data `(m, size)` that it is to use."""
        count = len(neighbors)
        members = np.resize(np.arange(count), _chunks(count, neighbors.shape[1], 1)[:2])
        return cls(neighbors[members], members[..., None], np.arange(count))


def _chunks(count: int, size: int, width: int) -> tuple[int, int, int]:
    """A shape for batches. Each chunk builds the kernel's tables, and a CPU holds one matrix."""
    plan, count = device.plan(), rounded_up(count)
    chunks = min(-(-count * size * (width + size * plan.is_wide) // plan.chunk), count)
    return chunks, -(-count // chunks), -1


def _shared_rows(x: Locations, x_new: Locations, count: int) -> tuple[Indices, Indices]:
    """Each tile's rows of `x`, which is in max-min order, and each target's tile."""
    if format_3.in_force.value:
        return format_3.neighborhoods(x, x_new, count)
    near, far = _NEAR * count, int(_FAR * count)
    if near + far >= len(x):
        return np.arange(len(x))[None], np.zeros(len(x_new), int)
    centres, tile = tiles(x, x_new, near)
    return surrounding(x, centres, near, far), tile


def _simple_kriging(cross: Matrix, values: Matrix, members: Indices) -> tuple[Matrix, Vector]:
    return values @ cross.T, jnp.square(cross).sum(1)


def predict_locally(
    kernel: Kernel,
    x: Locations,
    noise: PerSite,
    residual: Values,
    targets: Targets,
    devices: tuple[jax.Device, ...] = (),
    combine: Callable[..., tuple[Matrix, Vector]] = _simple_kriging,
) -> tuple[AtTargets, AtTargets]:
    """Means `(k, m)` and variances, by exact kriging from each target's `Neighborhoods`.

    `combine` takes one batch's whitened covariances `(width, size)`, whitened values `(k, size)`
    and members, and gives their means and the variance that the data explain.
    """
    plan, rows = targets.plan, residual.reshape(-1, len(x)).T
    x, x_new = jnp.asarray(x), jnp.asarray(targets.x)
    packing = Packing(size := plan.neighbors.shape[-1])

    def krige(batch: tuple[Array, ...]) -> tuple[Array, Array]:
        sites, noise, cross, values, neighbors, members = batch
        real = (neighbors != neighbors[0]) | (np.arange(size) == 0)
        matrix = packing.unpack(packing.covariances(kernel, sites))
        matrix = jnp.where(real[:, None] & real, matrix, 0.0) + jnp.eye(size) * (noise + ~real)
        white = CholeskyFactor.of(matrix).whiten(jnp.vstack([cross, values.T]) * real)
        mean, explained = combine(white[: len(cross)], white[len(cross) :], members)
        return mean.T, explained

    def chunk(data: tuple[Array, Array], part: tuple[Array, Array]) -> tuple[Array, Array]:
        (noise, rows), (neighbors, members) = data, part
        cross, prior = targets.covariances(kernel, x_new[members], x[neighbors][:, None])
        batches = x[neighbors], noise[neighbors], cross, rows[neighbors], *part
        # On a CPU's threads, independent batched LAPACK calls can deadlock XLA's pool.
        mean, explained = (
            jax.vmap(krige)(batches) if device.plan().is_wide else lax.map(krige, batches)
        )
        return mean, prior - explained

    results = map_chunks(chunk, (noise, rows), (plan.neighbors, plan.members), devices)
    mean, variance = jax.tree.map(lambda v: v.reshape(-1, *v.shape[3:])[plan.places], results)
    return mean.T, variance
