"""One factor of a kernel, written as independent weights.

A factor's function at some rows is stencil @ on_nodes(√variances × weights). The data alone fix the
stencil, which has a few nodes for each row.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import fft, linalg
from scipy.spatial import KDTree

from jaxspec.arrays.types import Floats, Indices, Locations, Matrix, Vector
from jaxspec.kernels.base import Constant, IsotropicKernel, Kernel, Nugget, OnColumns
from jaxspec.kernels.density import spectral_density
from jaxspec.kernels.graphs import Areal
from jaxspec.kernels.terms import Linear
from jaxspec.numerics.symmetric import fixed_normals
from jaxspec.process.fourier import FourierBasis
from jaxspec.solvers.features import columns_of

# For each row: some nodes, and the share that it has of each.
Stencil = tuple[Indices, Matrix]
# A factor on no more distinct values than this has an exact basis, whatever its kernel.
_MOST_KNOTS = 24
# How many places within a basis stand for it, to a target that it does not reach.
NUM_ANCHORS = 3
_JITTER = 1e-10


class Axis(eqx.Module):
    """Its methods take the factor's own kernel, and the `columns` of x that that reads."""

    columns: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def variances(self, kernel: Any) -> Vector: ...

    @abc.abstractmethod
    def stencil(self, x: Locations) -> Stencil: ...

    @property
    @abc.abstractmethod
    def num_nodes(self) -> int: ...

    @property
    def size(self) -> int:
        """How many weights it has."""
        return self.num_nodes

    def on_nodes(self, kernel: Any, amplitudes: Floats) -> Floats:
        """Along the last axis."""
        return amplitudes

    def anchors(self, x: Locations) -> Floats:
        """For each row, `NUM_ANCHORS` near places that it reaches: the row itself, if it can."""
        return np.repeat(x[None], NUM_ANCHORS, 0)

    def mean_square(self, x: Locations) -> float:
        """That of a typical basis function over the rows."""
        return float(np.square(self.stencil(x)[1]).sum(1).mean()) / self.num_nodes


class Slopes(Axis):
    def variances(self, kernel: Any) -> Vector:
        return kernel.variance * jnp.ones(self.num_nodes)

    def stencil(self, x: Locations) -> Stencil:
        return np.broadcast_to(np.arange(self.num_nodes), x.shape), x

    @property
    def num_nodes(self) -> int:
        return len(self.columns)


class Levels(Axis):
    """A node for each distinct row. With no columns there is one, for a constant."""

    levels: Locations

    def variances(self, kernel: Any) -> Vector:
        return kernel.variance * jnp.ones(self.num_nodes)

    def stencil(self, x: Locations) -> Stencil:
        return self._nearest(x, 1).T, np.ones((len(x), 1))

    @property
    def num_nodes(self) -> int:
        return len(self.levels)

    def anchors(self, x: Locations) -> Floats:
        near = self.levels[self._nearest(x, NUM_ANCHORS)]
        return np.where((near[0] == x).all(-1, keepdims=True), x, near)

    def _nearest(self, x: Locations, count: int) -> Indices:
        if not self.columns:
            return np.zeros((count, len(x)), int)
        return KDTree(self.levels).query(x, np.minimum(np.arange(count) + 1, self.num_nodes))[1].T


class Knots(Levels):
    """Exact for any kernel, by a Cholesky factor. On cosines that is nearly diagonal."""

    def variances(self, kernel: Any) -> Vector:
        return self._root(kernel).diagonal() ** 2

    def on_nodes(self, kernel: Any, amplitudes: Floats) -> Floats:
        root = self._root(kernel)
        return amplitudes @ (root / root.diagonal()).T @ self._cosines

    @property
    def _cosines(self) -> Matrix:
        return fft.dct(np.eye(self.num_nodes), axis=0, norm="ortho")

    def _root(self, kernel: Any) -> Matrix:
        """By a loop, since LAPACK's batches over the chains can deadlock XLA's thread pool."""
        levels, order = jnp.asarray(self.levels), np.arange(self.num_nodes)
        matrix = self._cosines @ kernel.evaluate(levels[:, None], levels) @ self._cosines.T

        def eliminate(rest: Matrix, k: Indices) -> tuple[Matrix, Vector]:
            column = rest[k] * (order >= k) / jnp.sqrt(rest[k, k])
            return rest - jnp.outer(column, column), column

        jitter = _JITTER * matrix.trace() * np.eye(self.num_nodes)
        return lax.scan(eliminate, matrix + jitter, order)[1].T


