"""Priors on the spectrum, declared inside a NumPyro model."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxspec.arrays.checks import check_choice, is_concrete
from jaxspec.arrays.types import Floats, Given
from jaxspec.priors.random_walk import EndDifferences, walk_given_ends
from jaxspec.priors.roles import sample_coefficients, sample_hyperparameter
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.spectrum.distribution import SplineSpectrum
from jaxspec.spectrum.matern import matern_coefficients
from jaxspec.spectrum.table import check_dim

PRIORS = ("matern", "random_walk", "ensley")
MATERN_TAU_SCALE = 1.5
# A member is then typically within a factor of 1.5 of the spectrum that it is pooled towards.
_POOLED_TAU_SCALE = 0.5

# How far, in log ω, a departure from the Matérn stays correlated.
_DEPARTURE_LENGTH = 0.7


def sample_spectrum(
    name: str,
    basis: SplineBasis,
    dim: float,
    prior: str = "matern",
    *,
    tau_prior: dist.Distribution | None = None,
    around: SplineSpectrum | None = None,
) -> SplineSpectrum:
    """Declare a spline spectrum, with its hyperparameters, inside a NumPyro model.

    Args:
        name: Prefix of the sites. Every prior has `{name}_tau`, `{name}_innovations` and
            `{name}_coefficients`.
        basis: The knots.
        dim: The `dim` of the kernel that will use the spectrum.
        prior: `"matern"` is a Matérn spectrum plus τ times a smooth departure of order
            one, so τ = 0 is the Matérn; it adds the sites `{name}_nu` and
            `{name}_length_scale`. `"random_walk"` is `RandomWalkPrior`, non-centred; it adds
            `{name}_ends`. `"ensley"` is that walk with the paper's half-normal on τ².
        tau_prior: Replaces the half-normal, whose scale is 1.5 for `"matern"` and otherwise 1.
            It is on τ² for `"ensley"`, and otherwise on τ.
        around: Another spectrum on this basis, to use in place of `prior`. The result is that one
            plus τ times a smooth departure, with its tails, so it is always integrable. τ is
            half-normal with scale 0.5, so the data decide how far to pool.

    Under a `plate` it declares a spectrum for each member, and they make a batch of kernels.

    >>> import numpyro
    >>> basis = SplineBasis(0.0, 5.0, 20)
    >>> with numpyro.handlers.seed(rng_seed=0):
    ...     spectrum = sample_spectrum("spectrum", basis, dim=2)
    >>> spectrum.coefficients.shape
    (20,)
    """
    check_choice("prior", prior, PRIORS)
    check_dim(dim)
    if around is not None:
        return _sample_around(name, basis, around, tau_prior or dist.HalfNormal(_POOLED_TAU_SCALE))
    if tau_prior is None:
        tau_prior = dist.HalfNormal(MATERN_TAU_SCALE if prior == "matern" else 1.0)
    if prior == "ensley":
        tau_prior = dist.TransformedDistribution(tau_prior, dist.transforms.PowerTransform(0.5))
    tau = sample_hyperparameter(f"{name}_tau", tau_prior)
    factor: Any
    if prior == "matern":
        priors = matern_priors(jnp.exp(-basis.lower))
        shape = {key: sample_hyperparameter(f"{name}_{key}", priors[key]) for key in priors}
        each = jnp.vectorize(partial(matern_coefficients, basis, dim=dim), signature="(),()->(k)")
        centre, factor = each(shape["nu"], shape["length_scale"]), _departure_factor(basis)
    else:
        ends = sample_hyperparameter(f"{name}_ends", EndDifferences(basis.num_knots, tau))
        centre, factor = walk_given_ends(basis.num_knots, ends)
    return _sample_departure(name, basis, centre, tau, factor)


def _sample_around(
    name: str, basis: SplineBasis, parent: SplineSpectrum, tau_prior: dist.Distribution
) -> SplineSpectrum:
    if not isinstance(parent, SplineSpectrum):
        raise TypeError(f"around must be a SplineSpectrum, but got {type(parent).__name__}.")
    ends = [np.array([b.lower, b.upper]) for b in (basis, parent.basis) if is_concrete(b)]
    if basis.num_knots != parent.basis.num_knots or (
        len(ends) == 2 and not np.allclose(ends[0], ends[1])
    ):
        raise ValueError("A spectrum and the one that it is around must have the same basis.")
    tau = sample_hyperparameter(f"{name}_tau", tau_prior)
    return _sample_departure(name, basis, parent.coefficients, tau, _departure_factor(basis))


def _sample_departure(
    name: str, basis: SplineBasis, centre: Floats, tau: Floats, factor: Floats
) -> SplineSpectrum:
    factor = jnp.expand_dims(tau, (-2, -1)) * factor
    return SplineSpectrum(basis, sample_coefficients(name, centre, factor, has_level=False))


def matern_priors(diameter: Given) -> dict[str, dist.Distribution]:
    """Weak priors on ν and ℓ: 95% on ν from 0.25 to 4, and on ℓ from 0.017 to 1.9 diameters."""
    return {
        "nu": dist.LogNormal(0.0, 0.7),
        "length_scale": dist.LogNormal(jnp.log(diameter * math.sqrt(2) / 8), 1.2),
    }


def _departure_factor(basis: SplineBasis) -> Array:
    """A square root of the covariance of a damped second-order walk over the knots.

    It leaves both tail slopes the Matérn's. It fades out at the highest frequencies, which data
    cannot tell from noise, and doubles towards the lowest, where trends and holes live and where
    data are too few to overrule a confident prior.
    """
    index = np.arange(basis.num_knots - 3)
    lag = math.sqrt(3) * basis.spacing * np.abs(index[:, None] - index) / _DEPARTURE_LENGTH
    root = jnp.linalg.cholesky((1 + lag) * jnp.exp(-lag))
    from_top = basis.spacing * (len(index) - index)
    fade = jnp.sin(math.pi / 2 * jnp.minimum(from_top / _DEPARTURE_LENGTH, 1.0))
    growth = np.maximum(2 - 2 * index / len(index), 1.0)
    factor = (fade * growth)[:, None] * root
    return jnp.vstack([factor[:1], factor, jnp.zeros((2, len(index)))])
