"""Priors on the spectrum: Ensley's random walk, and a smooth departure from a Matérn."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxspec.arrays.checks import check_choice, check_positive, is_concrete
from jaxspec.arrays.types import Floats, Given
from jaxspec.priors.roles import sample_coefficients, sample_hyperparameter
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.spectrum.constraints import bridge_matrix, integrable_tails, parabola_matrix
from jaxspec.spectrum.distribution import SplineSpectrum
from jaxspec.spectrum.matern import matern_coefficients
from jaxspec.spectrum.table import check_dim

PRIORS = ("matern", "random_walk", "ensley")
MATERN_TAU_SCALE = 1.5
# A member is then typically within a factor of 1.5 of the spectrum that it is pooled towards.
_POOLED_TAU_SCALE = 0.5

# How far, in log ω, a departure from the Matérn stays correlated.
_DEPARTURE_LENGTH = 0.7


def _wedge_angle(num_knots: int) -> float:
    """The walk is integrable on a wedge of this angle, in the plane of two standard normals.

    They are the first difference over τ, and the change in differences over τ√(K − 2).
    """
    return math.atan(math.sqrt(num_knots - 2))


class EndDifferences(Distribution):
    """The first rise β₂ − β₁ and the last fall β_{K−1} − β_K of the walk, given both positive."""

    arg_constraints = {"tau": constraints.positive}
    support = constraints.independent(constraints.positive, 1)
    reparametrized_params = ["tau"]
    pytree_aux_fields = ("num_knots",)

    def __init__(self, num_knots: int, tau: ArrayLike) -> None:
        self.num_knots, self.tau = num_knots, tau
        super().__init__(jnp.shape(tau), (2,))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        angle_key, radius_key = jax.random.split(key)
        shape = sample_shape + self.batch_shape
        angle = _wedge_angle(self.num_knots) * jax.random.uniform(angle_key, shape)
        radius = jax.random.rayleigh(radius_key, 1.0, shape) * self.tau
        rise = radius * jnp.sin(angle)
        return jnp.stack([rise, math.sqrt(self.num_knots - 2) * radius * jnp.cos(angle) - rise], -1)

    @property
    def mean(self) -> Array:
        angle = _wedge_angle(self.num_knots)
        end = math.sqrt(math.pi / 2) * (1 - math.cos(angle)) / angle
        across = math.sqrt(math.pi / 2 * (self.num_knots - 2)) * math.sin(angle) / angle
        return jnp.expand_dims(self.tau, -1) * np.array([end, across - end])

    def log_prob(self, value: Given) -> Array:
        rise, fall = value[..., 0], value[..., 1]
        return (
            norm.logpdf(rise, scale=self.tau)
            + norm.logpdf(rise + fall, scale=self.tau * math.sqrt(self.num_knots - 2))
            - math.log(_wedge_angle(self.num_knots) / (2 * math.pi))
        )


def walk_given_ends(num_knots: int, ends: ArrayLike) -> tuple[Array, np.ndarray]:
    """The centre c and matrix A for which β = c + τAz, with z standard normal."""
    factor = np.column_stack([np.ones(num_knots), bridge_matrix(num_knots)])
    return jnp.asarray(ends) @ parabola_matrix(num_knots).T, factor


class RandomWalkPrior(Distribution):
    """β₁ ~ N(0, τ²), β₂ ~ N(β₁, τ²), βₖ ~ N(2βₖ₋₁ − βₖ₋₂, τ²), given integrable tails.

    The condition, β₂ > β₁ and β_K < β_{K−1}, has probability arctan(√(K − 2))/2π whatever τ is,
    and the density is divided by it. The event shape is `(basis.num_knots,)`.
    `sample_spectrum` declares the same prior in a form that mixes faster.

    >>> prior = RandomWalkPrior(SplineBasis(0.0, 4.0, 12), tau=0.3)
    >>> beta = prior.sample(jax.random.key(0))
    >>> bool(beta[1] > beta[0]) and bool(beta[-1] < beta[-2])
    True
    """

    arg_constraints = {"tau": constraints.positive}
    support = integrable_tails
    reparametrized_params = ["tau"]
    pytree_data_fields = ("basis", "tau")

    def __init__(
        self, basis: SplineBasis, tau: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        check_positive("tau", tau)
        self.basis, self.tau = basis, tau
        super().__init__(jnp.shape(tau), (basis.num_knots,), validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        ends_key, walk_key = jax.random.split(key)
        ends = EndDifferences(self.basis.num_knots, self.tau).sample(ends_key, sample_shape)
        centre, factor = walk_given_ends(self.basis.num_knots, ends)
        z = jax.random.normal(walk_key, sample_shape + self.batch_shape + factor.shape[1:])
        return centre + jnp.expand_dims(self.tau, -1) * (z @ factor.T)

    @validate_sample
    def log_prob(self, value: Given) -> Array:
        value = jnp.asarray(value)
        differences = jnp.diff(value)
        steps = jnp.concatenate([value[..., :1], differences[..., :1], jnp.diff(differences)], -1)
        walk = norm.logpdf(steps, scale=jnp.expand_dims(self.tau, -1)).sum(-1)
        log_mass = math.log(_wedge_angle(self.basis.num_knots) / (2 * math.pi))
        return jnp.where(integrable_tails(value), walk - log_mass, -jnp.inf)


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

    Under the default prior, the departure is a Gaussian process in log ω, with Matérn-3/2
    correlation of length 0.7. Its standard deviation is 1, fading to 0 at the highest knots and
    rising to 2 over the lower half, and it leaves both tail slopes alone. If the Matérn's own peak
    lies beyond an outer knot, that tail is bent down to keep it integrable, and τ = 0 is then only
    close to a Matérn.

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
    return SplineSpectrum(basis, sample_coefficients(name, centre, tau, factor, has_level=False))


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
