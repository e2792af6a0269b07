"""The parametric families with unbounded support."""

import math
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln

from jaxspec.arrays.checks import is_concrete
from jaxspec.arrays.types import Floats, Given, Points, Scalar
from jaxspec.kernels.base import IsotropicKernel
from jaxspec.kernels.domains import Distance, Domain, Positive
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

    def diagonal(self, x: Points) -> Array:
        return self.variance + jnp.zeros(x.shape[:-1])

    def _slope_variance(self) -> Scalar:
        return (self.nu > 1) * self.nu / jnp.maximum(self.nu - 1, 1e-12) / self.length_scale**2

    def power(self, omega: Floats, dim: int) -> Array:
        # ω²/(ω² + 2ν/ℓ²) has a beta distribution, with shapes d/2 and ν.
        log_mass = betaln(dim / 2, self.nu) - self.nu * jnp.log(2 * self.nu) - math.log(2)
        log_density = matern_log_density(jnp.log(omega), self.nu, self.length_scale, dim)
        return self.variance * jnp.exp(log_density - log_mass)


def power_of_distance(h: Floats, exponent: Given) -> Array:
    """h^exponent, with gradient zero at h = 0."""
    return jnp.where(h == 0, 0.0, jnp.where(h == 0, 1.0, h) ** exponent)


class Exponential(IsotropicKernel):
    """C(h) = variance × exp(−h/length_scale), valid in every dimension.

    >>> round(float(Exponential(length_scale=2.0).covariance(2.0)), 4)
    0.3679
    """

    length_scale: Distance
    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        return jnp.exp(-h / self.length_scale)

    def power(self, omega: Floats, dim: int) -> Array:
        return Matern(0.5, self.length_scale, self.variance).power(omega, dim)


class SquaredExponential(IsotropicKernel):
    """C(h) = variance × exp(−r²/2), with r = h/length_scale, valid in every dimension.

    This is the Gaussian model, and the limit of the Matérn as ν grows.

    >>> round(float(SquaredExponential(length_scale=2.0).covariance(2.0)), 4)
    0.6065
    """

    length_scale: Distance
    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        return jnp.exp(-jnp.square(h / self.length_scale) / 2)

    def power(self, omega: Floats, dim: int) -> Array:
        # (ωℓ)²/2 has a gamma distribution, with shape d/2.
        u = jnp.square(omega * self.length_scale) / 2
        return 2 * self.variance * jnp.exp(dim / 2 * jnp.log(u) - u - math.lgamma(dim / 2))


class PowerExponential(IsotropicKernel):
    """C(h) = variance × exp(−(h/length_scale)^exponent), for 0 < exponent ≤ 2, in every dimension.

    >>> round(float(PowerExponential(exponent=1.5, length_scale=1.0).covariance(0.25)), 4)
    0.8825
    """

    exponent: Annotated[Any, Domain(upper=2.0, closed=(False, True))]
    length_scale: Distance
    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        return jnp.exp(-power_of_distance(h / self.length_scale, self.exponent))


class RationalQuadratic(IsotropicKernel):
    """C(h) = variance × (1 + r²/(2 alpha))^(−alpha), with r = h/length_scale, in every dimension.

    >>> round(float(RationalQuadratic(alpha=0.5, length_scale=1.0).covariance(0.75)), 4)
    0.8
    """

    alpha: Positive
    length_scale: Distance
    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        squared = jnp.square(h / self.length_scale)
        return jnp.exp(-self.alpha * jnp.log1p(squared / (2 * self.alpha)))


class Periodic(IsotropicKernel):
    """C(h) = variance × exp(−2 sin²(πh/period)/length_scale²), valid on a line only.

    As in scikit-learn, `length_scale` is in radians of phase, not in units of distance. For a
    cycle along one of several axes, use it in `Separable`.

    >>> Periodic(period=12.0, length_scale=1.0).covariance([6.0, 12.0]).round(4).tolist()
    [0.1353, 1.0]
    """

    max_dim = 1
    period: Distance
    length_scale: Positive
    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        return jnp.exp(-2 * jnp.square(jnp.sin(math.pi * h / self.period) / self.length_scale))


def _least_damping(dim: int) -> float:
    return math.tan(math.pi / 2 * (1 - 1 / dim))


class DampedCosine(IsotropicKernel):
    """C(h) = variance × exp(−damping × r) cos(r), with r = h/length_scale: a hole effect.

    It is valid in d dimensions if damping ≥ 1/tan(π/2d): 0 on a line, 1 in the plane and √3 in
    space. A traced `damping` cannot be checked, so give it a prior that respects the bound.

    >>> DampedCosine(damping=1.0, length_scale=1.0).max_dim
    2
    """

    damping: Annotated[Any, Domain(lower=_least_damping, closed=(True, False))]
    length_scale: Distance
    variance: Scalar = 1.0

    @property
    def max_dim(self) -> float:
        if not is_concrete(self.damping):
            return math.inf
        # The allowance keeps a damping on the bound valid in spite of rounding.
        return math.floor(math.pi / (2 * math.atan2(1.0, np.min(self.damping))) + 1e-12)

    def correlation(self, h: Floats) -> Array:
        r = h / self.length_scale
        return jnp.exp(-self.damping * r) * jnp.cos(r)
