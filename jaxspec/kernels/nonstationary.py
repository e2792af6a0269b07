"""Paciorek's (2003) covariance, whose range, direction and variance change from place to place."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspec.arrays.checks import is_concrete, name_rows
from jaxspec.arrays.types import Points
from jaxspec.kernels.base import Kernel, check_kernel
from jaxspec.kernels.domains import Domain
from jaxspec.kernels.parameters import parameter_domains
from jaxspec.numerics.symmetric import inverse_form
from jaxspec.space.locations import root


class _Local(NamedTuple):
    coordinates: list[Array]
    # The rows of Σ's lower triangle.
    matrix: list[list[Array]]
    # sd × |Σ|^¼.
    amplitude: Array


class Nonstationary(Kernel):
    """C(x, x′) = s s′ |Σ|^¼ |Σ′|^¼ |A|^(−½) × kernel(√(d′A⁻¹d)), with A = (Σ + Σ′)/2, d = x − x′.

    Near x it is `kernel` with distances measured by the matrix Σ(x), and variance times s(x)².
    `sample_nonstationary` puts a prior on both.

    Args:
        kernel: An isotropic kernel that is valid in every dimension, such as `Matern` or
            `SpectralKernel` with `dim=math.inf`.
        matrices: A JAX function from locations `(..., d)` to positive definite Σ `(..., d, d)`.
        scale: One from locations to s `(...)`. By default s is 1.

    >>> from jaxspec import Exponential
    >>> kernel = Nonstationary(Exponential(1.0), lambda x: jnp.exp(x)[..., None])
    >>> kernel([0.0, 4.0], [1.0, 5.0]).diagonal().round(2).tolist()
    [0.45, 0.85]
    """

    kernel: Kernel
    matrices: Callable[[Array], Array]
    scale: Callable[[Array], Array] | None

    def __init__(
        self,
        kernel: Kernel,
        matrices: Callable[[Array], Array],
        scale: Callable[[Array], Array] | None = None,
    ) -> None:
        check_base(kernel)
        self.kernel, self.matrices = kernel, _as_pytree("matrices", matrices)
        self.scale = None if scale is None else _as_pytree("scale", scale)

    def check_locations(self, x: Points) -> None:
        if not is_concrete(self, x):
            return
        amplitude = self.embed(jnp.asarray(x)).amplitude
        if is_concrete(amplitude) and len(rows := np.flatnonzero(~np.isfinite(amplitude))):
            raise ValueError(
                f"At the locations in {name_rows(rows)}, a kernel matrix is not positive definite, "
                "or the scale is not finite."
            )

    def embed(self, x: Points) -> Any:
        dim, matrices = x.shape[-1], jnp.asarray(self.matrices(x))
        if matrices.shape[-2:] != (dim, dim):
            raise ValueError(
                f"matrices must give shape (..., {dim}, {dim}) for locations in {dim} "
                f"dimension(s), but gave {matrices.shape}."
            )
        matrices = jnp.broadcast_to(matrices, (*x.shape, dim))
        lower = [[matrices[..., i, j] for j in range(i + 1)] for i in range(dim)]
        amplitude = inverse_form(lower, [0.0] * dim)[1] ** 0.25
        amplitude *= 1.0 if self.scale is None else self.scale(x)
        return _Local([x[..., k] for k in range(dim)], lower, amplitude)

    def between(self, first: Any, second: Any) -> Array:
        average = jax.tree.map(lambda a, b: (a + b) / 2, first.matrix, second.matrix)
        lag = jax.tree.map(jnp.subtract, first.coordinates, second.coordinates)
        squared, determinant = inverse_form(average, lag)
        overlap = first.amplitude * second.amplitude / jnp.sqrt(determinant)
        return overlap * self.kernel.covariance(root(squared))

    def evaluate(self, x1: Points, x2: Points) -> Array:
        return self.between(self.embed(jnp.asarray(x1)), self.embed(jnp.asarray(x2)))


def check_base(kernel: Kernel) -> None:
    check_kernel(kernel)
    # Under a trace, a shape parameter's value cannot say how many dimensions it allows.
    domains = parameter_domains(kernel).values()
    is_limited = any(isinstance(domain, Domain) and callable(domain.lower) for domain in domains)
    if kernel.max_dim < math.inf or is_limited or kernel.drift_degree >= 0:
        raise ValueError(
            "A nonstationary kernel needs a base that is a covariance in every dimension, and this "
            f"{type(kernel).__name__} is not. Use Matern, or SpectralKernel with dim=math.inf."
        )
    # Only an isotropic kernel has a covariance of distance, so this refuses any other.
    jax.eval_shape(lambda h: kernel.covariance(h), jnp.ones(()))


def _as_pytree(name: str, function: Any) -> Any:
    if not callable(function):
        raise TypeError(f"{name} must be a function of the locations, but got {function!r}.")
    is_pytree = isinstance(function, eqx.Module | jax.tree_util.Partial)
    return function if is_pytree else jax.tree_util.Partial(function)
