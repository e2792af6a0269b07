"""A NumPyro model, read once into its log density and the blocks that its priors declare.

Samplers see only this. Each latent site has coordinates that are unconstrained, are zero near the
middle of its prior, and are of order one there.
"""

import math
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree
from numpyro.distributions.transforms import biject_to

from jaxspec.arrays.checks import is_concrete
from jaxspec.arrays.types import Draw, Floats, Mask, Matrix, Scalar, Vector
from jaxspec.inference import sites
from jaxspec.inference.sites import Model, Site, Trace, is_latent, parts_of
from jaxspec.kernels.spectral import SpectrumKernel
from jaxspec.kernels.variances import components
from jaxspec.priors.latent import White
from jaxspec.priors.roles import HYPERPARAMETER, Innovations, RowEffects, Scaled, Standard
from jaxspec.priors.spectrum import RandomWalkPrior
from jaxspec.process.field import Field
from jaxspec.process.measured import Measured
from jaxspec.runtime.tracing import Traced
from jaxspec.spectrum.distribution import rough_log_mass

# A site with more values than this is sampled as weights are, with no dense mass matrix.
_MOST_PARAMETERS = 256
# Rows of a process whose mean and noise stand for all the others'.
_ROWS = 256
_TINY = 1e-150


class Latent(NamedTuple):
    """A latent site.

    Attributes:
        name: Its own.
        shape: That of its coordinates.
        role: "hyperparameter", "innovations", "weights", or else "free".
        kind: "real"; "log"; "scale", if it is a logarithm of what may well be zero; "bounded";
            "step", within a scan; or "row", for `RowEffects`.
    """

    name: str
    shape: tuple[int, ...]
    role: str
    kind: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Block(NamedTuple):
    """Coefficients = centre + scale × factor @ innovations, with a row for each of a batch."""

    centre: Matrix
    scale: Matrix
    factor: Matrix


class Reading(NamedTuple):
    """One run of a model."""

    # The latent and deterministic sites.
    values: Draw
    # Of the coordinates.
    log_prior: Scalar
    # Of the data that are not among the `processes`.
    log_likelihood: Scalar
    # The observed ones, each with the power on its density.
    processes: dict[str, tuple[Measured, Floats]]
    blocks: dict[str, Block]
    # The sd of what each weight multiplies.
    scales: Vector
    # For each spline: the log of its kernel's variance, and of its own integral.
    log_variances: Vector
    log_masses: Vector
    # What the processes depend on most simply: the logs of the variances of bands, of scales and
    # of noises; then means; then the log slopes of transforms.
    features: tuple[Vector, ...]
    # Whether a density that is not among the processes factorises a matrix.
    has_solver: bool


class Target(eqx.Module):
    """A *point* is all the coordinates, end to end, with the weights last, and those of rows
    last of all.

    *Offsets* are added to the coefficients of the blocks, to see what those alone do.
    """

    traced: Traced
    latents: tuple[Latent, ...] = eqx.field(static=True)
    num_offsets: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model) -> "Target":
        latents, sizes = Traced.of(_Survey(model)).code.skeleton
        point = {each.name: np.zeros(each.size) for each in latents}
        traced = Traced.of(_Reader(model, latents, sizes), point, np.zeros(sum(sizes)))
        ordered = sorted(latents, key=lambda v: (v.role == "weights", v.kind == "row"))
        return cls(traced, tuple(ordered), sum(sizes))

    def read(self, select: Callable[[Reading], PyTree], point: Draw, offsets: Vector) -> PyTree:
        """The selected part of a `Reading`, at a point that has been `split`."""
        return self.traced.selected(select)(point, offsets)

    def values(self, point: Vector) -> Draw:
        return self.read(attrgetter("values"), self.split(point), np.zeros(self.num_offsets))

    @property
    def outline(self) -> Reading:
        """With the data that the parameters do not change, and the shape of all else."""
        return self.traced.outline()

    @property
    def size(self) -> int:
        """How many coordinates are not weights."""
        return sum(each.size for each in self.latents if each.role != "weights")

    @property
    def num_weights(self) -> int:
        return sum(each.size for each in self.latents) - self.size

    @property
    def num_row_effects(self) -> int:
        return sum(each.size for each in self.latents if each.kind == "row")

    def split(self, point: Vector) -> Draw:
        ends = np.cumsum([each.size for each in self.latents])
        return {
            v.name: point[end - v.size : end] for v, end in zip(self.latents, ends, strict=True)
        }

    def where(self, test: Callable[[Latent], bool]) -> Mask:
        """For each coordinate that is not a weight."""
        own = [each for each in self.latents if each.role != "weights"]
        return np.repeat(np.array([*map(test, own)], bool), [each.size for each in own])

    @property
    def followers(self) -> list[str]:
        """The free sites that no block or spline depends on, so that they can follow those."""
        point = self.split(np.zeros(self.size + self.num_weights))
        leads, _ = self.traced.needs(attrgetter("blocks", "log_masses"), point, np.zeros(0))
        return [v.name for v in self.latents if v.role == "free" and not leads[v.name]]


