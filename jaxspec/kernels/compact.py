"""Covariances that are exactly zero from `length_scale` onward."""

import abc
import math
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspec.arrays.checks import check_count, is_concrete
from jaxspec.arrays.types import Floats, Given, Scalar
from jaxspec.kernels.base import IsotropicKernel
from jaxspec.kernels.domains import Distance, Domain
from jaxspec.kernels.parametric import power_of_distance
from jaxspec.spectrum.basis import cubic_derivatives

_TABLE_PIECES = 1024
_QUADRATURE_NODES = 161

_AskeyExponent = Annotated[Any, Domain(lower=lambda dim: (dim + 1) / 2, closed=(True, False))]


def _askey_max_dim(exponent: Given) -> float:
    return math.floor(2 * np.min(exponent) - 1) if is_concrete(exponent) else math.inf


class CompactKernel(IsotropicKernel):
    """A correlation that ends at `length_scale`. Subclasses define `profile`."""

    length_scale: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def profile(self, r: Array) -> Array:
        """The correlation at r = h/length_scale, for 0 ≤ r < 1."""

    @property
    def reach(self) -> Any:
        return self.length_scale

    def correlation(self, h: Floats) -> Array:
        r = h / self.length_scale
        # The profile never sees r ≥ 1, where its gradient may be NaN.
        return jnp.where(r >= 1, 0.0, self.profile(jnp.where(r >= 1, 0.5, r)))


class Spherical(CompactKernel):
    """C(h) = variance × (1 − 3r/2 + r³/2) for r = h/length_scale < 1, in up to 3 dimensions.

    >>> Spherical(length_scale=2.0).covariance([0.0, 1.0, 2.0]).tolist()
    [1.0, 0.3125, 0.0]
    """

    max_dim = 3
    length_scale: Distance
    variance: Scalar = 1.0

    def profile(self, r: Array) -> Array:
        return jnp.square(1 - r) * (1 + r / 2)


class Circular(CompactKernel):
    """C(h) = variance × (2/π)(arccos r − r√(1 − r²)) for r = h/length_scale < 1, in 1-D and 2-D.

    >>> round(float(Circular(length_scale=2.0).covariance(1.0)), 4)
    0.391
    """

    max_dim = 2
    length_scale: Distance
    variance: Scalar = 1.0

    def profile(self, r: Array) -> Array:
        return 2 / math.pi * (jnp.arccos(r) - r * jnp.sqrt((1 - r) * (1 + r)))


class Askey(CompactKernel):
    """C(h) = variance × (1 − r)^exponent for r = h/length_scale < 1.

    It is valid in d dimensions if exponent ≥ (d + 1)/2. A traced `exponent` cannot be checked,
    so give it a prior that respects the bound.

    >>> Askey(exponent=2.0, length_scale=1.0).max_dim
    3
    """

    exponent: _AskeyExponent
    length_scale: Distance
    variance: Scalar = 1.0

    @property
    def max_dim(self) -> float:
        return _askey_max_dim(self.exponent)

    def profile(self, r: Array) -> Array:
        return (1 - r) ** self.exponent


class Wendland(CompactKernel):
    """Wendland's polynomial of least degree with 2 × `smoothness` derivatives in `dim` dimensions.

    With r = h/length_scale < 1 and `dim` 2 or 3, the correlation is (1 − r)⁴(1 + 4r) for
    smoothness 1, and (1 − r)⁶(1 + 6r + 35r²/3) for 2. Both arguments are whole numbers.

    >>> float(Wendland(smoothness=1, length_scale=2.0).covariance(1.0))
    0.1875
    """

    smoothness: int = eqx.field(static=True)
    length_scale: Distance
    variance: Scalar = 1.0
    dim: int = eqx.field(static=True, default=3, kw_only=True)

    def __check_init__(self) -> None:
        check_count("smoothness", self.smoothness, minimum=0)
        check_count("dim", self.dim)

    @property
    def max_dim(self) -> float:
        # An even dimension shares its polynomial with the next.
        return 2 * (self.dim // 2) + 1

    def profile(self, r: Array) -> Array:
        # Expanding the generalised family's integral binomially gives only positive terms.
        k = self.smoothness
        mu = self.dim // 2 + k + 1
        total, weight = jnp.zeros_like(r), 1.0
        for j in range(k + 1):
            total += math.comb(k, j) * weight * (2 * r) ** j * (1 - r) ** (k - j)
            weight *= (2 * k - j + mu) / max(2 * k - j, 1)
        return (1 - r) ** (k + mu) * total


class GeneralizedWendland(CompactKernel):
    """C(h) ∝ ∫ᵣ¹ (u² − r²)^κ (1 − u)^(μ − 1) du for r = h/length_scale < 1, with C(0) = variance.

    Here κ = `smoothness` ≥ 0 is any real number, and μ = κ + `excess`. The field is as smooth as
    a Matérn with ν = κ + 1/2, and valid in d dimensions if excess ≥ (d + 1)/2. It is `Askey` for
    κ = 0, and `Wendland` for whole κ and excess = ⌊d/2⌋ + 1.

    >>> round(float(GeneralizedWendland(1.0, excess=2.0, length_scale=2.0).covariance(1.0)), 8)
    0.1875
    """

    smoothness: Annotated[Any, Domain(closed=(True, False))]
    excess: _AskeyExponent
    length_scale: Distance
    variance: Scalar = 1.0

    @property
    def max_dim(self) -> float:
        return _askey_max_dim(self.excess)

    def profile(self, r: Array) -> Array:
        kappa, mu = self.smoothness, self.smoothness + self.excess
        position = _TABLE_PIECES * power_of_distance(r, 0.25)
        log_integral = cubic_derivatives(_wendland_table(kappa, mu), position)[0]
        return jnp.exp((kappa + mu) * jnp.log1p(-r) + log_integral)


@jax.jit
def _wendland_table(kappa: Any, mu: Any) -> Array:
    """Cubic pieces of log ∫₀¹ tᵏ (2r + (1 − r)t)ᵏ (1 − t)^(μ − 1) dt, less its value at r = 0.

    They are in r^(1/4), which smooths the cusp at zero. A tanh-sinh rule copes with the powers at
    both ends of the integral.
    """
    r = (np.arange(-1, _TABLE_PIECES + 2)[:, None] / _TABLE_PIECES) ** 4
    s = np.linspace(-3.2, 3.2, _QUADRATURE_NODES)
    log_t, log_rest = (-np.logaddexp(0, sign * np.pi * np.sinh(s)) for sign in (-1, 1))
    log_weights = np.log(np.cosh(s)) + (kappa + 1) * log_t + mu * log_rest
    values = jax.nn.logsumexp(log_weights + kappa * np.log(2 * r + (1 - r) * np.exp(log_t)), -1)
    windows = (values - values[1])[np.arange(_TABLE_PIECES)[:, None] + np.arange(4)]
    return windows @ np.linalg.inv(np.vander([-1, 0, 1, 2], increasing=True)).T
