"""Coordinates in which a model's log-likelihood is close to quadratic.

The latent sites fall into two groups. *Outer* ones are the hyperparameters of each spectrum and
surface, and the noise. *Inner* ones are their innovations and everything else. Given the outer
values, the *features* that the likelihood depends on are affine in the inner values:

- the spline coefficients, less their mean, those of the surfaces, and a user's group effects;
- the other sites, with a kernel's log variance less the log of its spectrum's mass, because data
  determine the height of the spectrum far better than its integral;
- the noise variance, on a linear scale, because data often cannot tell it from zero.
"""

from collections.abc import Callable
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
from jaxspec.inference.whitening.groups import scale_powers
from jaxspec.kernels.spectral import MonteCarloKernel, SpectrumKernel
from jaxspec.priors.roles import HYPERPARAMETER, NOISE, ROLE, Innovations
from jaxspec.priors.spectrum import RandomWalkPrior
from jaxspec.process.field import Field
from jaxspec.runtime.programs import program
from jaxspec.spectrum.distribution import rough_log_mass

# A site that sets a noise or a scale has a slope of ½ to 2 in its log; a floor's is near zero.
_LEAST_POWER = 0.25
# Of the noise at the start. A small share of a smaller change would be lost in rounding.
_LEAST_NOISE_UNIT = 1e-6
_SCALED = " times its scale"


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

    # The unconstrained value of every latent site, near the middle of its prior.
    start: Draw
    start_log_masses: Vector
    # Takes the level out of the coefficients of each spectrum.
    centring: Matrix
    # Noise variance ∝ exp(noise_power × value).
    noise_power: Vector
    # For each spectral kernel, the change in the other sites that adds 1 to its log variance.
    variance_directions: Matrix
    # For each of a user's non-centred sites, the slopes of its log scale in the hyperparameters.
    scaled: dict[str, Vector]

    @property
    def outer(self) -> Block:
        return self.hyperparameters + self.noises

    @property
    def point(self) -> Block:
        return self.outer + self.innovations + self.others

    @property
    def raw(self) -> Block:
        """All that a model is run with. It ends with what the features stand for."""
        first = self.hyperparameters + self.innovations
        return first + self.coefficients + self.others + self.noises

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
        return self.point.join(self.start) - self.shift(self.start_log_masses)

    def shift(self, log_masses: Floats) -> Floats:
        """What the spectra's masses add to a point."""
        before = self.point.size - self.others.size
        return log_masses @ np.pad(self.variance_directions, [(0, 0), (before, 0)])

    def _scale(self, name: str, values: Draw) -> Scalar:
        return jnp.exp(self.scaled[name] @ self.hyperparameters.join(values))

    def coefficients_in(self, trace: Trace, values: Draw) -> Vector:
        """A non-centred site's are its values times their scale."""
        products = {k + _SCALED: values[k] * self._scale(k, values) for k in self.scaled}
        return self.coefficients.join(values_of(trace) | products)

    def run(self, model: Model, raw: Vector) -> tuple[Trace, Draw]:
        """The trace, in which the coefficients override the innovations; and the values."""
        values = self.raw.split(raw)
        values |= {k: values[k + _SCALED] / self._scale(k, values) for k in self.scaled}
        return run_at(model, values), values

    def noise_features(self, outer: Vector) -> Vector:
        """The noise variances, over those at the start."""
        change = outer[self.hyperparameters.size :] - self.noises.join(self.start)
        return jnp.exp(self.noise_power * change)

    def units(self, features: Vector) -> Vector:
        """A sizeable change in each feature: 1, or for a noise variance its own size."""
        return np.where(self.is_noise, features + _LEAST_NOISE_UNIT, 1.0)

    def conditional(self, model: Model, outer: Vector) -> Conditional:
        values = self.start | self.outer.split(outer)

        def coefficients(innovations: Vector) -> tuple[Vector, Scalar]:
            trace = run_at(model, own := values | self.innovations.split(innovations))
            log_prior = log_density(trace, values, self.outer.names)
            return self.centring @ self.coefficients_in(trace, own), log_prior

        size, others = self.innovations.size, self.others.size
        centre, push, log_prior = jax.linearize(coefficients, jnp.zeros(size), has_aux=True)
        factor = jax.vmap(push, out_axes=1)(jnp.eye(size))
        offset = jnp.concatenate([centre, jnp.zeros(others), self.noise_features(outer)])
        slope = block_diag(factor, jnp.eye(others + self.noises.size, others))
        return Conditional(offset, slope, log_prior)

    def site_values(self, model: Model, outer: Vector, inner: Vector) -> Draw:
        """The unconstrained value of each site. The map from (outer, inner) keeps volume."""
        values = self.outer.split(outer) | self.innovations.split(inner)
        shift = self.log_masses(model, values) @ self.variance_directions
        return values | self.others.split(inner[self.innovations.size :] + shift)

    def log_masses(self, model: Model, values: Draw) -> Vector:
        """Those of the spectra, which shift the other sites."""
        if not len(self.variance_directions):
            return jnp.zeros(0)
        return _log_masses(run_at(model, self.start | values))

    def nudged(
        self, raw: Vector, features: Vector, mass_slopes: Matrix, steps: Vector
    ) -> tuple[Matrix, Callable[[Matrix], Matrix]]:
        """`raw`, and then with a step in each feature; and the chain rule for gradients there."""
        size, is_noise = self.coefficients.size, self.is_noise
        chain, moves = np.eye(len(steps)), np.eye(len(steps) + 1, len(steps), -1) * steps
        chain[size : size + self.others.size, :size] = mass_slopes
        rates = np.ones(moves.shape)
        rates[:, is_noise] = self.noise_power * (features + moves)[:, is_noise]
        moves[:, is_noise] = np.log1p(moves[:, is_noise] / features[is_noise]) / self.noise_power
        moves = np.pad(moves @ chain.T, [(0, 0), (len(raw) - len(steps), 0)])
        return raw + moves, lambda gradients: gradients / rates @ chain