def end_to_end(arrays: Iterable[Floats]) -> Vector:
    return jnp.concatenate([np.zeros(0), *map(jnp.ravel, arrays)])


class _Survey(eqx.Module):
    """The latent sites, and how many coefficients each block has."""

    model: Model

    def __call__(self) -> tuple[tuple[Latent, ...], tuple[int, ...]]:
        shapes = {}

        def choose(site: Site) -> Floats | None:
            if is_latent(site):
                _check(site["name"], site["fn"])
                shapes[site["name"]] = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
            return sites.anywhere(site)

        trace = sites.run(self.model, choose)
        if not shapes:
            raise ValueError("The model has no latent sites. Give a parameter a prior.")
        latents = tuple(_latent(trace[k], trace[k]["value"].shape != shapes[k]) for k in shapes)
        blocks = [_block(trace[v.name]) for v in latents if v.role == "innovations"]
        return latents, tuple(block.centre.size for block in blocks)


def _check(name: str, prior: dist.Distribution) -> None:
    if prior.is_discrete:
        raise ValueError(
            f"Site {name!r} is discrete, so it has no gradient. Sum it out, or use NumPyro's "
            "DiscreteHMCGibbs and wrap its draws in Posterior."
        )
    if isinstance(prior, RandomWalkPrior):
        raise ValueError(
            f"Site {name!r} is a centred RandomWalkPrior, whose posterior has no mode. "
            "Declare the spectrum with sample_spectrum(..., prior='random_walk')."
        )


def _latent(site: Site, is_in_scan: bool) -> Latent:
    prior = sites.unwrapped(site["fn"])[0]
    shape = biject_to(site["fn"].support).inverse_shape(site["value"].shape)
    role, kind = "free", "step" if is_in_scan else _kind(prior)
    if isinstance(prior, Innovations) and not is_in_scan:
        role = "innovations"
    elif site["infer"].get(HYPERPARAMETER) and not is_in_scan:
        role = "hyperparameter"
    elif isinstance(prior, Scaled | RowEffects) or math.prod(shape) > _MOST_PARAMETERS:
        role = "weights"
    return Latent(site["name"], shape, role, kind)


def _kind(prior: dist.Distribution) -> str:
    if isinstance(prior, RowEffects):
        return "row"
    if isinstance(prior, dist.Gamma) and is_concrete(prior.concentration):
        return "scale" if np.max(prior.concentration) <= 1 else "log"
    if isinstance(prior, dist.HalfNormal | dist.Exponential):
        return "scale"
    support = getattr(prior.support, "base_constraint", prior.support)
    if support is dist.constraints.real:
        return "real"
    return "log" if support is dist.constraints.positive else "bounded"


def _unconstrained(site: Site, latent: Latent, coordinates: Vector) -> tuple[Floats, Scalar]:
    """NumPyro's unconstrained value, and the log Jacobian. This non-centres any hierarchy."""
    prior = sites.unwrapped(site["fn"])[0]
    centre: Floats = 0.0
    spread: Floats = 1.0
    has_location = hasattr(prior, "loc") and hasattr(prior, "scale") and not prior.event_dim
    if has_location and (latent.kind == "real" or type(prior) is dist.LogNormal):
        centre, spread = (0.0, 1.0) if latent.kind == "step" else (prior.loc, prior.scale)
    elif latent.kind == "scale":
        is_sd = isinstance(prior, dist.HalfNormal)
        centre, spread = jnp.log(prior.scale if is_sd else prior.mean), 1.0 if is_sd else 2.0
    elif latent.kind != "step" and not isinstance(prior, Standard | White):
        centre = _middle(prior)
    value = centre + spread * coordinates.reshape(latent.shape)
    return value, jnp.broadcast_to(jnp.log(spread), latent.shape).sum()


