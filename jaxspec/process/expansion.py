"""A whole kernel, written as independent weights.

Each summand is a product of factors, so its weights are an array with an axis for each. Its values
at the nodes come axis by axis, and one sparse matrix takes all the summands' to the rows.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxspec.arrays.types import Floats, Locations, Scalar, Vector
from jaxspec.kernels.base import Kernel, Nugget
from jaxspec.kernels.tables import summands
from jaxspec.numerics.sparse import SparseMatrix
from jaxspec.process.axes import NUM_ANCHORS, Axis, Waves, axis_for, own_kernel
from jaxspec.solvers.features import columns_of

# The first guess at the cycles across the data, by dimension, is this times a power of the rows.
_FIRST_CYCLES, _GROWTH = {1: 4.0, 2: 1.5, 3: 0.4}, 0.25
_TINY = 1e-300


class Summand(eqx.Module):
    """Its methods take its `factors`, as `summands` gives them."""

    axes: tuple[Axis, ...]
    # For each axis: its number of weights, and the mean square of a basis function at the rows.
    shape: tuple[int, ...] = eqx.field(static=True)
    mean_squares: Vector

    @classmethod
    def of(cls, factors: list[Kernel], x: Locations, cycles: Callable[[int], int]) -> Self | None:
        axes: Any = tuple(axis_for(factor, x, cycles) for factor in factors)
        if any(axis is None for axis in axes):
            return None
        shape = tuple(axis.size for axis in axes)
        return cls(axes, shape, np.array([v.mean_square(x[:, v.columns]) for v in axes]))

    @property
    def num_nodes(self) -> int:
        return math.prod(axis.num_nodes for axis in self.axes)

    @property
    def grid(self) -> list[int]:
        """Its `shape`, with an axis for each dimension of any waves."""
        shapes = [v.basis.shape if isinstance(v, Waves) else [v.size] for v in self.axes]
        return [size for shape in shapes for size in shape]

    def variances(self, factors: list[Kernel]) -> list[Vector]:
        return [axis.variances(own_kernel(v)) for axis, v in zip(self.axes, factors, strict=True)]

    def scales(self, factors: list[Kernel]) -> Vector:
        return reduce(jnp.kron, [jnp.sqrt(v + _TINY) for v in self.variances(factors)])

    def on_nodes(self, factors: list[Kernel], amplitudes: Vector) -> Vector:
        values = amplitudes.reshape(self.shape)
        for k, (axis, factor) in enumerate(zip(self.axes, factors, strict=True)):
            moved = axis.on_nodes(own_kernel(factor), jnp.moveaxis(values, k, -1))
            values = jnp.moveaxis(moved, -1, k)
        return values.ravel()

    def matrix(self, x: Locations) -> sparse.csr_array:
        nodes, shares = np.zeros((len(x), 1), np.int32), np.ones((len(x), 1))
        for axis in self.axes:
            more, weights = axis.stencil(x[:, axis.columns])
            width = nodes.shape[1] * more.shape[1]
            nodes = (nodes[:, :, None] * axis.num_nodes + more[:, None]).reshape(len(x), width)
            shares = (shares[:, :, None] * weights[:, None]).reshape(len(x), width)
        starts = np.arange(len(x) + 1) * nodes.shape[1]
        return sparse.csr_array((shares.ravel(), nodes.ravel(), starts), (len(x), self.num_nodes))

    def anchors(self, x: Locations) -> Floats:
        """For each row, a few near places that every axis reaches: the row itself, if it can."""
        places = np.repeat(x[None], NUM_ANCHORS, 0)
        for axis in self.axes:
            places[:, :, axis.columns] = axis.anchors(x[:, axis.columns])
        return places

    def misfit(self, factors: list[Kernel], precision: Scalar) -> Scalar:
        """How far data of this total precision could tell the waves that were folded in.

        Its square is the Kullback–Leibler divergence that they cause, to second order.
        """
        squares = [
            jnp.square(v * self.mean_squares[k]).sum()
            for k, v in enumerate(self.variances(factors))
        ]
        shares = [
            jnp.square(axis.basis.shares(own_kernel(factor))[1]).sum() / total
            for axis, factor, total in zip(self.axes, factors, squares, strict=True)
            if isinstance(axis, Waves)
        ]
        return precision / 2 * jnp.sqrt(sum(shares) * math.prod(squares))


class Expansion(eqx.Module):
    """Its methods take a kernel with the structure that it was built for."""

    summands: tuple[Summand, ...]
    # For each summand, the cycles that its shortest waves have across the data, if it has any.
    cycles: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, x: Locations, cycles: Sequence[int] = ()) -> Self | None:
        """None if a factor has no basis. By default the resolution is a guess from the rows."""
        parts, chosen = [], [*cycles] or [0] * len(summands(kernel))
        for k, (_, factors) in enumerate(summands(kernel)):
            # Each level of a label has a field of its own, and a share of the rows.
            labels = [v for v in factors if type(own_kernel(v)) is Nugget]
            columns = [j for v in labels for j in columns_of(v, x.shape[1])]
            rows = len(x) / len(np.unique(x[:, columns], axis=0))

            def resolution(dim: int, k: int = k, rows: float = rows) -> int:
                chosen[k] = chosen[k] or round(_FIRST_CYCLES[dim] * rows**_GROWTH)
                return chosen[k]

            parts.append(Summand.of(factors, x, resolution))
        return None if any(v is None for v in parts) else cls(tuple(parts), tuple(chosen))  # type: ignore[arg-type]

    @property
    def sizes(self) -> list[int]:
        return [math.prod(each.shape) for each in self.summands]

    def scales(self, kernel: Kernel) -> Vector:
        """The sd of what each standard normal weight stands for."""
        return jnp.concatenate([each.scales(factors) for each, factors in self.paired(kernel)])

    def on_nodes(self, kernel: Kernel, amplitudes: Vector) -> list[Vector]:
        """For each summand, from scales × weights."""
        parts = jnp.split(amplitudes, np.cumsum(self.sizes)[:-1])
        return [
            v.on_nodes(own, part) for (v, own), part in zip(self.paired(kernel), parts, strict=True)
        ]

    def matrix(self, x: Locations) -> SparseMatrix:
        """From the values at all the nodes, end to end, to those at rows that it reaches."""
        return SparseMatrix.of(sparse.hstack([each.matrix(x) for each in self.summands], "csr"))

    def carried(self, weights: Vector, finer: "Expansion") -> Vector:
        """The same field on a finer basis, whose further waves surround these."""
        parts = np.split(weights, np.cumsum(self.sizes)[:-1])
        grids = [(a.grid, b.grid) for a, b in zip(self.summands, finer.summands, strict=True)]
        padded = [
            np.pad(part.reshape(old), np.subtract(new, old)[:, None] // 2)
            for part, (old, new) in zip(parts, grids, strict=True)
        ]
        return np.concatenate(padded, axis=None)

    def misfits(self, kernel: Kernel, precisions: Vector) -> Vector:
        """For each summand, given the precision with which each row measures the field."""
        pairs = self.paired(kernel)
        powers = jnp.concatenate([v.scales(own) ** 2 * v.mean_squares.prod() for v, own in pairs])
        # What the other rows leave unknown of the field at a row is, to them, more noise.
        total = precisions.sum()
        for _ in range(3):
            total = jnp.sum(precisions / (1 + precisions * jnp.sum(powers / (1 + total * powers))))
        return jnp.array([each.misfit(factors, total) for each, factors in pairs])

    def paired(self, kernel: Kernel) -> list[tuple[Summand, list[Kernel]]]:
        return [(a, b) for a, (_, b) in zip(self.summands, summands(kernel), strict=True)]
