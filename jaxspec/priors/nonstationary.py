"""Smooth random surfaces, and a prior over nonstationary kernels that is made of them."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.spatial.distance import cdist

from jaxspec.arrays.checks import check_count
from jaxspec.arrays.types import Floats, Given, Points
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.nonstationary import Nonstationary
from jaxspec.numerics.symmetric import exponential, traceless_basis
from jaxspec.priors.roles import sample_coefficients, sample_hyperparameter
from jaxspec.space.locations import as_locations, distance, median_spacing
from jaxspec.space.neighbors import maxmin_order
from jaxspec.space.sphere import EARTH_RADIUS, east_and_north

_NUM_KNOTS = 20
# The length scale of a surface, in spacings of its knots.
_SMOOTHING = 2.5


class SurfaceBasis(eqx.Module):
    """Functions whose sum, with standard normal weights, is a Matérn-5/2 field seen at `knots`.

    Over the locations `x`, the sum has mean zero and an expected variance of one.

    There are 20 knots by default, and the length scale is 2.5 knot spacings.

    >>> x = np.linspace(0.0, 1.0, 200)
    >>> values = SurfaceBasis.from_locations(x, num_knots=8)(x[:, None])
    >>> values.shape, round(float(np.square(values).sum(1).mean()), 6)
    ((200, 8), 1.0)
    """

    knots: Floats
    rate: Any
    centre: Any
    root: Any

    def __init__(self, x: Given, knots: Given) -> None:
        x, self.knots = as_locations(x), as_locations(knots, "knots")
        self.rate = np.float64(math.sqrt(5) / (_SMOOTHING * median_spacing(self.knots)))
        at_knots, at_x = (_bump(self.rate * cdist(a, self.knots), np) for a in (self.knots, x))
        root = np.linalg.inv(np.linalg.cholesky(at_knots + 1e-9 * np.eye(len(at_knots)))).T
        self.centre = at_x.mean(0)
        self.root = root / np.sqrt((at_x @ root).var(0).sum())

    @classmethod
    def from_locations(cls, x: Given, num_knots: int | None = None) -> Self:
        """Knots spread evenly among the locations `x`: 20 by default. More allow finer detail."""
        x = as_locations(x)
        return cls(x, x[knot_rows(x, num_knots)])

    def __call__(self, x: Given) -> Array:
        """From locations `(..., d)` to the functions' values `(..., num_knots)`."""
        r = self.rate * distance(jnp.asarray(x)[..., None, :], self.knots)
        return (_bump(r, jnp) - self.centre) @ self.root


def _bump(r: Any, xp: Any) -> Any:
    return (1 + r + r**2 / 3) * xp.exp(-r)


def knot_rows(x: np.ndarray, num_knots: int | None = None) -> np.ndarray:
    num_knots = _NUM_KNOTS if num_knots is None else num_knots
    check_count("num_knots", num_knots, minimum=2)
    return maxmin_order(x)[: min(num_knots, len(np.unique(x, axis=0)))]


class Surface(eqx.Module):
    """A function from locations `(..., d)` to values `(..., *shape)`."""

    basis: SurfaceBasis
    weights: Array

    def __call__(self, x: Given) -> Array:
        is_series = np.ndim(x) == 1 and self.basis.knots.shape[1] == 1 and len(x) > 1
        return jnp.tensordot(
            self.basis(jnp.asarray(x)[:, None] if is_series else x), self.weights, 1
        )


def sample_surface(
    name: str, basis: SurfaceBasis, tau_prior: dist.Distribution, shape: tuple[int, ...] = ()
) -> Surface:
    """Declare a smooth function of location inside a NumPyro model, with mean zero.

    Its typical size is the site `{name}_tau`, so a `tau_prior` with mass near zero shrinks it
    away. `shape` gives several independent functions with one τ. The other sites are
    `{name}_innovations` and `{name}_coefficients`. `whiten` suits it to data of any strength.

    >>> import numpyro
    >>> basis = SurfaceBasis.from_locations(np.random.default_rng(0).random((50, 2)))
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     slope = sample_surface("slope", basis, dist.HalfNormal(1.0))
    >>> slope(np.zeros((3, 2))).shape
    (3,)
    """
    tau, size = sample_hyperparameter(f"{name}_tau", tau_prior), len(basis.knots) * math.prod(shape)
    if jnp.ndim(tau) != 0:
        raise ValueError("Call sample_surface outside any plate. For several, give it a shape.")
    return Surface(basis, sample_coefficients(name, 0.0, tau, np.eye(size)).reshape(-1, *shape))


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

    For locations `x` of shape `(n, d)`::

        basis = js.SurfaceBasis.from_locations(x)  # Outside the model.
        kernel = js.sample_nonstationary("local", js.Matern(1.5, length_scale), basis)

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
