"""Many small regressions at once, with the batch on the last axis so that it vectorises.

Batched LAPACK calls are no faster at this size, and can deadlock XLA's thread pool.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxspec.runtime.device import plan, sharing

# The name of all that the gradient needs to keep.
REGRESSION = "regression"
_STAGES = 4


class Regression(NamedTuple):
    """The last of s variables on the others, N, for a batch of B matrices K and k vectors r."""

    # u = (−K_NN⁻¹ K_Ns, 1), so that u′r is the error of the regression: `(s, B)`.
    contrast: Array
    # u′Ku: `(B,)`. It is NaN unless K is positive definite.
    variance: Array
    # (K_NN⁻¹ r_N, 0): `(k, s, B)`.
    solved: Array


def _square_index(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix is in its lower triangle."""
    index = np.zeros((size, size), dtype=np.int32)
    index[np.tril_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(index, index.T)


def _by_tiles(
    function: Callable[[tuple[Array, Array]], Array], lower: Array, vectors: Array
) -> Array:
    """On parts of the batch that stay in the cache."""
    count, size, batch = vectors.shape
    most = max(8, plan().tile / size / (size + count))
    width = batch if batch <= most else math.gcd(batch, 2 ** int(math.log2(most)))
    parts = (
        jnp.moveaxis(a.reshape(*a.shape[:-1], batch // width, width), -2, 0)
        for a in (lower, vectors)
    )
    found = jnp.moveaxis(lax.map(function, tuple(parts)), 0, -2)
    return found.reshape(*found.shape[:-2], batch)


def _pivot(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    """Carrying the pivot's row and column lets XLA update the table in one pass."""
    table, row, column = state
    table -= column[:, None] * row
    return table, *_cross(table, j + 1)


def _cross(table: Array, j: Array | int) -> tuple[Array, Array]:
    column = jnp.where(np.arange(len(table))[:, None] == j, 0.0, table[:, j])
    return table[j] / jnp.where(table[j, j] > 0, table[j, j], jnp.nan), column


def _eliminated(table: Array, count: int) -> Array:
    """With its first `count` columns cleared, but for their pivots."""
    # Our own programs, which set `sharing`, are compiled in a way that does not vectorise an update
    # in place. Two pivots at a time are written elsewhere.
    unroll = 2 if sharing.value else 1
    return lax.fori_loop(0, count, _pivot, (table, *_cross(table, 0)), unroll=unroll)[0]


def regress(lower: Array, vectors: Array) -> Regression:
    """From lower triangles `(s(s + 1)/2, B)`, in `tril_indices` order, and vectors `(k, s, B)`."""
    index = _square_index(size := vectors.shape[1])

    def gauss_jordan(part: tuple[Array, Array]) -> Array:
        table = jnp.concatenate([part[0][index], part[1].swapaxes(0, 1)], axis=1)
        table, own = _eliminated(table, size - 1), np.arange(size)
        return table[:, size - 1 :] / table[own, own].at[-1].set(1.0)[:, None]

    table = _by_tiles(gauss_jordan, lower, vectors)
    return Regression(
        (-table[:, 0]).at[-1].set(1.0),
        jnp.where(table[-1, 0] > 0, table[-1, 0], jnp.nan),
        table[:, 1:].at[-1].set(0.0).swapaxes(0, 1),
    )


@jax.custom_jvp
def whitening_weights(lower: Array) -> Array:
    """u/√(u′Ku), with shape `(s, B)`: the last row of the inverse of K's Cholesky factor."""
    contrast, variance, _ = regress(lower, jnp.zeros((0, math.isqrt(2 * len(lower)), len(lower.T))))
    return contrast / jnp.sqrt(variance)


@whitening_weights.defjvp
def _whitening_weights_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """With g = (dK)w: dw = −(K_NN⁻¹ g_N, 0) − w(w′g)/2, which costs one more elimination."""
    (lower,), w = primals, checkpoint_name(whitening_weights(*primals), REGRESSION)
    index = _square_index(len(w))
    g = (tangents[0][index] * w).sum(1)

    def solve(_: object, vector: Array) -> Array:
        return regress(lower, jnp.pad(vector, [(0, 1), (0, 0)])[None]).solved[0, :-1]

    multiply = lambda vector: (lower[index[:-1, :-1]] * vector).sum(1)  # noqa: E731
    solved = lax.custom_linear_solve(multiply, g[:-1], solve, symmetric=True)
    return w, -jnp.pad(solved, [(0, 1), (0, 0)]) - w * (w * g).sum(0) / 2


def last_errors(lower: Array, vectors: Array) -> Array:
    """For the last variable given the others: its log sd, and each vector's standardised error."""
    if len(vectors) > (size := vectors.shape[1]):
        contrast, variance, _ = regress(lower, vectors[:0])
        found = jnp.vstack([variance, (contrast * vectors).sum(1)])
    else:
        found = _by_tiles(partial(_schur_complement, _square_index(size)), lower, vectors)
    return jnp.vstack([jnp.log(found[0]) / 2, found[1:] / jnp.sqrt(found[0])])


def _schur_complement(index: np.ndarray, part: tuple[Array, Array]) -> Array:
    """The table is cut down in a few stages, since a loop's shapes cannot change."""
    table = jnp.concatenate([part[0][index], part[1]])
    for stage in np.array_split(range(len(index) - 1), _STAGES):
        table = _eliminated(table, len(stage))[len(stage) :, len(stage) :]
    return table[:, 0]


def _log_density(error: Array, variance: Array) -> Array:
    return -(error**2 / variance + jnp.log(2 * math.pi * variance)) / 2


@jax.custom_jvp
def conditional_log_density(lower: Array, vectors: Array) -> Array:
    """log p(r_s | r_N) under N(0, K), with shape `(k, B)`, for arguments as in `regress`."""
    contrast, variance, _ = regress(lower, vectors)
    return _log_density((contrast * vectors).sum(1), variance)


@conditional_log_density.defjvp
def _conditional_log_density_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """With a = u′r/d: ∂ℓ/∂K = u((a² − 1/d)u/2 + a × solved)′ and ∂ℓ/∂r = −au."""
    (_, vectors), (d_lower, d_vectors) = primals, tangents
    u, variance, solved = (checkpoint_name(part, REGRESSION) for part in regress(*primals))
    error = (u * vectors).sum(1)
    a = (error / variance)[:, None]
    other = (a**2 - 1 / variance) * u / 2 + a * solved
    i, j = np.tril_indices(len(u))
    slope = np.where(i == j, 0.5, 1.0)[:, None] * (u[i] * other[:, j] + u[j] * other[:, i])
    return _log_density(error, variance), (slope * d_lower).sum(1) - (a * u * d_vectors).sum(1)