def values_of(trace: Trace) -> Draw:
    return {name: site["value"] for name, site in trace.items() if "value" in site}


class Survey(NamedTuple):
    """What one trace of a model tells."""

    coordinates: Coordinates
    has_monte_carlo: bool

    @classmethod
    def of(cls, model: Model) -> "Survey":
        """Sort the latent sites by the roles that they declare.

        In a user's model the noise declares none, and is known by its effect on the processes.
        """
        roles, layers, start, log_masses, slopes, powers, has_draws = _survey(model)
        powers = {k: v for k, v in powers.items() if max(map(abs, v.values())) > _LEAST_POWER}
        for name, own in powers.items():
            roles |= {k: HYPERPARAMETER for k, v in own.items() if abs(v) > _LEAST_POWER}
            roles[name], layers[name + _SCALED] = "innovations", (start[name].shape, True)
        variance_slopes, noise_slopes = slopes
        power = {name: np.ones(start[name].size) for name in roles if roles[name] == NOISE}
        for name in [name for name in roles if roles[name] is None and start[name].shape == ()]:
            if abs(slope := max(noise_slopes[name], key=abs, default=0.0)) > _LEAST_POWER:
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

        coordinates = Coordinates(
            outer := Block.of(start, [name for name in roles if roles[name] == HYPERPARAMETER]),
            Block.of(start, power),
            Block.of(start, [name for name in roles if roles[name] == "innovations"]),
            Block.of(start, others),
            Block(tuple(layers), tuple(shape for shape, _ in layers.values())),
            start,
            log_masses,
            linalg.block_diag(np.zeros((0, 0)), *centrings),
            np.hstack([[], *power.values()]),
            np.linalg.pinv(np.hstack([np.zeros((len(log_masses), 0)), *slopes])).T,
            {
                k: outer.join({name: v.get(name, 0 * start[name]) for name in outer.names})
                for k, v in powers.items()
            },
        )
        return cls(coordinates, has_draws)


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


def middle_of_prior(site: dict[str, Any]) -> Floats | None:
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
    trace = run(model, middle_of_prior)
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
    powers = scale_powers(model, {k: v for k, v in latent.items() if roles[k] is None}, start)
    return (
        roles,
        layers,
        start,
        _log_masses(trace),
        slopes,
        powers,
        bool(parts_in(trace, MonteCarloKernel)),
    )
