"""The Matérn covariance."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln

from jaxspec.arrays.types import Floats, Scalar
from jaxspec.kernels.base import IsotropicKernel
from jaxspec.kernels.domains import Distance, Positive
from jaxspec.spectrum.matern import matern_log_density, matern_table


class Matern(IsotropicKernel):
    """C(h) = variance × 2^(1−ν)/Γ(ν) × rᵛ K_ν(r), with r = √(2ν) h/length_scale.

    This is scikit-learn's convention. `nu` may be a parameter of the model: the kernel is
    differentiable in it. The plain numbers 0.5, 1.5 and 2.5 use their closed forms.

    >>> round(float(Matern(nu=0.5, length_scale=2.0).covariance(2.0)), 4)
    0.3679
    """

    nu: Positive
    length_scale: Distance
    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        if isinstance(self.nu, float) and self.nu in (0.5, 1.5, 2.5):
            r = math.sqrt(2 * self.nu) / self.length_scale * h
            polynomial = {0.5: 1.0, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[self.nu]
            return polynomial * jnp.exp(-r)
        return matern_table(self.nu, self.length_scale)(h)

    def _slope_variance(self) -> Scalar:
        return (self.nu > 1) * self.nu / jnp.maximum(self.nu - 1, 1e-12) / self.length_scale**2

    def power(self, omega: Floats, dim: int) -> Array:
        # ω²/(ω² + 2ν/ℓ²) has a beta distribution, with shapes d/2 and ν.
        log_mass = betaln(dim / 2, self.nu) - self.nu * jnp.log(2 * self.nu) - math.log(2)
        log_density = matern_log_density(jnp.log(omega), self.nu, self.length_scale, dim)
        return self.variance * jnp.exp(log_density - log_mass)
