"""A stationary kernel on a regular grid, where millions of pairs share a few lags."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspec.arrays.types import Indices, Locations, Points, Vector
from jaxspec.kernels.base import Kernel
from jaxspec.runtime.ladder import rounded_up
from jaxspec.space.lattice import Lattice


class Lags(NamedTuple):
    """Nodes are numbered so that the difference of two numbers is the row of their lag."""

    lattice: Lattice
    strides: Indices
    lags: Locations

    @classmethod
    def of(cls, lattice: Lattice, x: Locations) -> "Lags":
        extent = lattice.locate(x)[0].max(0)
        sizes = 2 * extent + 1
        strides, middle = np.cumprod([1, *sizes[:-1]]), int(sizes.prod()) // 2
        # A lag and its negative have one covariance, so half of them are enough.
        rows = middle + np.arange(rounded_up(middle + 1))[:, None]
        return cls(lattice, strides, (rows // strides % sizes - extent) * lattice.step)

    def nodes(self, x: Points) -> Array:
        return jnp.round((x - self.lattice.origin) / self.lattice.step)

    def snapped(self, x: Points) -> Array:
        return self.lattice.origin + self.lattice.step * self.nodes(x)


class ByLag(Kernel):
    """`kernel`, with a look-up for each pair of the grid's nodes."""

    kernel: Kernel
    lags: Lags
    values: Vector

    @classmethod
    def of(cls, kernel: Kernel, lags: Lags) -> Kernel:
        if not kernel.is_stationary:
            return kernel
        at = jnp.asarray(lags.lags)
        return cls(kernel, lags, kernel.evaluate(at, jnp.zeros(at.shape[1])))

    def evaluate(self, x1: Points, x2: Points) -> Array:
        return self.kernel.evaluate(x1, x2)

    def embed(self, x: Points) -> Array:
        return (self.lags.nodes(x) @ self.lags.strides).astype(jnp.int32)

    def between(self, first: Array, second: Array) -> Array:
        return self.values.at[jnp.abs(first - second)].get(mode="clip", wrap_negative_indices=False)
