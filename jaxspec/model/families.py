"""The kernels that `fit` knows by name, each with priors scaled to the locations."""

import math
from typing import Protocol

import equinox as eqx
import jax
import numpy as np

from jaxspec.arrays.checks import check_choice
from jaxspec.arrays.types import Indices, Locations, Scalar, Values
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.monte_carlo import MonteCarloKernel, check_draws
from jaxspec.kernels.spectral import SpectralKernel
from jaxspec.model.options import Options
from jaxspec.model.parametric import INTRINSIC_KERNELS, KERNELS, ParametricFamily, max_dim
from jaxspec.priors.spectrum import sample_spectrum
from jaxspec.spectrum.basis import SplineBasis

SPLINES = ("spline", "monte_carlo")
FAMILIES: tuple[str, ...] = (*SPLINES, *KERNELS)


class Family(Protocol):
    """A prior over isotropic kernels."""

    def sample(self, variance: Scalar) -> Kernel:
        """Declare the kernel's parameters as NumPyro sites."""


class SplineFamily(eqx.Module):
    basis: SplineBasis
    dim: float = eqx.field(static=True)
    prior: str = eqx.field(static=True)

    def sample(self, variance: Scalar) -> SpectralKernel:
        spectrum = sample_spectrum("spectrum", self.basis, self.dim, self.prior)
        return SpectralKernel(spectrum, self.dim, variance)


class MonteCarloFamily(eqx.Module):
    spline: SplineFamily
    key_data: Indices
    num_draws: int = eqx.field(static=True)
    stratified: bool = eqx.field(static=True)
    tabulated: bool = eqx.field(static=True)

    def sample(self, variance: Scalar) -> Kernel:
        return MonteCarloKernel(
            self.spline.sample(variance).spectrum,
            self.spline.dim,
            jax.random.wrap_key_data(self.key_data, impl="threefry2x32"),
            self.num_draws,
            variance,
            stratified=self.stratified,
            tabulated=self.tabulated,
        )


def choose_family(options: Options, basis: SplineBasis, x: Locations, residuals: Values) -> Family:
    """The prior over kernels, for values that differ from their mean by about `residuals`."""
    if options.kernel in KERNELS:
        return ParametricFamily.of(options.kernel, x, residuals)
    spline = SplineFamily(basis, math.inf if options.nonstationary else x.shape[1], options.prior)
    if options.kernel == "spline":
        return spline
    check_draws(*(draws := (options.num_draws, options.stratified, options.tabulated)))
    return MonteCarloFamily(spline, np.random.SeedSequence(options.seed).generate_state(2), *draws)


def check_kernel_name(name: str, dim: int) -> None:
    """Refuse a name that is not that of a covariance in `dim` dimensions."""
    if isinstance(name, str) and name in INTRINSIC_KERNELS:
        raise ValueError(
            f"{name!r} is an intrinsic model: only its increments have a covariance. Fit "
            f"{INTRINSIC_KERNELS[name].__name__} with fit_likelihood, or use a kernel with a trend."
        )
    check_choice("kernel", name, FAMILIES)
    if name in KERNELS and (most := max_dim(name, dim)) < dim:
        raise ValueError(
            f"{name!r} is a valid covariance in at most {most} dimension(s), but the locations "
            f"have {dim}. Use a kernel that is valid there, such as 'spline' or 'matern'."
        )
