"""B′B for B = WU, where W has a few weights in each row and U is a list of `Features`.

A row of indicators of many groups has no more entries in B than it has weights, so their products
are added up one by one. The other columns are multiplied as a dense matrix.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspec.arrays.types import Indices, Matrix
from jaxspec.runtime.device import plan
from jaxspec.solvers.features import Features

# With this many groups for each weight in a row, single products are the quicker.
_SPARSITY = 8
# This many gathers are fused into one pass.
_UNROLLED = 24


def whitened_gram(sites: Indices, weights: Matrix, features: Sequence[Features]) -> Matrix:
    """In chunks of rows, which the gradient computes again, so that B is never held."""
    (n, width), sparse, dense, is_sparse = sites.shape, [], [], []
    for each in features:
        is_thin = each.values.shape[1] == 1 and each.num_groups > _SPARSITY * width
        (sparse if is_thin else dense).append(each)
        is_sparse += [is_thin] * each.size
    columns = jnp.hstack([jnp.zeros((n, 0)), *(each.dense() for each in dense)])
    starts = np.cumsum([0, *(each.size for each in sparse)])

    def products(sites: Indices, weights: Matrix) -> Matrix:
        white = _combined(columns, sites, weights)
        if not sparse:
            return _squared(white)
        where = jnp.hstack(
            [k + jnp.asarray(v.groups)[sites] for k, v in zip(starts, sparse, strict=False)]
        )
        entries = jnp.hstack([weights * jnp.asarray(v.values)[sites, 0] for v in sparse])
        cross, own = _with_indicators(where, entries, white, starts[-1])
        return jnp.block([[_squared(white), cross.T], [cross, own]])

    def add(total: Matrix, chunk: list[Array]) -> tuple[Matrix, None]:
        return total + products(*chunk), None

    count = -(-n * width * (columns.shape[1] + width * len(sparse) ** 2) // (16 * plan().chunk))
    rows = (jnp.pad(v, [(0, -n % count), (0, 0)]) for v in (sites, weights))
    chunks, zeros = [v.reshape(count, -1, width) for v in rows], jnp.zeros((len(is_sparse),) * 2)
    total = lax.scan(jax.checkpoint(add, prevent_cse=False), zeros, chunks)[0]
    back = np.argsort(np.argsort(is_sparse, kind="stable"))
    return total if (np.diff(back) > 0).all() else total[back][:, back]


def _combined(columns: Matrix, sites: Indices, weights: Matrix) -> Matrix:
    """Neighbour by neighbour, since XLA vectorises a sum over a middle axis badly."""

    def add(total: Matrix, neighbor: tuple[Array, Array]) -> tuple[Matrix, None]:
        rows = columns.at[neighbor[0]].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return total + neighbor[1][:, None] * rows, None

    zeros = jnp.zeros((len(sites), columns.shape[1]))
    return lax.scan(add, zeros, (sites.T, weights.T), unroll=_UNROLLED)[0]


def _with_indicators(
    where: Indices, entries: Matrix, white: Matrix, size: int
) -> tuple[Matrix, Matrix]:
    """S′ × `white` and S′S, for rows of S that have these `entries` in the columns `where`."""

    def add(total: Matrix, entry: tuple[Array, Array]) -> tuple[Matrix, None]:
        return total.at[entry[0]].add(entry[1][:, None] * white), None

    cross = lax.scan(add, jnp.zeros((size, white.shape[1])), (where.T, entries.T))[0]
    i, j = np.tril_indices(where.shape[1])
    products = np.where(i == j, 0.5, 1.0) * entries[:, i] * entries[:, j]
    half = jnp.zeros(size**2).at[size * where[:, i] + where[:, j]].add(products).reshape(size, size)
    return cross, half + half.T


@jax.custom_jvp
def _squared(matrix: Matrix) -> Matrix:
    return matrix.T @ matrix


@_squared.defjvp
def _squared_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    """By symmetry, one product serves for two."""
    return _squared(*primals), (half := primals[0].T @ tangents[0]) + half.T
