"""The exact solver: a Cholesky factorisation of the whole matrix, with an analytic gradient.

The lower triangle is folded into a rectangle, as in LAPACK's rectangular full packed layout.
Kernels are then evaluated on half the pairs, by broadcasting alone.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxspec.arrays.types import Given, Indices, Locations, PerSite, Values
from jaxspec.kernels.base import Kernel
from jaxspec.runtime.device import check_memory
from jaxspec.solvers.base import Errors, Factor, Pulls, Solver, normal_log_density

# Roughly how many n × n arrays are alive while a gradient is computed.
_MATRICES_ALIVE = 6
# The largest factor whose inverse is worth its memory.
_MAX_INVERTED = 8192
_BLOCKS, _LEAST_BLOCK = 4, 100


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

    def covariances(self, kernel: Kernel, x: Locations) -> Array:
        embedded = kernel.embed(jnp.asarray(x))
        pairs = (jax.tree.map(lambda v, k=k: self.pairs(v)[k], embedded) for k in (0, 1))
        return kernel.between(*pairs).astype(float)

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


def check_dense(n: int, remedy: str) -> None:
    check_memory(
        f"The dense solver, for {n:,} locations,", _MATRICES_ALIVE * n**2, remedy, on_device=True
    )


class CholeskyFactor(Factor):
    lower: Array

    @classmethod
    def of(cls, matrix: Array) -> "CholeskyFactor":
        return cls(lax.linalg.cholesky(matrix, symmetrize_input=False))

    def colour(self, white: Values) -> Array:
        return white @ self.lower.T

    def whiten(self, residual: Values) -> Array:
        return self._substitute(residual, "N")

    def solve(self, residual: Values) -> Array:
        return self._substitute(self.whiten(residual), "T")

    def log_sds(self) -> Array:
        return jnp.log(jnp.diagonal(self.lower))

    def precision_diagonal(self) -> Array:
        return jnp.concatenate(
            [jnp.square(part.whiten(units)).sum(-1) for part, units in self._tails()]
        )

    def upper_precision(self) -> Array:
        """A matrix with the upper triangle of Σ⁻¹."""
        size = len(self.lower)
        blocks = [part.solve(units) for part, units in self._tails()]
        return jnp.vstack(
            [jnp.pad(block, [(0, 0), (size - block.shape[1], 0)]) for block in blocks]
        )

    def _tails(self) -> Iterator[tuple["CholeskyFactor", Array]]:
        """Trailing corners of L, each with its first few unit vectors.

        The columns of L⁻¹ begin with zeros, so this halves the work of inverting.
        """
        size = len(self.lower)
        ends = np.linspace(0, size, min(_BLOCKS, -(-size // _LEAST_BLOCK)) + 1).astype(int)
        for start, stop in pairwise(ends):
            yield CholeskyFactor(self.lower[start:, start:]), jnp.eye(stop - start, size - start)

    def whitener(self, count: int) -> Callable[[Array], Array]:
        # A matrix product is several times faster than a triangular solve, which repays inverting
        # L once there are more vectors than data.
        if len(self.lower) >= min(count, _MAX_INVERTED):
            return self.whiten
        inverse = self.whiten(jnp.eye(len(self.lower)))
        # Block by block, the product skips most of the triangle's zeros.
        ends = list(pairwise(np.linspace(0, len(inverse), _BLOCKS + 1).astype(int)))
        blocks = [inverse[:stop, start:stop] for start, stop in ends]
        return lambda v: jnp.concatenate([v[..., : len(block)] @ block for block in blocks], -1)

    def _substitute(self, vectors: Array, transpose: str) -> Array:
        columns = vectors.reshape(-1, len(self.lower)).T
        solved = solve_triangular(self.lower, columns, trans=transpose, lower=True)
        return solved.T.reshape(vectors.shape)


class Dense(Solver):
    """The exact solver, in O(n³) time and O(n²) memory. Given it, `sample` chooses no other."""

    # That in which `errors` predicts the rows, if not their own.
    order: Indices | None = None

    def at(self, x: np.ndarray) -> Solver:
        return Dense()

    def padded(self, x: Locations) -> Solver:
        if self.order is None:
            return self
        return Dense(np.append(self.order, np.arange(len(self.order), len(x))))

    def errors(self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values) -> Errors:
        if (order := self.order) is None:
            return super().errors(kernel, x, noise, residual)
        found = super().errors(kernel, jnp.asarray(x)[order], noise[order], residual[..., order])
        back = jnp.argsort(order)
        return Errors(found.errors[..., back], found.log_sds[back])

    def check(self, kernel: Kernel, x: Given) -> None:
        check_dense(len(x), "Use solver=Vecchia(x) or, in fit, solver='vecchia'.")

    def factorize(self, kernel: Kernel, x: Locations, noise: PerSite) -> Factor:
        return CholeskyFactor.of(Packing(len(x)).unpack(_packed_covariance(kernel, x, noise)))

    def log_density(self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values) -> Array:
        return _log_density(_packed_covariance(kernel, x, noise), residual)

    def pulls(self, kernel: Kernel, x: Locations) -> Pulls:
        field = Packing(len(x)).unpack(_packed_covariance(kernel, x, 0.0))
        return lambda noise, residual: CholeskyFactor.of(field + jnp.diag(noise)).pulls(residual)


def _packed_covariance(kernel: Kernel, x: Locations, noise: PerSite) -> Array:
    Dense().check(kernel, x)
    packing = Packing(len(x))
    return packing.covariances(kernel, x).at[packing.diagonal()].add(noise, unique_indices=True)


@jax.custom_jvp
def _log_density(covariance: Array, residual: Values) -> Array:
    return CholeskyFactor.of(Packing(residual.shape[-1]).unpack(covariance)).log_density(residual)


@_log_density.defjvp
def _log_density_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """∂ℓ/∂Σ = (αα′ − Σ⁻¹)/2 and ∂ℓ/∂r = −α, with α = Σ⁻¹r."""
    (covariance, residual), (d_covariance, d_residual) = primals, tangents
    packing = Packing(residual.shape[-1])
    factor = CholeskyFactor.of(packing.unpack(covariance))
    precision, alpha = packing.pack(factor.upper_precision()), factor.solve(residual)
    trace = jnp.sum(packing.multiplicity() * precision * d_covariance)
    return (
        normal_log_density((alpha * residual).sum(-1), factor.log_det(), packing.n),
        (packing.quadratic_forms(d_covariance, alpha) - trace) / 2 - (alpha * d_residual).sum(-1),
    )


class Unchosen(Dense):
    """That of a process that was given none. It is dense, unless `sample` chooses another."""


def as_solver(solver: Solver | None) -> Solver:
    return Unchosen() if solver is None else solver.pooled()
