"""Symmetric matrices in LAPACK's rectangular full packed layout.

The lower triangle is folded into a rectangle with n(n + 1)/2 entries. Kernels are then evaluated
on half the pairs, by broadcasting alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Packing(NamedTuple):
    """The layout for order `n`: the triangle's left columns, with its right corner folded in."""

    n: int

    @property
    def shape(self) -> tuple[int, int]:
        return (self.n + 1) // 2, self.n + self._shift

    @property
    def _shift(self) -> int:
        return 1 - self.n % 2

    def _offset(self) -> Array:
        """How far below the diagonal each entry of the left part is; negative in the corner."""
        down, across = (lax.broadcasted_iota(jnp.int32, self.shape, axis) for axis in (0, 1))
        return across - self._shift - down

    def _indices(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the left part and the corner: the matrix index along each axis of the rectangle."""
        half = self.shape[0]
        down, across = np.arange(half), np.arange(self.shape[1])
        parts = [(down, across - self._shift), (half + down - 1 + self._shift, half + across)]
        return [(a.clip(0, self.n - 1), b.clip(0, self.n - 1)) for a, b in parts]

    def diagonal(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the matrix's diagonal lies in the rectangle."""
        left, corner = np.arange(self.shape[0]), np.arange(self.n - self.shape[0])
        return np.hstack([left, corner + 1 - self._shift]), np.hstack([left + self._shift, corner])

    def pairs(self, values: Array) -> tuple[Array, Array]:
        """For each packed entry (i, j), `values[i]` and `values[j]`."""
        values = jnp.asarray(values)
        left = (self._offset() >= 0).reshape(self.shape + (1,) * (values.ndim - 1))
        (left_down, left_across), (corner_down, corner_across) = self._indices()
        return (
            jnp.where(left, values[left_down][:, None], values[corner_down][:, None]),
            jnp.where(left, values[left_across][None], values[corner_across][None]),
        )

    def pack(self, matrix: Array) -> Array:
        """From its upper triangle."""
        i, j = self.pairs(jnp.arange(self.n))
        return matrix[jnp.minimum(i, j), jnp.maximum(i, j)]

    def unpack(self, packed: Array) -> Array:
        # A gather, because XLA takes minutes to compile the equivalent slices and transposes.
        half, shift = self.shape[0], self._shift
        i, j = (lax.broadcasted_iota(jnp.int32, (self.n, self.n), axis) for axis in (0, 1))
        row, column = jnp.maximum(i, j), jnp.minimum(i, j)
        left = column < half
        down = jnp.where(left, column, row - half + 1 - shift)
        return jnp.asarray(packed)[down, jnp.where(left, row + shift, column - half)]

    def multiplicity(self) -> Array:
        """How many entries of the full matrix each packed entry stands for."""
        return jnp.where((self._offset() == 0) | (self._offset() == -1), 1.0, 2.0)

    def quadratic_forms(self, packed: Array, vectors: Array) -> Array:
        """v′Av for each row v of `vectors`."""
        counted = packed * self.multiplicity()
        if len(vectors) == 1:  # Elementwise, so that it fuses with its neighbours.
            first, second = self.pairs(vectors[0])
            return jnp.sum(counted * first * second)[None]
        left = self._offset() >= 0
        forms = [
            jnp.sum(vectors[:, down] * (vectors[:, across] @ jnp.where(part, counted, 0.0).T), -1)
            for part, (down, across) in zip([left, ~left], self._indices(), strict=True)
        ]
        return forms[0] + forms[1]
