"""Stage 1. Coordinates in which a model's log-likelihood is close to quadratic.

The latent sites fall into two groups. *Outer* ones are the hyperparameters of each spectrum and
surface, and the noise. *Inner* ones are their innovations and everything else. Given the outer
values, the *features* that the likelihood depends on are affine in the inner values:

- the spline coefficients, less their mean, and those of the surfaces;
- the other sites, with a kernel's log variance less the log of its spectrum's mass, because data
  determine the height of the spectrum far better than its integral;
- the noise variance, on a linear scale, because data often cannot tell it from zero.
"""

from itertools import accumulate
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from numpyro.distributions.transforms import biject_to
from scipy import linalg

from jaxspec.arrays.types import Draw, Floats, Mask, Matrix, Scalar, Vector
from jaxspec.inference.sites import Block, Model, Trace, is_latent, log_density, run, run_at
from jaxspec.inference.swapping import parts_in
from jaxspec.kernels.monte_carlo import MonteCarloKernel
from jaxspec.kernels.spectral import SpectrumKernel
from jaxspec.priors.random_walk import RandomWalkPrior
from jaxspec.priors.roles import HYPERPARAMETER, NOISE, ROLE, Innovations
from jaxspec.process.field import Field
from jaxspec.runtime.programs import program
from jaxspec.solvers.base import Solver
from jaxspec.spectrum.distribution import rough_log_mass

# A site that sets the noise has a slope of ±1 or ±2 in log noise; a floor's is near zero.
_LEAST_NOISE_POWER = 0.25
# Of the noise at the start. A small share of a smaller change would be lost in rounding.
_LEAST_NOISE_UNIT = 1e-6


class Conditional(NamedTuple):
    """The model given its outer values, where features = offset + slope @ inner."""

    offset: Vector
    slope: Matrix
    log_prior: Scalar


class Coordinates(eqx.Module):
    """A point is the unconstrained values of the first four blocks, end to end."""

    hyperparameters: Block = eqx.field(static=True)
    noises: Block = eqx.field(static=True)
    innovations: Block = eqx.field(static=True)
    others: Block = eqx.field(static=True)
    coefficients: Block = eqx.field(static=True)
    # Where among the coefficients each spectrum ends.
    last_knots: tuple[int, ...] = eqx.field(static=True)
    # The unconstrained value of every latent site, near the middle of its prior.
    start: Draw
    start_log_masses: Vector
    # Takes the level out of the coefficients of each spectrum.
    centring: Matrix
    # Noise variance ∝ exp(noise_power × value).
    noise_power: Vector
    # For each spectral kernel, the change in the other sites that adds 1 to its log variance.
    variance_directions: Matrix

    @property
    def num_outer(self) -> int:
        return self.hyperparameters.size + self.noises.size

    @property
    def num_inner(self) -> int:
        return self.innovations.size + self.others.size

    @property
    def num_features(self) -> int:
        return self.coefficients.size + self.others.size + self.noises.size

    @property
    def is_noise(self) -> Mask:
        """For each feature."""
        return np.arange(self.num_features) >= self.num_features - self.noises.size

    def start_point(self) -> Vector:
        """`start` as a point."""
        blocks = self.hyperparameters, self.noises, self.innovations, self.others
        first, noises, innovations, others = (block.join(self.start) for block in blocks)
        others = others - self.start_log_masses @ self.variance_directions
        return np.hstack([first, noises, innovations, others])

    def noise_features(self, outer: Vector) -> Vector:
        """The noise variances, over those at the start."""
        change = outer[self.hyperparameters.size :] - self.noises.join(self.start)
        return jnp.exp(self.noise_power * change)

    def units(self, features: Vector) -> Vector:
        """A sizeable change in each feature: 1, or for a noise variance its own size."""
        return np.where(self.is_noise, features + _LEAST_NOISE_UNIT, 1.0)

    def conditional(self, model: Model, outer: Vector) -> Conditional:
        values = self.start | self._outer_values(outer)

        def coefficients(innovations: Vector) -> tuple[Vector, Scalar]:
            trace = run_at(model, values | self.innovations.split(innovations))
            found = {name: trace[name]["value"] for name in self.coefficients.names}
            log_prior = log_density(trace, values, self.hyperparameters.names + self.noises.names)
            return self.centring @ self.coefficients.join(found), log_prior

        size, others = self.innovations.size, self.others.size
        centre, push, log_prior = jax.linearize(coefficients, jnp.zeros(size), has_aux=True)
        factor = jax.vmap(push, out_axes=1)(jnp.eye(size))
        offset = jnp.concatenate([centre, jnp.zeros(others), self.noise_features(outer)])
        slope = block_diag(factor, jnp.eye(others + self.noises.size, others))
        return Conditional(offset, slope, log_prior)

    def site_values(
        self, model: Model, outer: Vector, inner: Vector, features: Vector | None = None
    ) -> Draw:
        """The unconstrained value of each site. The map from (outer, inner) keeps volume.

        Given `features`, the likelihood sees those, and so can be differentiated in them.
        """
        values = self._outer_values(outer) | self.innovations.split(inner)
        others = inner[self.innovations.size :]
        if features is not None:
            cuts = np.cumsum([self.coefficients.size, self.others.size])
            coefficients, others, noises = jnp.split(features, cuts)
            noises = self.noises.join(self.start) + jnp.log(noises) / self.noise_power
            values |= self.coefficients.split(coefficients) | self.noises.split(noises)
        if len(self.variance_directions):
            others += _log_masses(run_at(model, self.start | values)) @ self.variance_directions
        return values | self.others.split(others)

    def _outer_values(self, outer: Vector) -> Draw:
        noises = outer[self.hyperparameters.size :]
        return self.hyperparameters.split(outer) | self.noises.split(noises)


