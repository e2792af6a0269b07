"""Covariances of several variables, where the last coordinate says which."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxspec.arrays.checks import as_floats, is_concrete, refuse_rows
from jaxspec.arrays.types import AnyArray, Floats, Given, Points
from jaxspec.kernels.base import Kernel, check_factors
from jaxspec.kernels.coordinates import Deformed
from jaxspec.kernels.spectral import SpectralKernel
from jaxspec.space.locations import deformed, distance
from jaxspec.spectrum.table import band_log_shares, band_tables


def spline_of(kernel: Kernel) -> SpectralKernel | None:
    """The spline in a kernel that can be split into bands."""
    inner = kernel.kernel if isinstance(kernel, Deformed) else kernel
    return inner if isinstance(inner, SpectralKernel) else None


class Coregional(Kernel):
    """Cov(variable v at x, variable v′ at x′) = Σ_b matrices[b, v, v′] × C_b(x, x′).

    The last column of the locations is v, counting from 0. With one matrix, C is `kernel`, and
    sums of these are the linear model of coregionalisation. With several, the C_b are overlapping
    bands of a spline, coarsest first, so the correlation changes with scale. `sample_coregional`
    puts a prior on them.

    Args:
        kernel: Any kernel or, for several matrices, a `SpectralKernel` or an `Anisotropic` one.
        matrices: Positive semi-definite, of shape `(V, V)` or `(bands, V, V)`.

    >>> from jaxspec import Exponential
    >>> kernel = Coregional(Exponential(1.0), [[1.0, 0.5], [0.5, 2.0]])
    >>> kernel([[0.0, 0], [0.0, 1]]).tolist()
    [[1.0, 0.5], [0.5, 2.0]]
    """

    kernel: Kernel
    matrices: Float[AnyArray, "bands V V"]

    def __init__(self, kernel: Kernel, matrices: Given) -> None:
        check_factors(kernel)
        matrices = as_floats("matrices", matrices)
        if matrices.ndim not in (2, 3) or matrices.shape[-1] != matrices.shape[-2]:
            raise ValueError(
                f"matrices must have shape (V, V) or (bands, V, V), not {matrices.shape}."
            )
        self.kernel, self.matrices = kernel, matrices.reshape(-1, *matrices.shape[-2:])
        if len(self.matrices) > 1 and spline_of(kernel) is None:
            raise ValueError("Only a SpectralKernel has bands. Give one matrix, or add kernels.")
        if is_concrete(matrices) and not _is_covariance(self.matrices):
            raise ValueError("matrices must be symmetric and positive semi-definite.")

    @property
    def max_dim(self) -> float:
        return self.kernel.max_dim + 1

    def check_locations(self, x: Points) -> None:
        if x.shape[-1] < 2:
            raise ValueError("Coregional needs at least one dimension, and then the variable.")
        self.kernel.check_locations(x[..., :-1])
        if is_concrete(x):
            refuse_rows(
                ~np.isin(x[..., -1], np.arange(count := self.matrices.shape[-1])),
                f"The last column is not the number of a variable, from 0 to {count - 1},",
                "Put the variable after the coordinates.",
            )

    def embed(self, x: Points) -> Any:
        return self.kernel.embed(x[..., :-1]), x[..., -1].astype(jnp.int32)

    def between(self, first: Any, second: Any) -> Floats:
        if len(self.matrices) == 1:
            parts = [self.kernel.between(first[0], second[0])]
        else:
            lag = first[0] - second[0]
            if isinstance(self.kernel, Deformed):
                lag = deformed(lag, self.kernel.matrix)
            parts = self.bands(distance(lag, jnp.zeros(lag.shape[-1])))
        pair = first[1] * self.matrices.shape[-1] + second[1]
        weights = jnp.asarray(self.matrices).reshape(len(parts), -1).T.at[pair].get(mode="clip")
        return sum(weights[..., b] * part for b, part in enumerate(parts))

    def evaluate(self, x1: Points, x2: Points) -> Floats:
        return self.between(self.embed(jnp.asarray(x1)), self.embed(jnp.asarray(x2)))

    def bands(self, h: Floats) -> list[Floats]:
        spline, count = spline_of(self.kernel), len(self.matrices)
        assert spline is not None
        spectrum = spline.spectrum
        tables, shares = band_tables(spectrum.basis, spectrum.coefficients, spline.dim, count)
        pairs = zip(tables, shares, strict=True)
        return [spline.variance * share * table(h) for table, share in pairs]

    def coherence(self, omega: Floats) -> Floats:
        """The correlations between the variables at each frequency, of shape `(..., V, V)`."""
        shares = jnp.ones((*jnp.shape(omega), 1))
        if (spline := spline_of(self.kernel)) is not None:
            basis = spline.spectrum.basis
            shares = jnp.exp(band_log_shares(basis, len(self.matrices), jnp.log(omega))[0])
        matrix = jnp.tensordot(shares, self.matrices, 1)
        sds = jnp.sqrt(matrix.diagonal(0, -2, -1))
        return matrix / sds[..., None] / sds[..., None, :]


def _is_covariance(matrices: np.ndarray) -> bool:
    sds = np.sqrt(np.abs(matrices.diagonal(0, 1, 2))) + 1e-150
    unit = matrices / sds[..., None] / sds[:, None]
    return bool(np.allclose(unit, unit.mT) and np.linalg.eigvalsh(unit).min() > -1e-8)
