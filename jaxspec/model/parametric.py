"""A prior for any parametric kernel, from the domains of its parameters."""

import math
import re
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.types import Given, Scalar
from jaxspec.ingredients.lines import strongest_period
from jaxspec.kernels import compact, intrinsic, parametric
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.matern import Matern
from jaxspec.priors.spectrum import matern_priors
from jaxspec.space.locations import diameter

# A correlation that ends at its length scale matches one that decays over a third of it.
_COMPACT_REACH = 3.0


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
