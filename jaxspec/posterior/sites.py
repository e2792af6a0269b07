"""The processes in a model, rebuilt at any draw."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import ComposeTransform, ExpTransform

from jaxspec.arrays.types import Draw, Floats, Mask, Values
from jaxspec.inference.sites import Model, Trace, run, sample_sites
from jaxspec.observations.transforms import Log, Transformed
from jaxspec.priors.latent import White
from jaxspec.process.colouring import Colouring
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.process.observed import ObservedProcess, as_observed
from jaxspec.runtime.programs import program


def trace_at(model: Model, draw: Draw) -> Trace:
    # The seed feeds only what the draw overrides, such as the private sites of `fit`.
    return run(model, lambda site: draw.get(site["name"]), is_seeded=True)


class Mapped(Transformed):
    """A NumPyro transform that acts value by value. It serves leave-one-out terms alone."""

    transform: Any

    def forward(self, z: Floats) -> Floats:
        return self.transform(z)

    def backward(self, y: Floats) -> tuple[Floats, Floats]:
        return (z := self.transform.inv(y)), -self.transform.log_abs_det_jacobian(z, y)


def unwrapped(distribution: dist.Distribution) -> tuple[dist.Distribution, Mask]:
    """Without what a plate, a mask or `to_event` puts around it; and the mask, on its batch."""
    mask: Any = True
    while isinstance(
        distribution, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution
    ):
        if isinstance(distribution, dist.MaskedDistribution):
            added = len(_innermost(distribution).event_shape) - len(distribution.event_shape)
            mask &= jnp.reshape(distribution._mask, np.shape(distribution._mask) + (1,) * -added)
        distribution = distribution.base_dist
    return distribution, mask


def _innermost(distribution: dist.Distribution) -> dist.Distribution:
    return unwrapped(distribution.base_dist)[0]  # type: ignore[attr-defined]


def as_process(distribution: dist.Distribution) -> ObservedProcess | None:
    found, mask = unwrapped(distribution)
    first, *later = getattr(found, "transforms", [None])
    if isinstance(found, White):
        found = found.process
    elif isinstance(first, Colouring) and later and not any(t.domain.event_dim for t in later):
        is_log = [type(transform) for transform in later] == [ExpTransform]
        found = ObservedProcess(
            GaussianProcess._of(first), Log() if is_log else Mapped(ComposeTransform(later))
        )
    if not isinstance(found, GaussianProcess | ObservedProcess):
        return None
    seen = as_observed(found)
    if mask is True:
        return seen
    observed = mask[..., None] & np.ones(seen.shape(), bool)
    return ObservedProcess(seen.process, seen.observation, present=observed)


def processes_in(trace: Trace) -> dict[str, ObservedProcess]:
    """By the name of the site that holds their values."""
    found = {}
    for name in sample_sites(trace):
        if (process := as_process(trace[name]["fn"])) is not None:
            is_white = isinstance(unwrapped(trace[name]["fn"])[0], White)
            found[name.removesuffix("_white") if is_white else name] = process
    return found


class Site(eqx.Module):
    """A process of a model, by its name."""

    model: Model
    name: str

    def measured(self, draw: Draw) -> tuple[ObservedProcess, Values]:
        """The distribution of the values, and the values."""
        process = processes_in(trace := trace_at(self.model, draw))[self.name]
        y = process._checked(trace[self.name]["value"])
        return process, jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, process.shape()))

    def at(self, draw: Draw) -> tuple[ObservedProcess, Values]:
        """`measured`, for use outside any trace."""
        return _measured(self, draw)


@program
def _measured(site: Site, draw: Draw) -> tuple[ObservedProcess, Values]:
    return site.measured(draw)


class LatentSite(Site):
    """Data that measure the latent field `field` place by place."""

    field: str

    def measured(self, draw: Draw) -> tuple[ObservedProcess, Values]:
        trace = trace_at(self.model, draw)
        process, y = (
            processes_in(trace)[self.field].process,
            jnp.asarray(trace[self.name]["value"], float),
        )
        observed = unwrapped(trace[self.name]["fn"])[1] & np.ones(y.shape, bool)
        return ObservedProcess(process, lambda f: _Measured(self, draw, f), present=observed), y

    def given(self, draw: Draw, f: Values) -> dist.Distribution:
        """The site's distribution, had the field been `f`."""
        return unwrapped(trace_at(self.model, draw | {self.field: f})[self.name]["fn"])[0]

    def is_pointwise(self, draw: Draw) -> bool:
        """Whether each value's density depends on the field at its own place, and only there."""
        trace = trace_at(self.model, draw)
        f, y = trace[self.field]["value"], trace[self.name]["value"]
        terms = lambda f: self.given(draw, f).log_prob(y)  # noqa: E731
        if jax.eval_shape(terms, f).shape != f.shape:
            return False
        moved = np.random.default_rng(0).random(f.shape) < 0.5
        changed = np.asarray(terms(f + 0.1 * moved) != terms(f))
        return bool(changed.any() and not changed[~moved].any())


class _Measured(dist.Distribution):
    """A `LatentSite`'s distribution at fields that may have leading axes."""

    def __init__(self, site: LatentSite, draw: Draw, f: Floats) -> None:
        self.site, self.draw, self.f = site, draw, jnp.asarray(f)
        super().__init__(self.f.shape)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return self.site.given(self.draw, self.f).support

    def log_prob(self, value: Any) -> Floats:
        rows = self.f.reshape(-1, *jnp.shape(value))
        return jax.vmap(lambda f: self.site.given(self.draw, f).log_prob(value))(rows).reshape(
            self.f.shape
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Floats:
        return self.site.given(self.draw, self.f).sample(key, sample_shape)
