"""The processes in a user's model, rebuilt at any draw."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxspec.inference.predictive import Parts
from jaxspec.inference.sites import Model, Trace, run, sample_sites
from jaxspec.numerics.types import Draw, Floats, Given, Values
from jaxspec.observations.base import Columns, Observation
from jaxspec.observations.latent import Likelihood
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.process.latent import White
from jaxspec.process.observed import ObservedProcess
from jaxspec.solvers.base import Solver


def trace_at(model: Model, draw: Draw) -> Trace:
    return run(model, lambda site: draw.get(site["name"]))


def unwrapped(distribution: dist.Distribution) -> dist.Distribution:
    """Without what a plate or `to_event` puts around it."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def processes_in(trace: Trace) -> dict[str, ObservedProcess]:
    """By the name of the site that holds their values."""
    found = {}
    for name in sample_sites(trace):
        if isinstance(process := unwrapped(trace[name]["fn"]), White):
            name, process = name.removesuffix("_white"), process.process
        if isinstance(process, GaussianProcess):
            process = ObservedProcess(process, Observation())
        if isinstance(process, ObservedProcess):
            found[name] = process
    return found


class ProcessSite(eqx.Module):
    """A `Source` for one site. A `mean`, `noise` or `observation` is that at the new locations."""

    model: Model
    name: str
    solver: Solver
    num_fields: int
    size: int = 0
    mean: Given | Callable[[Draw], Floats] = None
    noise: Given | Callable[[Draw], Floats] = None
    observation: Observation | Callable[[Draw], Observation] | None = None
    include_noise: bool = True

    def measured(self, draw: Draw) -> tuple[ObservedProcess, Values]:
        process = processes_in(trace := trace_at(self.model, draw))[self.name]
        y = process._checked(trace[self.name]["value"])
        return process, jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, process.shape()))

    def parts(self, draw: Draw, columns: Columns) -> Parts:
        seen = self.measured(draw)[0]
        mean, noise, observation = (
            v(draw) if callable(v) else v for v in (self.mean, self.noise, self.observation)
        )
        mean, noise = seen.process._at_targets(self.size, self.include_noise, mean, noise)
        observation = self._observation(seen.observation) if observation is None else observation
        rows = columns["row"]
        at_rows = lambda v: jnp.asarray(v)[..., rows] if np.shape(v)[-1:] == (self.size,) else v  # noqa: E731
        return Parts(seen.process.kernel, *jax.tree.map(at_rows, (mean, noise, observation)))

    def _observation(self, own: Observation) -> Observation:
        if isinstance(own, Likelihood) or not self.include_noise:
            own = own.noiseless()
        if any(np.shape(leaf)[-1:] > (1,) for leaf in jax.tree.leaves(own)):
            raise ValueError(
                f"The observation of {self.name!r} differs between locations, so prediction needs "
                "new_observation. For the field, rate or probability, give include_noise=False."
            )
        return own


class LatentSite(eqx.Module):
    """A `Source` for the site `name`, which measures the latent field `field` place by place."""

    model: Model
    name: str
    field: str
    solver: Solver
    num_fields: int

    def measured(self, draw: Draw) -> tuple[ObservedProcess, Values]:
        trace = trace_at(self.model, draw)

        def distribution(f: Floats) -> dist.Distribution:
            return _Measured(self, draw, f)

        process = processes_in(trace)[self.field].process
        return ObservedProcess(process, distribution), jnp.asarray(trace[self.name]["value"], float)

    def given(self, draw: Draw, f: Values) -> dist.Distribution:
        """The site's distribution, had the field been `f`. What depends on it is computed anew."""
        trace = trace_at(self.model, draw)
        sampled = {name: draw[name] for name in sample_sites(trace) if name in draw}
        return unwrapped(trace_at(self.model, sampled | {self.field: f})[self.name]["fn"])

    def is_pointwise(self, draw: Draw) -> bool:
        """Whether each value's density depends on the field at its own place, and only there."""
        f, y = jnp.asarray(draw[self.field]), trace_at(self.model, draw)[self.name]["value"]
        terms = lambda f: self.given(draw, f).log_prob(y)  # noqa: E731
        if jax.eval_shape(terms, f).shape != f.shape:
            return False
        moved = np.random.default_rng(0).random(f.shape) < 0.5
        changed = np.asarray(terms(f + 0.1 * moved) != terms(f))
        return bool(changed.any() and not changed[~moved].any())

    def parts(self, draw: Draw, columns: Columns) -> Parts:
        raise NotImplementedError("A model says how to measure the field at its own sites only.")


class _Measured(dist.Distribution):
    """A `LatentSite`'s distribution at fields that may have leading axes."""

    def __init__(self, site: LatentSite, draw: Draw, f: Floats) -> None:
        self.site, self.draw, self.f = site, draw, jnp.asarray(f)
        super().__init__(self.f.shape)

    def log_prob(self, value: Any) -> Floats:
        rows = self.f.reshape(-1, *jnp.shape(self.draw[self.site.field]))
        return jax.vmap(lambda f: self.site.given(self.draw, f).log_prob(value))(rows).reshape(
            self.f.shape
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Floats:
        return self.site.given(self.draw, self.f).sample(key, sample_shape)