def _middle(prior: dist.Distribution) -> Floats:
    try:
        middle = biject_to(prior.support).inv(jnp.asarray(prior.mean, float))
    except NotImplementedError:
        return 0.0
    return jnp.where(jnp.isfinite(middle), middle, 0.0)


def _block(site: Site) -> Block:
    prior: Any = sites.unwrapped(site["fn"])[0]
    batch, size = site["value"].shape[:-1], len(prior.factor)
    centre = jnp.broadcast_to(prior.centre, (*batch, size)).reshape(-1, size)
    return Block(centre, jnp.broadcast_to(prior.scale, batch).reshape(-1, 1), prior.factor)


class _Reader(eqx.Module):
    model: Model
    latents: tuple[Latent, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, point: Draw, offsets: Vector) -> Reading:
        latents, pending = {each.name: each for each in self.latents}, []
        shares = iter(jnp.split(offsets, np.cumsum(self.sizes)))

        def choose(site: Site) -> Floats | None:
            if site["type"] == "deterministic" and pending:
                return site["value"] + pending.pop().reshape(site["value"].shape)
            if not is_latent(site):
                return None
            if (latent := latents[site["name"]]).role == "innovations":
                pending.append(next(shares))
            value = _unconstrained(site, latent, point[latent.name])[0]
            return biject_to(site["fn"].support)(value)

        trace, log_prior = sites.run(self.model, choose), jnp.zeros(())
        for name, latent in latents.items():
            site = trace[name]
            value, log_jacobian = _unconstrained(site, latent, point[name])
            log_prior += sites.log_prob(site) + log_jacobian
            log_prior += (
                biject_to(site["fn"].support).log_abs_det_jacobian(value, site["value"]).sum()
            )
        return _reading(trace, self.latents, point, log_prior)


def _reading(trace: Trace, latents: tuple[Latent, ...], point: Draw, log_prior: Scalar) -> Reading:
    processes, log_likelihood, others = {}, jnp.zeros(()), []
    for name, site in sites.samples(trace).items():
        process = sites.as_process(site["fn"]) if site["is_observed"] else None
        if process is not None and not process.process._field.num_steps:
            processes[name] = sites.measured(process, site["value"]), sites.scale_of(site)
        else:
            others.append(site["fn"])
            log_likelihood += sites.log_prob(site) if site["is_observed"] else 0.0
    fields, weights = [v.field for v, _ in processes.values()], parts_of(others, Scaled)
    own = [each for field in fields for each in components(field.kernel, field.x)]
    every = own + [each for prior in weights for each in components(prior.kernel, prior.x)]
    splines = [
        jnp.broadcast_arrays(_log(each.variance), rough_log_mass(each.kernel.spectrum))
        for each in every
        if isinstance(each.kernel, SpectrumKernel)
    ]
    of_rows = {v.name for v in latents if v.kind == "row"}
    return Reading(
        {name: value for name, value in sites.parameters(trace).items() if name not in of_rows},
        log_prior,
        log_likelihood,
        processes,
        {v.name: _block(trace[v.name]) for v in latents if v.role == "innovations"},
        end_to_end(_scales(trace[v.name], v) for v in latents if v.role == "weights"),
        end_to_end(pair[0] for pair in splines),
        end_to_end(pair[1] for pair in splines),
        (
            end_to_end(each.log_bands() for each in own),
            end_to_end(2 * point[v.name] for v in latents if (v.role, v.kind) == ("free", "scale")),
            end_to_end(_log(_some(field.noise)) for field in fields),
            end_to_end(_some(each.mean) for each, _ in processes.values()),
            end_to_end(_log_slopes(each) for each, _ in processes.values()),
        ),
        bool(parts_of(others, Field)),
    )


def _scales(site: Site, latent: Latent) -> Floats:
    is_known = latent.kind != "step" and isinstance(prior := sites.unwrapped(site["fn"])[0], Scaled)
    return jnp.broadcast_to(prior.scales if is_known else 1.0, latent.shape)


def _log(variance: Floats) -> Floats:
    return jnp.log(variance + _TINY)


def _some(values: Floats) -> Vector:
    flat = jnp.ravel(values)
    return flat[:: -(-len(flat) // _ROWS)]


def _log_slopes(process: Measured) -> Vector:
    """Those of any transform of the values."""
    return (
        np.zeros(0)
        if process.observation.is_latent
        else _some(process.observation.match(process.y).log_ratio)
    )
