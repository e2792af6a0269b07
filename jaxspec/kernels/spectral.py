"""The covariance of a spline spectrum, by quadrature."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxspec.arrays.types import Floats, Scalar
from jaxspec.kernels.base import IsotropicKernel
from jaxspec.spectrum.distribution import SplineSpectrum, rough_log_mass
from jaxspec.spectrum.table import check_dim, spline_table


class SpectrumKernel(IsotropicKernel):
    """What the kernels that transform a `SplineSpectrum` have in common."""

    spectrum: SplineSpectrum
    dim: float = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.spectrum, SplineSpectrum):
            raise TypeError(
                f"spectrum must be a SplineSpectrum, but got {type(self.spectrum).__name__}. "
                "Build one with SplineSpectrum(basis, coefficients)."
            )
        check_dim(self.dim)

    @property
    def max_dim(self) -> float:
        return self.dim

    def _slope_variance(self) -> Scalar:
        """E[ω²]/dim. A spline times ω² is another spline."""
        basis, beta = self.spectrum.basis, self.spectrum.coefficients
        is_smooth = basis.tail_decay(beta)[1] > 2
        tilted = SplineSpectrum(basis, beta + 2 * is_smooth * basis.knots, validate_args=False)
        log_ratio = (
            rough_log_mass(tilted) - rough_log_mass(self.spectrum) + basis.lower + basis.upper
        )
        return is_smooth * jnp.exp(log_ratio) / (1 if self.dim == math.inf else self.dim)

    def power(self, omega: Floats, dim: int) -> Array:
        if self.dim not in (dim, math.inf):
            raise NotImplementedError(f"This kernel's spectrum is that of {self.dim} dimensions.")
        if self.dim == dim:
            return self.variance * omega * jnp.exp(self.spectrum.log_prob(omega))
        # A Gaussian kernel's frequency is its inverse length scale times a chi variable.
        log_chi = np.arange(-20.0 / dim, 3.5, 0.05)
        weights = special.softmax(dim * log_chi - np.exp(2 * log_chi) / 2)
        scales = omega[..., None] / np.exp(log_chi)
        return self.variance * (scales * jnp.exp(self.spectrum.log_prob(scales))) @ weights


class SpectralKernel(SpectrumKernel):
    """C(h) = variance × E[Ω(hω)] with ω ~ `spectrum`, valid in up to `dim` dimensions.

    Ω is cos for `dim=1`, the Bessel function J₀ for 2, sin(x)/x for 3, and so on. For
    `dim=math.inf` it is exp(−x²/2), so ω is an inverse length scale; that kernel is valid in
    every dimension, but is never negative.

    >>> from jaxspec import SplineBasis
    >>> spectrum = SplineSpectrum(SplineBasis(0.0, 2.0, 5), [0.0, 4.0, 8.0, 4.0, 0.0])
    >>> SpectralKernel(spectrum, dim=2).covariance([0.0, 0.5, 1.3]).round(2).tolist()
    [1.0, 0.56, -0.28]
    """

    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        return spline_table(self.spectrum.basis, self.spectrum.coefficients, self.dim)(h)
