"""Models with no sill, of which only increments have a covariance.

`evaluate` and `covariance` give the generalised covariance K: Σᵢⱼ wᵢwⱼK(xᵢ, xⱼ) is the variance
of Σᵢ wᵢy(xᵢ) for weights that cancel every polynomial of degree `drift_degree`.
"""

from typing import Annotated, Any

import jax.numpy as jnp
from jax import Array

from jaxspec.arrays.types import Floats, Scalar
from jaxspec.kernels.base import IsotropicKernel
from jaxspec.kernels.domains import Domain
from jaxspec.kernels.parametric import power_of_distance


class PowerVariogram(IsotropicKernel):
    """γ(h) = variance × h^exponent, for 0 < exponent < 2, in every dimension.

    Exponent 1 is Brownian motion. `variance` is the semivariance at unit distance, and the
    generalised covariance is −γ. Use it in `krige`, or fit it by REML.

    >>> float(PowerVariogram(exponent=1.5, variance=2.0).semivariance(4.0))
    16.0
    """

    drift_degree = 0
    exponent: Annotated[Any, Domain(upper=2.0)]
    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        return -power_of_distance(h, self.exponent)


class ThinPlateSpline(IsotropicKernel):
    """The generalised covariance K(h) = variance × h² log h, valid in every dimension.

    The mean must hold a linear trend in the coordinates. In the plane, kriging with it gives the
    thin-plate smoothing spline. Use it in `krige`, or fit it by REML.

    >>> round(float(ThinPlateSpline().covariance(2.0)), 4)
    2.7726
    """

    drift_degree = 1
    variance: Scalar = 1.0

    def correlation(self, h: Floats) -> Array:
        return jnp.square(h) * jnp.log(jnp.where(h == 0, 1.0, h))
