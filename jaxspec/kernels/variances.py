"""The variances that a covariance is linear in: those of its terms, and of their bands."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.checks import array_module, is_concrete
from jaxspec.arrays.types import Floats, Points
from jaxspec.kernels.base import Combination, IsotropicKernel, Kernel, OnColumns, Sum
from jaxspec.kernels.coordinates import Scaled
from jaxspec.kernels.lines import Lines
from jaxspec.kernels.parametric import DampedCosine, Matern, Periodic
from jaxspec.kernels.spectral import SpectrumKernel
from jaxspec.kernels.terms import Linear, Terms
from jaxspec.spectrum.distribution import band_log_masses, rough_log_mass

# In radians across the locations: a low, a middle and a high frequency of those that data fix.
_FREQUENCIES = np.array([2.0, 14.0, 100.0])
# As a share of the locations' width.
_LAG = 0.03
_TINY = 1e-150


class Component(NamedTuple):
    """One summand of a kernel, with the factor that has bands if any has, and its locations."""

    variance: Floats
    kernel: Any = None
    x: Any = None

    def log_bands(self) -> Floats:
        """On a last axis."""
        level = jnp.expand_dims(jnp.log(self.variance + _TINY), -1)
        if isinstance(self.kernel, SpectrumKernel):
            spectrum = self.kernel.spectrum
            return level + band_log_masses(spectrum) - rough_log_mass(spectrum)[..., None]
        if self.kernel is None:
            return level
        extent = array_module(self.x).ptp(self.x.reshape(-1, self.x.shape[-1]), axis=0).max()
        if not isinstance(self.kernel, Matern):
            # The data fix the semivariance at a short lag, whatever the range and the sill are.
            near, sill = jnp.moveaxis(self.kernel.covariance(np.array([_LAG, 0]) * extent), -1, 0)
            return level + jnp.log(jnp.stack([1 - near / sill, 1 + 0 * sill], -1) + _TINY)
        unit = Matern(*(jnp.expand_dims(v, -1) for v in (self.kernel.nu, self.kernel.length_scale)))
        return level + jnp.log(
            unit.power(_FREQUENCIES / (extent + (extent == 0)), self.x.shape[-1]) + _TINY
        )


def components(kernel: Kernel, x: Points) -> list[Component]:
    if isinstance(kernel, Sum | Terms):
        return [each for part in kernel.parts for each in components(part, x)]
    if isinstance(kernel, Combination):
        return reduce(_products, (components(part, x) for part in kernel.parts))
    if isinstance(kernel, Lines):
        return [Component(each) for each in jnp.unstack(jnp.asarray(kernel.variances), axis=-1)]
    if isinstance(kernel, Scaled) and isinstance(kernel.kernel, Linear):
        # Stretching a column is, to a slope, the same as raising its variance.
        return [Component(kernel.kernel.variance * jnp.square(kernel.relevance).sum(-1))]
    if hasattr(kernel, "kernel"):
        return components(kernel.kernel, kernel._map(x) if isinstance(kernel, OnColumns) else x)
    # A kernel with a fixed shape has only its variance to move.
    is_fading = isinstance(kernel, IsotropicKernel) and type(kernel) not in (Periodic, DampedCosine)
    shape = [v for name, v in vars(kernel).items() if name != "variance"]
    has_bands = isinstance(kernel, SpectrumKernel) or (is_fading and not is_concrete(shape))
    return [Component(getattr(kernel, "variance", 1.0), kernel if has_bands else None, x)]


def _products(first: list[Component], second: list[Component]) -> list[Component]:
    return [
        (b if a.kernel is None else a)._replace(variance=a.variance * b.variance)
        for a in first
        for b in second
    ]
