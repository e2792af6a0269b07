"""B′B for B = WU, where W has a few weights in each row and U is a list of `Features`.

A row of indicators of many groups has no more entries in B than it has weights, so their products
are added up one by one. The other columns are multiplied as a dense matrix.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspec.arrays.types import Indices, Matrix, Vector
from jaxspec.runtime.device import plan
from jaxspec.solvers.features import Features

# With this many groups for each weight in a row, single products are the quicker.
_SPARSITY = 8
# This many gathers are fused into one pass.
_UNROLLED = 24
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

# The products among the dense columns, of the indicators with those, and among the indicators.
_Totals = tuple[Matrix, Matrix, Vector]


def whitened_gram(sites: Indices, weights: Matrix, features: Sequence[Features]) -> Matrix:
    """In chunks of rows, which the gradient computes again, so that B is never held."""
    (n, width), sparse, dense, is_sparse = sites.shape, [], [], []
    for each in features:
        is_thin = each.values.shape[1] == 1 and each.num_groups > _SPARSITY * width
        (sparse if is_thin else dense).append(each)
        is_sparse += [is_thin] * each.size
    columns = jnp.hstack([jnp.zeros((n, 0)), *(each.dense() for each in dense)])
    starts = np.cumsum([0, *(each.size for each in sparse)])

    def add(totals: _Totals, chunk: list[Array]) -> tuple[_Totals, None]:
        (sites, weights), (square, cross, own) = (v.T for v in chunk), totals
        white = _combined(columns, sites, weights)
        if sparse:
            pairs = zip(starts.tolist(), sparse, strict=False)
            where = jnp.vstack([k + jnp.asarray(v.groups, np.int32)[sites] for k, v in pairs])
            entries = jnp.vstack([weights * jnp.asarray(v.values)[sites, 0] for v in sparse])
            cross, own = _with_indicators(cross, own, where, entries, white)
        return (square + _squared(white), cross, own), None

    size, thin = columns.shape[1], starts[-1]
    count = -(-n * width * (size + width * len(sparse)) // (2 * plan().chunk))
    rows = (jnp.pad(v, [(0, -n % count), (0, 0)]) for v in (sites, weights))
    chunks = [v.reshape(count, -1, width) for v in rows]
    zeros = jnp.zeros((size, size)), jnp.zeros((thin, size)), jnp.zeros(thin**2)
    square, cross, own = lax.scan(jax.checkpoint(add, prevent_cse=False), zeros, chunks)[0]
    total = jnp.block([[square, cross.T], [cross, own.reshape(thin, thin)]])
    back = np.argsort(np.argsort(is_sparse, kind="stable"))
    return total if (np.diff(back) > 0).all() else total[back][:, back]


def _combined(columns: Matrix, sites: Indices, weights: Matrix) -> Matrix:
    """Neighbour by neighbour, since XLA vectorises a sum over a middle axis badly."""

    def add(total: Matrix, neighbor: tuple[Array, Array]) -> tuple[Matrix, None]:
        return total + neighbor[1][:, None] * columns.at[neighbor[0]].get(**_UNCHECKED), None

    zeros = jnp.zeros((sites.shape[1], columns.shape[1]))
    return lax.scan(add, zeros, (sites, weights), unroll=_UNROLLED)[0]


def _with_indicators(
    cross: Matrix, own: Vector, where: Indices, entries: Matrix, white: Matrix
) -> tuple[Matrix, Vector]:
    """Plus S′ × `white` and S′S, for rows of S that have these `entries` in the columns `where`."""

    def add(totals: tuple[Array, Array], entry: tuple[Array, Array]) -> tuple[Any, None]:
        (cross, own), (column, value) = totals, entry
        cross = cross.at[column].add(value[:, None] * white, **_UNCHECKED)
        pairs = (len(cross) * column + where).ravel()
        return (cross, own.at[pairs].add((value * entries).ravel(), **_UNCHECKED)), None

    return lax.scan(add, (cross, own), (where, entries))[0]


@jax.custom_jvp
def _squared(matrix: Matrix) -> Matrix:
    return matrix.T @ matrix


@_squared.defjvp
def _squared_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    """By symmetry, one product serves for two."""
    return _squared(*primals), (half := primals[0].T @ tangents[0]) + half.T
