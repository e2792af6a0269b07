"""A stationary kernel's variance per unit volume of wave vector."""

import math
from functools import reduce
from operator import add, mul

import jax.numpy as jnp

from jaxspec.arrays.types import Floats, Points
from jaxspec.kernels.base import Constant, IsotropicKernel, Kernel, Product, Sum
from jaxspec.kernels.coordinates import Deformed, Separable
from jaxspec.kernels.spectral import Directional
from jaxspec.kernels.terms import Terms
from jaxspec.space.locations import deformed


def spectral_density(kernel: Kernel, k: Points) -> Floats:
    """S, where C(h) = ∫ S(k) cos(k·h) dk, at wave vectors `(..., d)` other than zero."""
    dim = k.shape[-1]
    if isinstance(kernel, Sum | Terms):
        return reduce(add, (spectral_density(part, k) for part in kernel.parts))
    if isinstance(kernel, Product):
        for scale, other in [(kernel.left, kernel.right), (kernel.right, kernel.left)]:
            if isinstance(scale, Constant):
                return scale.variance * spectral_density(other, k)
    if isinstance(kernel, Constant):
        return jnp.zeros(k.shape[:-1])
    if isinstance(kernel, Directional):
        return kernel.density(k)
    if isinstance(kernel, Deformed):
        inside = deformed(k, jnp.linalg.inv(kernel.matrix).T)
        return spectral_density(kernel.kernel, inside) / jnp.abs(jnp.linalg.det(kernel.matrix))
    if isinstance(kernel, Separable):
        # On an axis, one factor is at zero, where it is taken at its limit.
        k = jnp.where(k == 0, 1e-4 * jnp.abs(k).max(-1, keepdims=True), k)
        return reduce(mul, (spectral_density(v, k[..., [j]]) for j, v in enumerate(kernel.kernels)))
    omega, sphere = jnp.linalg.norm(k, axis=-1), 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
    try:
        if isinstance(kernel, IsotropicKernel):
            return kernel.power(omega, dim) / omega**dim / sphere
        reason = ""
    except NotImplementedError as error:
        reason = f" {error}"
    raise ValueError(
        f"This {type(kernel).__name__} has no spectral density in {dim} dimension(s).{reason} Use "
        "a SpectralKernel of that dim, Matern, Exponential or SquaredExponential, their sums, or "
        "one of those with anisotropy."
    )
