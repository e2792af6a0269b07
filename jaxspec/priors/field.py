"""A Gaussian field that is a function of location, for any likelihood."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpyro
from jax import Array

from jaxspec.arrays.checks import require_float64
from jaxspec.arrays.types import Floats, Given
from jaxspec.kernels.base import Kernel, check_kernel
from jaxspec.kernels.batch import for_each
from jaxspec.priors.roles import Scaled
from jaxspec.process.fourier import FourierBasis


class Weights(Scaled):
    """One for each wave of `basis`."""

    pytree_data_fields = ("basis",)

    def __init__(self, kernel: Kernel, basis: FourierBasis) -> None:
        self.basis = basis
        scales = for_each(kernel, lambda one: jnp.sqrt(basis.variances(one).ravel()))
        super().__init__(kernel, basis.low, scales)

    @staticmethod
    def field_name(site: str) -> str:
        return site.removesuffix("_weights")

    def waves(self, weights: Floats) -> "Waves":
        return Waves(self.kernel, self.basis, self.scales * weights)


class Waves(eqx.Module):
    """A field as a function of location."""

    kernel: Kernel
    basis: FourierBasis
    amplitudes: Floats

    def function(self) -> Callable[[Given], Array]:
        amplitudes, basis = self.amplitudes, self.basis
        coefficients = basis.on_mesh(amplitudes.reshape(amplitudes.shape[:-1] + basis.shape))
        return lambda x: basis.interpolated(coefficients, basis.located(x))


def sample_field(name: str, kernel: Kernel, basis: FourierBasis) -> Callable[[Given], Array]:
    """Declare a field with mean zero inside a NumPyro model, and return it as a function.

    The function takes locations `(n, d)` or `(n,)`, and gives `(n,)` after any plates' axes. It
    can be differentiated twice. A location outside the basis's box is refused or, if it is traced,
    gets NaN. The site is `{name}_weights`, and `Posterior.predict` takes `name`.

    Args:
        name: Of the field.
        kernel: One with a spectral density: a spline, `Matern`, `Exponential` or
            `SquaredExponential`, their sums, or one of those with anisotropy.
        basis: Build it once, outside the model.

    >>> from jaxspec import Matern
    >>> basis = FourierBasis.from_locations([[0.0, 0.0], [1.0, 1.0]])
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     field = sample_field("f", Matern(1.5, 0.3), basis)
    >>> field([[0.5, 0.5], [0.2, 0.9], [0.0, 0.1]]).shape
    (3,)
    """
    require_float64("sample_field")
    check_kernel(kernel)
    if not isinstance(basis, FourierBasis):
        raise TypeError(
            f"basis must be FourierBasis.from_locations(x), not {type(basis).__name__}."
        )
    kernel.check_locations(basis.low[None])
    prior = Weights(kernel, basis)
    return prior.waves(numpyro.sample(f"{name}_weights", prior)).function()
