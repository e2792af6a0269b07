"""Models with no sill, of which only increments have a covariance.

`evaluate` and `covariance` give the generalised covariance K: Σᵢⱼ wᵢwⱼK(xᵢ, xⱼ) is the variance
of Σᵢ wᵢy(xᵢ) for weights that cancel every polynomial of degree `drift_degree`. `as_proper` gives
an equivalent covariance, which every solver can factorise.
"""

from typing import Annotated, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import qr

from jaxspec.arrays.types import Floats, Given, Points, Scalar
from jaxspec.kernels.base import IsotropicKernel, Kernel
from jaxspec.kernels.domains import Domain
from jaxspec.kernels.parametric import power_of_distance
from jaxspec.numerics.drift import Drift, Polynomials


class PowerVariogram(IsotropicKernel):
    """γ(h) = variance × h^exponent, for 0 < exponent < 2, in every dimension.

    Exponent 1 is Brownian motion. `variance` is the semivariance at unit distance, and the
    generalised covariance is −γ. Use it in `krige`, or fit it by REML.

    Calling it, or any intrinsic model, gives the generalised covariance.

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


class Anchored(Kernel):
    """The covariance of Z(x) − Σ pᵢ(x) Z(aᵢ) + Σ pᵢ(x) εᵢ, with independent εᵢ of `variance`.

    The pᵢ are the Lagrange polynomials of the anchors aᵢ, so the first two terms are an increment
    of the intrinsic field Z. The whole differs from Z by a polynomial, which kriging filters out:
    its answers depend neither on the anchors nor on `variance`.
    """

    kernel: Kernel
    anchors: Any
    polynomials: Polynomials
    to_lagrange: Any
    variance: Scalar

    def evaluate(self, x1: Points, x2: Points) -> Array:
        p1, p2 = (self.polynomials(x) @ self.to_lagrange for x in (x1, x2))
        k1, k2 = (self.kernel.evaluate(x[..., None, :], self.anchors) for x in (x1, x2))
        between = self.kernel.evaluate(self.anchors[:, None], self.anchors)
        k1 = k1 - p1 @ (between + self.variance * jnp.eye(len(between)))
        # Unrolled, because XLA vectorises a short reduction badly.
        terms = (p1[..., i] * k2[..., i] + k1[..., i] * p2[..., i] for i in range(len(between)))
        return self.kernel.evaluate(x1, x2) - sum(terms)


def as_proper(kernel: Kernel, x: np.ndarray) -> Kernel:
    """`kernel` itself or, if it is intrinsic, its equivalent anchored at some of `x`."""
    if kernel.drift_degree < 0:
        return kernel
    polynomials = Drift.of(x, x[:, :0], kernel.drift_degree).polynomials
    design = polynomials(x)
    # Pivoting spreads the anchors out, which keeps the Lagrange polynomials small.
    rows = qr(design.T, mode="r", pivoting=True)[1][: design.shape[1]]
    variance = np.asarray(_magnitude(kernel, x[rows], x))
    return Anchored(kernel, x[rows], polynomials, np.linalg.inv(design[rows]), variance)


@eqx.filter_jit
def _magnitude(kernel: Kernel, anchors: Any, x: Given) -> Array:
    size = jnp.abs(kernel.evaluate(anchors[:, None], x)).mean()
    return jnp.where(size > 0, size, 1.0)
