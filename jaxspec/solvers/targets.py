"""What is to be predicted: the field at points, or its averages over blocks."""

from itertools import product
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspec.arrays.checks import as_floats, check_finite, check_positive
from jaxspec.arrays.types import Floats, Given, Locations, Points
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.terms import only

_NODES_PER_AXIS = 4


class Block(NamedTuple):
    """Offsets `(k, d)` from a block's centre, and their weights `(k,)`, which sum to one."""

    offsets: Floats
    weights: Given

    @classmethod
    def of(cls, block: Given, dim: int) -> "Block":
        """From the sides of a box, by Gauss–Legendre quadrature, or from offsets."""
        block = as_floats("block", block)
        if block.shape[1:] == (dim,) and len(block):
            check_finite("block", block)
            return cls(block, np.full(len(block), 1 / len(block)))
        if block.shape not in ((), (dim,)):
            raise ValueError(
                f"block must be the sides of a box, as a number or of shape ({dim},), or offsets "
                f"from its centre, of shape (k, {dim}), but has shape {block.shape}."
            )
        check_positive("block", block, allow_zero=True)
        rule = np.polynomial.legendre.leggauss(_NODES_PER_AXIS)
        nodes, weights = (np.array(list(product(part / 2, repeat=dim))) for part in rule)
        return cls(nodes * block, weights.prod(1))


class Targets(eqx.Module):
    """Locations `(m, d)`, the block around each if any, and a solver's plan for reaching them."""

    x: Locations
    block: Block | None = None
    plan: Any = None
    # The names of the terms to predict, if not the whole field.
    terms: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def covariances(self, kernel: Kernel, at: Array, x: Points) -> tuple[Array, Array]:
        """For targets `(..., d)`: their covariances with x `(..., n, d)`, and their variances."""
        at, block, kernel = at[..., None, :], self.block, only(kernel, self.terms)
        if block is None:
            return kernel.evaluate(at, x), kernel.evaluate(at, at)[..., 0]

        def add(sums: tuple[Array, Array], node: Block) -> tuple[tuple[Array, Array], None]:
            cross = kernel.evaluate(at + node.offsets, x)
            within = kernel.evaluate(at + node.offsets, at + block.offsets) @ block.weights
            return (sums[0] + node.weights * cross, sums[1] + node.weights * within), None

        shape = jnp.broadcast_shapes(at.shape, x.shape)[:-1]
        return lax.scan(add, (jnp.zeros(shape), jnp.zeros(at.shape[:-2])), block)[0]
