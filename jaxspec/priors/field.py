"""A Gaussian field that is a function of location, for any likelihood."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxspec.arrays.checks import require_float64
from jaxspec.arrays.types import Floats, Given
from jaxspec.kernels.base import Kernel, check_kernel
from jaxspec.kernels.batch import batch_shape, for_each
from jaxspec.process.fourier import FourierBasis

SUFFIX = "_weights"


class Weights(dist.Distribution):
    """Standard normals, one for each wave. It carries their kernel, for samplers to find."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("kernel", "basis")

    def __init__(self, kernel: Kernel, basis: FourierBasis) -> None:
        self.kernel, self.basis = kernel, basis
        super().__init__(batch_shape(kernel), (int(np.prod(basis.shape)),))

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape())

    @property
    def scales(self) -> Array:
        """Each wave's sd."""
        found = for_each(self.kernel, lambda one: jnp.sqrt(self.basis.variances(one).ravel()))
        return jnp.broadcast_to(found, self.shape())

    def expand(self, batch_shape: Sequence[int]) -> dist.Distribution:
        expanded = copy.copy(self)
        expanded._batch_shape = jnp.broadcast_shapes(tuple(batch_shape), self.batch_shape)
        return expanded

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jax.random.normal(key, self.shape(sample_shape))

    def log_prob(self, value: Given) -> Array:
        return dist.Normal().log_prob(value).sum(-1) + jnp.zeros(self.batch_shape)

    def field(self, weights: Floats) -> Callable[[Given], Array]:
        amplitudes, basis = self.scales * weights, self.basis
        coefficients = basis.on_mesh(amplitudes.reshape(amplitudes.shape[:-1] + basis.shape))

        def at(x: Given) -> Array:
            nodes, shares = basis.stencil(basis.located(x))
            return (coefficients[..., nodes] * shares).sum(-1)

        return at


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
    return prior.field(numpyro.sample(name + SUFFIX, prior))
