"""Smooth random functions of location with few parameters, for what varies slowly in a model."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy.spatial.distance import cdist

from jaxspec.arrays.checks import check_count
from jaxspec.arrays.types import Floats, Given
from jaxspec.priors.roles import sample_coefficients, sample_hyperparameter
from jaxspec.space.locations import as_locations, distance, median_spacing
from jaxspec.space.neighbors import maxmin_order

_NUM_KNOTS = 20
# The length scale of a surface, in spacings of its knots.
_SMOOTHING = 2.5


class SurfaceBasis(eqx.Module):
    """Functions whose sum, with standard normal weights, is a Matérn-5/2 field seen at `knots`.

    Over the locations `x`, the sum has mean zero and an expected variance of one.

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
    return Surface(basis, sample_coefficients(name, 0.0, tau * jnp.eye(size)).reshape(-1, *shape))
