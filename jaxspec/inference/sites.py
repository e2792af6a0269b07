"""Running a NumPyro model, and telling what each of its sites holds.

What a model does is either supported here, or refused by name.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions.transforms import ComposeTransform, ExpTransform

from jaxspec.arrays.types import Draw, Floats, Mask, Scalar
from jaxspec.kernels.batch import map_stack
from jaxspec.observations.likelihoods import Likelihood
from jaxspec.observations.transforms import Log, Transformed
from jaxspec.priors.latent import White
from jaxspec.process.colouring import Colouring
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.process.measured import Measured
from jaxspec.process.observed import ObservedProcess, as_observed
from jaxspec.runtime.tracing import TRACING

# A model with its arguments bound. If it is a pytree, one trace serves all of its structure.
Model = Callable[[], Any]
Site = dict[str, Any]
Trace = Mapping[str, Site]


class Call:
    """A user's model with its arguments. It may read any global, so it is traced every time."""

    def __init__(self, function: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs

    def __call__(self) -> Any:
        return self.function(*self.args, **self.kwargs)


def bound(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    is_ours = type(model).__module__.startswith("jaxspec.")
    return model if is_ours and not args and not kwargs else Call(model, args, kwargs)


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def run(model: Model, choose: Callable[[Site], Any]) -> Trace:
    """Trace the model with `choose(site)` giving values, unseen by any enclosing handler."""

    def checked(site: Site) -> Any:
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {site['name']!r} is subsampled, so the model has no one density. "
                "Leave out its subsample_size."
            )
        value = choose(site)
        if site["type"] == "param" and value is None and site["value"] is None:
            raise ValueError(
                f"{site['name']!r} is a numpyro.param with no fitted value. Give it a prior; or "
                "add SVI's value to the draws, as in {**draws, **result.params}."
            )
        # NumPyro's scan indexes values by a traced step.
        return None if value is None else jnp.asarray(value)

    with TRACING, handlers.block():
        trace = handlers.trace(handlers.substitute(model, substitute_fn=checked)).get_trace()
    for name, site in samples(trace).items():
        if np.ndim(site["scale"]) and parts_of(site["fn"], Colouring):
            raise ValueError(
                f"handlers.scale gives {name!r} an array, but a process has one joint density. "
                "Use ObservedProcess(..., weights=), or noise=variance / weights."
            )
    return trace


def anywhere(site: Site) -> Floats | None:
    """A value that a latent site could have. An improper prior cannot be drawn from."""
    if not is_latent(site):
        return None
    shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    value = site["fn"].support.feasible_like(jnp.zeros(shape))
    return jnp.asarray(value, int if site["fn"].is_discrete else float)


def samples(trace: Trace) -> Trace:
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def parameters(trace: Trace) -> Draw:
    """The values of the latent and deterministic sites."""
    return {
        name: jnp.asarray(site["value"])
        for name, site in trace.items()
        if is_latent(site) or (site["type"] == "deterministic" and eqx.is_array_like(site["value"]))
    }


def scale_of(site: Site) -> Floats:
    return 1.0 if site["scale"] is None else site["scale"]


def log_prob(site: Site) -> Scalar:
    return jnp.sum(scale_of(site) * site["fn"].log_prob(site["value"]))


def parts_of(tree: Any, kind: Any) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def swap_parts(tree: Any, kind: Any, swap: Callable[[Any], Any]) -> Any:
    """A distribution or kernel, with `swap` applied to each part of this kind inside it."""
    return jax.tree.map(
        lambda node: swap(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


class Bijected(Transformed):
    """A NumPyro transform that acts value by value. It serves densities alone."""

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
            added = unwrapped(distribution.base_dist)[0].event_dim - distribution.event_dim
            mask &= jnp.reshape(distribution._mask, np.shape(distribution._mask) + (1,) * -added)
        distribution = distribution.base_dist
    return distribution, mask


def as_process(distribution: dist.Distribution) -> ObservedProcess | None:
    """The process that a site's distribution is, or is the coordinates of."""
    inner, mask = unwrapped(distribution)
    first, *later = getattr(inner, "transforms", [None])
    if isinstance(inner, White):
        inner = inner.process
    elif isinstance(first, Colouring) and later and not any(t.domain.event_dim for t in later):
        is_log = [type(transform) for transform in later] == [ExpTransform]
        inner = ObservedProcess(
            GaussianProcess._of(first), Log() if is_log else Bijected(ComposeTransform(later))
        )
    if not isinstance(inner, GaussianProcess | ObservedProcess):
        return None
    process = as_observed(inner)
    if mask is True:
        return process
    present = mask[..., None] & np.ones(process.shape(), bool)
    return ObservedProcess(
        process.process, process.observation, present=present, weights=process.weights
    )


def measured(process: ObservedProcess, y: Floats, with_draws: bool = False) -> Measured:
    """As a plain pytree, which can leave the trace even if the likelihood is a user's function."""
    if steps := process.process._field.num_steps:
        y = jnp.broadcast_to(y, process.process._field.x.shape[:steps] + process.shape())
        return map_stack(measured, steps, process, y)
    values = process.measured(y)
    if not isinstance(values.observation, Likelihood):
        return values
    return replace(values, observation=values.observation.traced(values.y.shape, with_draws))
