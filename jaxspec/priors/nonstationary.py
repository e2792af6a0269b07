"""A prior over nonstationary kernels that shrinks to the stationary one."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxspec.arrays.types import Points
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.nonstationary import Nonstationary
from jaxspec.numerics.symmetric import exponential, traceless_basis
from jaxspec.priors.surfaces import Surface, SurfaceBasis, sample_surface
from jaxspec.space.sphere import EARTH_RADIUS, east_and_north


class LocalMatrices(eqx.Module):
    """Σ = exp(2(size × I + S)). The eigenvalues and angle of the traceless S give the shape."""

    size: Surface
    shape: Surface | None
    on_sphere: bool = eqx.field(static=True)
    # A part of S that is the same everywhere.
    stretch: Any = 0.0

    def __call__(self, x: Points) -> Array:
        size = jnp.exp(2 * self.size(x))[..., None, None]
        if self.shape is None:
            return size
        plane = traceless_basis(2 if self.on_sphere else x.shape[-1])
        log_shape = jnp.tensordot(self.shape(x), plane, 1) + self.stretch
        if self.on_sphere:
            frame = jnp.stack(east_and_north(x), axis=-1)
            log_shape = frame @ log_shape @ frame.mT
        return size * exponential(2 * log_shape)


class LocalScale(eqx.Module):
    log_scale: Surface

    def __call__(self, x: Points) -> Array:
        return jnp.exp(self.log_scale(x))


def sample_nonstationary(
    name: str, kernel: Kernel, basis: SurfaceBasis, *, on_sphere: bool = False
) -> Nonstationary:
    """Declare, inside a NumPyro model, how `kernel` changes from place to place.

    Three surfaces (see `sample_surface`) do it: `{name}_size` is the log of the local range,
    `{name}_shape` the log anisotropy, which a line lacks, and `{name}_scale` the log of the local
    sd. Their τ are exponential, with means 0.5, 0.25 and 0.25; at zero the kernel is unchanged.

    Args:
        name: Prefix of the sites.
        kernel: The base, as for `Nonstationary`. It describes a typical place.
        basis: The knots of the surfaces.
        on_sphere: The locations are `chordal_coordinates`, so shapes lie along the ground.
    """
    dim = basis.knots.shape[1]
    radii = np.linalg.norm(basis.knots, axis=1) if isinstance(basis.knots, np.ndarray) else None
    if on_sphere and (dim != 3 or (radii is not None and not np.allclose(radii, EARTH_RADIUS))):
        raise ValueError("With on_sphere, build the basis from chordal_coordinates(x).")
    count = 2 if on_sphere else dim * (dim + 1) // 2 - 1
    size = sample_surface(f"{name}_size", basis, dist.Exponential(2.0))
    shape = (
        sample_surface(f"{name}_shape", basis, dist.Exponential(4.0), (count,)) if count else None
    )
    log_scale = sample_surface(f"{name}_scale", basis, dist.Exponential(4.0))
    return Nonstationary(kernel, LocalMatrices(size, shape, on_sphere), LocalScale(log_scale))
