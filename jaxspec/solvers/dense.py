"""The exact solver: a Cholesky factorisation of the whole matrix, with an analytic gradient."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxspec.kernels.base import Kernel
from jaxspec.numerics import lapack
from jaxspec.numerics.device import check_memory, plan
from jaxspec.numerics.packed import Packing
from jaxspec.numerics.types import Given, Locations, PerSite, Values
from jaxspec.solvers.base import Factor, Solver, normal_log_density

# Roughly how many n × n arrays are alive while a gradient is computed.
_MATRICES_ALIVE = 6
# The largest factor whose inverse is worth its memory.
_MAX_INVERTED = 8192
_BLOCKS = 3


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

    def log_det(self) -> Array:
        return 2 * jnp.log(jnp.diagonal(self.lower)).sum()

    def precision_diagonal(self) -> Array:
        return jnp.square(self.whiten(jnp.eye(len(self.lower)))).sum(-1)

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
    """Exact, in O(n³) time and O(n²) memory."""

    def at(self, x: np.ndarray) -> Solver:
        return self

    def check(self, kernel: Kernel, x: Given) -> None:
        check_dense(len(x), "Use solver=Vecchia(x) or, in fit, solver='vecchia'.")

    def factorize(self, kernel: Kernel, x: Locations, noise: PerSite) -> Factor:
        return CholeskyFactor.of(Packing(len(x)).unpack(_packed_covariance(kernel, x, noise)))

    def log_density(self, kernel: Kernel, x: Locations, noise: PerSite, residual: Values) -> Array:
        return _log_density(_packed_covariance(kernel, x, noise), residual)

    def inverse(self, kernel: Kernel, x: Locations) -> Callable[[PerSite, PerSite], PerSite]:
        field, diagonal = _packed_covariance(kernel, x, 0.0), Packing(len(x)).diagonal()
        return lambda noise, r: _solve(field.at[diagonal].add(noise, unique_indices=True), r)


def _solve(covariance: Array, vector: PerSite) -> PerSite:
    matrix, fixed = Packing(len(vector)).unpack(covariance), lax.stop_gradient(covariance)

    def solve(_: Any, vector: PerSite) -> PerSite:
        return _by_platform(lapack.solve_packed, _solve_in_xla, fixed, vector[None])[0][0]

    return lax.custom_linear_solve(lambda v: matrix @ v, vector, solve, symmetric=True)


def _packed_covariance(kernel: Kernel, x: Locations, noise: PerSite) -> Array:
    packing, embedded = Packing(len(x)), kernel.embed(jnp.asarray(x))
    pairs = (jax.tree.map(lambda v, k=k: packing.pairs(v)[k], embedded) for k in (0, 1))
    covariance = kernel.between(*pairs).astype(float)
    return covariance.at[packing.diagonal()].add(noise, unique_indices=True)


@jax.custom_jvp
def _log_density(covariance: Array, residual: Values) -> Array:
    alpha, log_det = _by_platform(lapack.solve_packed, _solve_in_xla, covariance, residual)
    return normal_log_density((alpha * residual).sum(-1), log_det, residual.shape[-1])


@_log_density.defjvp
def _log_density_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """∂ℓ/∂Σ = (αα′ − Σ⁻¹)/2 and ∂ℓ/∂r = −α, with α = Σ⁻¹r."""
    (covariance, residual), (d_covariance, d_residual) = primals, tangents
    packing = Packing(residual.shape[-1])
    precision, alpha, log_det = _invert(covariance, residual)
    trace = jnp.sum(packing.multiplicity() * precision * d_covariance)
    return (
        normal_log_density((alpha * residual).sum(-1), log_det, packing.n),
        (packing.quadratic_forms(d_covariance, alpha) - trace) / 2 - (alpha * d_residual).sum(-1),
    )


def _by_platform(on_cpu: Callable[..., Any], in_xla: Callable[..., Any], *args: Array) -> Any:
    """Accelerators never leave the device."""
    if plan().is_wide or not lapack.is_usable():
        return in_xla(*args)
    return lax.platform_dependent(*args, cpu=on_cpu, default=in_xla)


def _solve_in_xla(covariance: Array, residual: Array) -> tuple[Array, Array]:
    factor = CholeskyFactor.of(Packing(residual.shape[-1]).unpack(covariance))
    return factor.solve(residual), factor.log_det()


def _invert_in_xla(covariance: Array, residual: Values) -> tuple[Array, Array, Array]:
    packing = Packing(residual.shape[-1])
    factor = CholeskyFactor.of(packing.unpack(covariance))
    root = factor.whiten(jnp.eye(packing.n))
    return packing.pack(root @ root.T), residual @ root @ root.T, factor.log_det()


@jax.custom_jvp
def _invert(covariance: Array, residual: Values) -> tuple[Array, Array, Array]:
    """Σ⁻¹ (packed), Σ⁻¹r and log|Σ|."""
    return _by_platform(lapack.invert_packed, _invert_in_xla, covariance, residual)


# LAPACK is opaque to JAX, so second derivatives take the other route.
_invert.defjvp(lambda primals, tangents: jax.jvp(_invert_in_xla, primals, tangents))


def as_solver(solver: Solver | None) -> Solver:
    return Dense() if solver is None else solver.pooled()