class Survey(NamedTuple):
    """What one trace of a model tells."""

    coordinates: Coordinates
    has_monte_carlo: bool
    has_sketch: bool

    @classmethod
    def of(cls, model: Model) -> "Survey":
        """Sort the latent sites by the roles that they declare.

        In a user's model the noise declares none, and is known by its effect on the processes.
        """
        roles, layers, start, log_masses, slopes, *flags = jax.device_get(_survey(model))
        variance_slopes, noise_slopes = slopes
        power = {name: np.ones(start[name].size) for name in roles if roles[name] == NOISE}
        for name in [name for name in roles if roles[name] is None and start[name].shape == ()]:
            if abs(slope := max(noise_slopes[name], key=abs, default=0.0)) > _LEAST_NOISE_POWER:
                power[name] = np.array([slope])
        others = [name for name in roles if roles[name] is None and name not in power]
        slopes = [variance_slopes[name].reshape(-1, start[name].size) for name in others]
        # A batch has a row for each member. Those without a level are spectra.
        rows = [
            (size, has_level)
            for (*batch, size), has_level in layers.values()
            for _ in np.ndindex(*batch)
        ]
        centrings = [np.eye(size) - (not has_level) / size for size, has_level in rows]
        ends = accumulate(size for size, _ in rows)
        coordinates = Coordinates(
            Block.of(start, [name for name in roles if roles[name] == HYPERPARAMETER]),
            Block.of(start, power),
            Block.of(start, [name for name in roles if roles[name] == "innovations"]),
            Block.of(start, others),
            Block(tuple(layers), tuple(shape for shape, _ in layers.values())),
            tuple(end - 1 for end, (_, has_level) in zip(ends, rows, strict=True) if not has_level),
            start,
            log_masses,
            linalg.block_diag(np.zeros((0, 0)), *centrings),
            np.hstack([[], *power.values()]),
            np.linalg.pinv(np.hstack([np.zeros((len(log_masses), 0)), *slopes])).T,
        )
        return cls(coordinates, *flags)


def _end_to_end(arrays: list[Floats]) -> Vector:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, arrays)])


def _log_masses(trace: Trace) -> Vector:
    return _end_to_end([_mass_and_variance(k)[0] for k in parts_in(trace, SpectrumKernel)])


def _mass_and_variance(kernel: SpectrumKernel) -> list[Floats]:
    return jnp.broadcast_arrays(rough_log_mass(kernel.spectrum), jnp.log(kernel.variance))


def _log_scales(model: Model, values: Draw) -> tuple[Vector, Vector]:
    """The log variance of each spectral kernel, and the log of each process's mean noise."""
    trace, tiny = run_at(model, values), np.finfo(float).tiny ** 0.5
    return (
        _end_to_end([_mass_and_variance(kernel)[1] for kernel in parts_in(trace, SpectrumKernel)]),
        _end_to_end([jnp.log(jnp.mean(field.noise) + tiny) for field in parts_in(trace, Field)]),
    )


def _middle_of_prior(site: dict[str, Any]) -> Floats | None:
    if not is_latent(site):
        return None
    prior = site["fn"]
    if prior.is_discrete:
        raise ValueError(
            f"Site {site['name']!r} is discrete, so the model cannot be whitened. Sum it "
            "out, or use NumPyro's DiscreteHMCGibbs and wrap its draws in Posterior."
        )
    if isinstance(prior, RandomWalkPrior):
        raise ValueError(
            f"Site {site['name']!r} is a centred RandomWalkPrior, whose posterior has no mode. "
            "Declare the spectrum with sample_spectrum(..., prior='random_walk') to whiten it."
        )
    transform = biject_to(prior.support)
    shape = prior.shape(site["kwargs"].get("sample_shape", ()))
    try:
        middle = transform.inv(jnp.broadcast_to(prior.mean, shape).astype(float))
    except NotImplementedError:
        middle = jnp.zeros(transform.inverse_shape(shape))
    return transform(jnp.where(jnp.isfinite(middle), middle, 0.0))


@program
def _survey(model: Model) -> tuple[Any, ...]:
    trace = run(model, _middle_of_prior)
    latent = {name: site for name, site in trace.items() if is_latent(site)}
    if not latent:
        raise ValueError("The model has no latent sites. Give a parameter a prior.")
    start = {name: biject_to(s["fn"].support).inv(s["value"]) for name, s in latent.items()}
    roles, layers = {name: site["infer"].get(ROLE) for name, site in latent.items()}, {}
    for name, role in roles.items():
        if isinstance(role, Innovations):
            roles[name] = "innovations"
            layers[role.coefficients] = trace[role.coefficients]["value"].shape, role.has_level
    slopes = jax.jacrev(lambda at: _log_scales(model, at))(start)
    has_sketch = any(solver.sketch() is not solver for solver in parts_in(trace, Solver))
    flags = bool(parts_in(trace, MonteCarloKernel)), has_sketch
    return roles, layers, start, _log_masses(trace), slopes, *flags
