"""A fixed sparse matrix, which takes the members of a batch as the columns of one product.

A mapped gather and its scatter cost five to ten times as much on a CPU.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCSR
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from scipy import sparse

from jaxspec.arrays.types import Floats, Matrix, Vector


class SparseMatrix(eqx.Module):
    """The compressed rows of the matrix, and then those of its transpose."""

    parts: tuple[Any, ...]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "SparseMatrix":
        both = matrix, matrix.T.tocsr()
        parts = [(v.data, v.indices.astype(np.int32), v.indptr.astype(np.int32)) for v in both]
        return cls((*parts[0], *parts[1]))

    def __matmul__(self, vector: Vector) -> Vector:
        return _product.bind(vector[:, None], *self.parts)[:, 0]


def _times(columns: Matrix, *parts: Any) -> Matrix:
    return BCSR(parts[:3], shape=(len(parts[2]) - 1, len(columns))) @ columns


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
