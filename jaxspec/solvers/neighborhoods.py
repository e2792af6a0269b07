"""Prediction from the data near each target, and from ever sparser data farther away.

Nearest neighbours alone all lie on one side of a wide gap. Prefixes of the max-min order are
even thinnings of the data, so the nearest few of each prefix surround the target at every scale.
Targets in one cell share these neighbours, and so one factorisation. The data alone fix the
cells, so a prediction does not depend on the other targets.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxspec.arrays.types import AtTargets, Indices, Locations, Matrix, PerSite, Values, Vector
from jaxspec.kernels.base import Kernel
from jaxspec.runtime import device
from jaxspec.runtime.batches import map_chunks, rounded_up
from jaxspec.solvers.base import Targets
from jaxspec.space.locations import diameter
from jaxspec.space.neighbors import first_where, nearest, search_tree

# In multiples of the likelihood's neighbours: how many are the nearest, and come from each prefix.
_NEAR, _FAR = 5, 2
_QUERIES_AT_ONCE = 2**12
_LEAST_BATCHES, _LEAST_SINGLES = 4, 64
_MIN_WIDTH, _MAX_WIDTH = 4, 256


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
        centres, cell = _cells(x[np.sort(order)], x_new, _NEAR * num_neighbors)
        neighbors = order[_at_every_scale(x[order], centres, num_neighbors)]

        counts = np.bincount(cell)
        width = int(np.clip(2 ** np.ceil(np.log2(2 * counts.mean())), _MIN_WIDTH, _MAX_WIDTH))
        batches = -(-counts // width)
        shift = width * (batches.cumsum() - batches) - (counts.cumsum() - counts)
        places = np.empty(len(cell), dtype=np.int32)
        places[np.argsort(cell, kind="stable")] = np.arange(len(cell)) + shift.repeat(counts)

        each = _batches_per_chunk(int(batches.sum()), neighbors.shape[1], width, _LEAST_BATCHES)
        shape = rounded_up(-(-int(batches.sum()) // each)), each, -1
        members = np.zeros(shape[0] * shape[1] * width, dtype=np.int32)
        members[places] = np.arange(len(cell))
        owners = np.resize(np.arange(len(counts)).repeat(batches), shape[0] * shape[1])
        return cls(neighbors[owners].reshape(shape), members.reshape(shape), places)

    @classmethod
    def singly(cls, neighbors: Indices) -> "Neighborhoods":
        """A batch for each target, from the rows of the data `(m, size)` that it is to use."""
        count = len(neighbors)
        each = _batches_per_chunk(count, neighbors.shape[1], 1, _LEAST_SINGLES)
        members = np.resize(np.arange(count), (-(-count // each), each))
        return cls(neighbors[members], members[..., None], np.arange(count))


def _batches_per_chunk(count: int, size: int, width: int, least: int) -> int:
    if not device.plan().is_wide:
        return least
    return max(min(device.plan().chunk // (size * (size + width)), rounded_up(count)), least)


def _cells(x: np.ndarray, x_new: np.ndarray, num_near: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres of cells, and each target's cell, which is smaller where data are denser."""
    if num_near >= len(x):
        return x[:1], np.zeros(len(x_new), dtype=int)
    unit, dim = diameter(x) or 1.0, x.shape[1]
    reach = search_tree(x).query(x_new, [num_near // 2])[0] * np.sqrt(2 / max(dim, 2))
    # The odd factor keeps the nodes of a regular grid off the edges of cells.
    origin = x.min(0) - unit / np.pi
    side = unit * 2 ** np.floor(np.log2(np.maximum(reach / unit, 1e-12)))
    labels = np.hstack([side, np.floor((x_new - origin) / side)])
    cells, cell = np.unique(labels, axis=0, return_inverse=True)
    return origin + cells[:, :1] * (cells[:, 1:] + 0.5), cell.ravel()


def _at_every_scale(x: np.ndarray, centres: np.ndarray, num_neighbors: int) -> np.ndarray:
    """Distinct rows of `x`, which is in max-min order, for each centre."""
    near, far = min(_NEAR * num_neighbors, len(x)), _FAR * num_neighbors
    trees, size = [search_tree(x)], len(x)
    # Each prefix has about twice the spacing of the last.
    while size > 2 * far:
        size //= 2 ** min(max(x.shape[1], 2), 3)
        trees.append(search_tree(x[: max(size, 1)]))

    def around(points: np.ndarray) -> np.ndarray:
        taken = nearest(trees[0], points, near)
        offsets = len(x) * np.arange(len(points))[:, None]
        for tree in trees[1:]:
            found = nearest(tree, points, min(tree.n, near + far))
            is_new = ~np.isin(found + offsets, np.where(taken < 0, -1, taken + offsets))
            taken = np.hstack([taken, first_where(found, is_new, far)])
        # A repeat stands for no neighbour.
        return np.where(taken < 0, taken[:, :1], taken).astype(np.int32)

    parts = np.array_split(centres, -(-len(centres) // _QUERIES_AT_ONCE))
    return np.vstack([around(points) for points in parts])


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

    def krige(batch: tuple[Array, ...]) -> tuple[Array, Array]:
        matrix, cross, values, members = batch
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        white = solve_triangular(lower, jnp.hstack([cross.T, values]), lower=True).T
        mean, explained = combine(white[: len(cross)], white[len(cross) :], members)
        return mean.T, explained

    def chunk(data: tuple[Array, Array], part: tuple[Array, Array]) -> tuple[Array, Array]:
        (noise, rows), (neighbors, members) = data, part
        size, sites = neighbors.shape[1], x[neighbors]
        real = (neighbors != neighbors[:, :1]) | (np.arange(size) == 0)
        matrix = kernel.between(kernel.embed(sites[:, :, None]), kernel.embed(sites[:, None]))
        matrix = jnp.where(real[:, :, None] & real[:, None], matrix, 0.0)
        matrix += jnp.eye(size) * jnp.where(real, noise[neighbors], 1.0)[:, None]
        cross, prior = targets.covariances(kernel, x_new[members], sites[:, None])
        batches = matrix, cross * real[:, None], rows[neighbors], members
        # On a CPU's threads, independent batched LAPACK calls can deadlock XLA's pool.
        mean, explained = (
            jax.vmap(krige)(batches) if device.plan().is_wide else lax.map(krige, batches)
        )
        return mean, prior - explained

    results = map_chunks(chunk, (noise, rows), (plan.neighbors, plan.members), devices)
    mean, variance = jax.tree.map(lambda v: v.reshape(-1, *v.shape[3:])[plan.places], results)
    return mean.T, variance
