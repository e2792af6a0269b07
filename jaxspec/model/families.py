"""The kernels that `fit` knows by name, each with priors scaled to the locations."""

import math
import re
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.checks import check_choice
from jaxspec.arrays.types import Given, Indices, Locations, Scalar, Values
from jaxspec.ingredients.lines import strongest_period
from jaxspec.kernels import compact, intrinsic, parametric
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.parametric import Matern
from jaxspec.kernels.spectral import MonteCarloKernel, SpectralKernel, check_draws
from jaxspec.model.options import Options
from jaxspec.priors.spectrum import matern_priors, sample_spectrum
from jaxspec.space.locations import diameter
from jaxspec.spectrum.basis import SplineBasis

# A correlation that ends at its length scale matches one that decays over a third of it.
_COMPACT_REACH = 3.0
SPLINES = ("spline", "monte_carlo")


def _by_name(*classes: type[Kernel]) -> dict[str, type[Kernel]]:
    return {re.sub(r"\B([A-Z])", r"_\1", cls.__name__).lower(): cls for cls in classes}


KERNELS = _by_name(
    Matern,
    parametric.Exponential,
    parametric.SquaredExponential,
    parametric.PowerExponential,
    parametric.RationalQuadratic,
    parametric.DampedCosine,
    parametric.Periodic,
    compact.Spherical,
    compact.Circular,
    compact.Askey,
    compact.Wendland,
    compact.GeneralizedWendland,
)
INTRINSIC_KERNELS = _by_name(intrinsic.PowerVariogram, intrinsic.ThinPlateSpline)
FAMILIES: tuple[str, ...] = (*SPLINES, *KERNELS)


class ParametricFamily(eqx.Module):
    """Kernels of one class, with parameters that are valid in `dim` dimensions."""

    kind: type[Kernel] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    diameter: Scalar
    period: Given = None

    @classmethod
    def of(cls, name: str, x: np.ndarray, residuals: np.ndarray) -> "ParametricFamily":
        kind = KERNELS[name]
        period = None
        if "period" in kind.domains():
            period = np.float64(strongest_period(x, np.atleast_2d(residuals)[0]))
        return cls(kind, x.shape[1], np.float64(diameter(x)), period)

    def sample(self, variance: Given) -> Kernel:
        names = [name for name in self.kind.domains() if name != "variance"]
        shape = {name: numpyro.sample(name, self._prior(name)) for name in names}
        return _build(self.kind, self.dim, variance=variance, **shape)

    def _prior(self, name: str) -> dist.Distribution:
        domain = self.kind.domains()[name]
        if name == "period":
            # The likelihood has a mode for every cycle more or less across the data, and chains
            # do not pass between them. This keeps to the one that the periodogram picks.
            return dist.LogNormal(jnp.log(self.period), self.period / self.diameter / 2)
        if domain.unit == "distance":
            reach = _COMPACT_REACH if issubclass(self.kind, compact.CompactKernel) else 1.0
            return matern_priors(reach * self.diameter)["length_scale"]
        lower, upper = domain.bounds(self.dim)
        if upper < math.inf:
            return dist.Uniform(lower, upper)
        excess = matern_priors(self.diameter)["nu"]
        shift = dist.transforms.AffineTransform(lower, 1.0, domain=excess.support)
        return dist.TransformedDistribution(excess, shift) if lower else excess


def max_dim(name: str, dim: int) -> float:
    """How many dimensions the kernel is valid in, with parameters that suit `dim` if any do."""
    kind = KERNELS[name]
    bounds = {name: domain.bounds(dim) for name, domain in kind.domains().items()}
    inside = {name: min(low + 1, (low + high) / 2) for name, (low, high) in bounds.items()}
    return _build(kind, dim, **inside).max_dim


def _build(kind: type[Kernel], dim: int, **parameters: Any) -> Kernel:
    fixed = {"smoothness": 1, "dim": dim} if kind is compact.Wendland else {}
    return kind(**fixed, **parameters)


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
