"""A fixed sparse matrix, which takes the members of a batch as the columns of one product.

Rows are cut into pieces of one width. The sum over a piece is then one loop of gathers, with the
batch innermost. On a CPU that is about twice as quick as a product of compressed rows, which
is itself far quicker than a mapped gather and its scatter.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCSR
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from scipy import sparse

from jaxspec.arrays.types import Floats, Indices, Matrix, Vector

# The loop is unrolled, so a wider piece is slow to compile.
_WIDEST = 24


class _Pieces(NamedTuple):
    """Entries and their columns, `(pieces, width)`; and the first piece of each row."""

    values: Matrix
    columns: Indices
    starts: Indices

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "_Pieces":
        """The matrix's shape and size fix their number, so similar data share a program."""
        lengths, count = np.diff(matrix.indptr), matrix.shape[0]
        typical, is_even = matrix.nnz / count, not np.ptp(lengths)
        width = int(np.ceil(typical / np.ceil(typical / _WIDEST) if is_even else typical**0.7))
        width = min(width, _WIDEST)
        starts = np.append(0, np.cumsum(-(-lengths // width)))
        size = starts[-1] if is_even else (matrix.nnz + count * (width - 1)) // width
        places = np.arange(matrix.nnz) + np.repeat(
            width * starts[:-1] - matrix.indptr[:-1], lengths
        )
        values, columns = np.zeros((size, width)), np.zeros((size, width), np.int32)
        values.flat[places], columns.flat[places] = matrix.data, matrix.indices
        return cls(values, columns, starts.astype(np.int32))


class SparseMatrix(eqx.Module):
    """The pieces of the matrix, and then those of its transpose."""

    parts: tuple[Any, ...]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "SparseMatrix":
        return cls((*_Pieces.of(matrix), *_Pieces.of(matrix.T.tocsr())))

    def __matmul__(self, vector: Vector) -> Vector:
        return _product.bind(vector[:, None], *self.parts)[:, 0]


def _times(batch: Matrix, *parts: Any) -> Matrix:
    values, columns, starts = parts[:3]
    rows, (size, width) = jnp.asarray(batch).at, values.shape
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    sums: Any = sum(values[:, k, None] * rows[columns[:, k]].get(**options) for k in range(width))
    adding = jnp.ones(size), lax.iota(np.int32, size), starts
    return BCSR(adding, shape=(len(starts) - 1, size)) @ sums


def _transposed(cotangent: Matrix, _: Any, *parts: Any) -> list[Any]:
    return [_product.bind(ad.instantiate_zeros(cotangent), *parts[3:], *parts[:3]), *[None] * 6]


def _batched(args: tuple[Any, ...], axes: tuple[Any, ...]) -> tuple[Floats, int]:
    columns = jnp.moveaxis(args[0], axes[0], -1)
    product = _product.bind(columns.reshape(len(columns), -1), *args[1:])
    return product.reshape(-1, *columns.shape[1:]), 2


_product = Primitive("jaxspec_sparse_product")
_product.def_impl(_times)
_product.def_abstract_eval(lambda v, *parts: v.update(shape=(parts[2].shape[0] - 1, v.shape[1])))
ad.defjvp(_product, lambda tangent, _, *parts: _product.bind(tangent, *parts), *[None] * 6)
ad.primitive_transposes[_product] = _transposed
batching.primitive_batchers[_product] = _batched
mlir.register_lowering(_product, mlir.lower_fun(_times, multiple_results=False))
