"""A spectrum whose direction changes with scale."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxspec.arrays.checks import as_floats
from jaxspec.arrays.types import AnyArray, Floats, Given, Points
from jaxspec.kernels.anisotropic import check_exact_dim
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.spectral import SpectralKernel
from jaxspec.numerics.symmetric import exponential
from jaxspec.space.locations import deformed, distance
from jaxspec.spectrum.table import band_log_shares, band_tables


class Directional(Kernel):
    """C(h) = Σ_b C_b(|exp(−S_b) h|), where the C_b are overlapping bands of `kernel`'s spectrum.

    Each term is a covariance, so the sum is. With every S_b zero it is `kernel`, and with all equal
    it is one ellipse. `sample_directional` puts a prior on them.

    Args:
        kernel: A `SpectralKernel` in two or three dimensions.
        stretches: The symmetric S_b, of shape `(bands, d, d)`, from the coarsest scale to the
            finest. A band's ranges along the eigenvectors are multiplied by exp(eigenvalue). The
            bands share the span of the knots equally.
    """

    is_stationary = True
    kernel: SpectralKernel
    stretches: Float[AnyArray, "bands d d"]

    def __init__(self, kernel: SpectralKernel, stretches: Given) -> None:
        if not isinstance(kernel, SpectralKernel) or kernel.dim not in (2, 3):
            raise ValueError("Directions by scale need a SpectralKernel with dim=2 or dim=3.")
        self.kernel, self.stretches = kernel, as_floats("stretches", stretches)
        if self.stretches.shape[1:] != (kernel.dim,) * 2:
            raise ValueError(
                f"stretches must have shape (bands, {kernel.dim}, {kernel.dim}), but has shape "
                f"{self.stretches.shape}."
            )

    @property
    def max_dim(self) -> float:
        return self.kernel.dim

    def check_locations(self, x: Points) -> None:
        check_exact_dim(self, self.kernel.dim, x, "Give its spectrum that dim.")

    def evaluate(self, x1: Points, x2: Points) -> Floats:
        spectrum, count, lag = self.kernel.spectrum, len(self.stretches), x1 - x2
        tables, shares = band_tables(spectrum.basis, spectrum.coefficients, self.kernel.dim, count)
        matrices, origin = exponential(-jnp.asarray(self.stretches)), jnp.zeros(lag.shape[-1])
        return self.kernel.variance * sum(
            share * table(distance(deformed(lag, matrix), origin))
            for table, share, matrix in zip(tables, shares, matrices, strict=True)
        )

    def covariance(self, h: Given) -> Floats:
        """With no band stretched."""
        return self.kernel.covariance(h)

    def power(self, omega: Floats, dim: int) -> Floats:
        return self.kernel.power(omega, dim)

    def density(self, k: Points) -> Floats:
        """The variance per unit volume at wave vectors `(..., d)`, in radians a unit length."""
        dim, count = k.shape[-1], len(self.stretches)
        omega = jnp.linalg.norm(
            jnp.einsum("...i,bij->...bj", k, exponential(self.stretches)), axis=-1
        )
        log_shares = band_log_shares(self.kernel.spectrum.basis, count, jnp.log(omega))[0]
        volumes = jnp.exp(
            jnp.trace(self.stretches, axis1=1, axis2=2) + log_shares.diagonal(0, -2, -1)
        )
        sphere = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2)
        return (volumes * self.power(omega, dim) / omega**dim).sum(-1) / sphere