class Areas(Levels):
    """Every area of a graph, on its eigenvectors."""

    # The kernel's own, and then any that complete them.
    eigenvectors: Matrix

    @classmethod
    def of(cls, kernel: Areal, columns: tuple[int, ...]) -> "Areas":
        basis = np.asarray(kernel.basis)
        rest = fixed_normals(len(basis), len(basis) - basis.shape[1])
        rest = linalg.polar(rest - basis @ (basis.T @ rest))[0]
        return cls(columns, np.asarray(kernel.labels)[:, None], np.hstack([basis, rest]))

    def variances(self, kernel: Any) -> Vector:
        own = jnp.pad(kernel.variances, (0, self.num_nodes - len(kernel.variances)))
        return own + kernel.independent

    def on_nodes(self, kernel: Any, amplitudes: Floats) -> Floats:
        return amplitudes @ self.eigenvectors.T


class Waves(Axis):
    basis: FourierBasis

    def variances(self, kernel: Any) -> Vector:
        return self.basis.variances(kernel).ravel()

    def on_nodes(self, kernel: Any, amplitudes: Floats) -> Floats:
        return self.basis.on_mesh(amplitudes.reshape(*amplitudes.shape[:-1], *self.basis.shape))

    def stencil(self, x: Locations) -> Stencil:
        return self.basis.stencil(x)

    @property
    def num_nodes(self) -> int:
        return math.prod(self.basis.mesh)

    @property
    def size(self) -> int:
        return math.prod(self.basis.shape)

    def anchors(self, x: Locations) -> Floats:
        """The nearest place in the box, and further ones on the way to the data."""
        basis, edge = self.basis, np.clip(x, self.basis.low, self.basis.high)
        margin = (basis.high - basis.low - basis.extent) / 2
        inward = (edge - x) / (np.abs((edge - x) / margin).max(1, keepdims=True) + 1e-300)
        steps = np.arange(NUM_ANCHORS)[:, None, None]
        return np.clip(edge + steps * inward, basis.low, basis.high)

    def mean_square(self, x: Locations) -> float:
        return 1.0


def own_kernel(factor: Kernel) -> Any:
    return factor.kernel if isinstance(factor, OnColumns) else factor


def axis_for(factor: Kernel, x: Locations, cycles: Callable[[int], int]) -> Axis | None:
    """None if the factor has no basis. `cycles` gives the resolution of waves, by dimension."""
    kernel, columns = own_kernel(factor), columns_of(factor, x.shape[1])
    levels = np.unique(own := x[:, columns], axis=0)
    if type(kernel) is Linear:
        return Slopes(columns)
    if type(kernel) in (Constant, Nugget):
        return Levels(columns, levels)
    if isinstance(kernel, Areal):
        return Areas.of(kernel, columns)
    if len(levels) <= _MOST_KNOTS:
        return Knots(columns, levels)
    if len(columns) <= 3 and _has_density(kernel, len(columns)):
        is_isotropic = isinstance(kernel, IsotropicKernel)
        return Waves(columns, FourierBasis.graded(own, cycles(len(columns)), is_isotropic))
    return None


def _has_density(kernel: Kernel, dim: int) -> bool:
    try:
        eqx.filter_eval_shape(spectral_density, kernel, np.ones(dim))
    except ValueError:
        return False
    return True
