"""A NumPyro model as a density on flat, unconstrained coordinates."""

import math
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Draw, Scalar, Vector

# A model with its arguments bound. If it is a pytree, its arrays are arguments of compiled code.
Model = Callable[[], Any]
Trace = Mapping[str, dict[str, Any]]

# NumPyro's handler stack is shared by all threads.
TRACING = threading.RLock()


class Call:
    """A user's model with its arguments. Its code and data are constants of compiled code."""

    def __init__(self, function: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs

    def __call__(self) -> Any:
        return self.function(*self.args, **self.kwargs)


def bound(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    is_ours = type(model).__module__.startswith("jaxspec.")
    return model if is_ours and not args and not kwargs else Call(model, args, kwargs)


class Block(NamedTuple):
    """Named arrays, laid end to end in one vector."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, arrays: Mapping[str, Any], names: Iterable[str]) -> "Block":
        names = tuple(names)
        return cls(names, tuple(arrays[name].shape for name in names))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def __add__(self, other: Any) -> "Block":  # type: ignore[override]
        return Block(self.names + other.names, self.shapes + other.shapes)

    def split(self, vector: Vector) -> Draw:
        arrays, start = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            arrays[name] = vector[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        return arrays

    def join(self, arrays: Draw) -> Vector:
        parts = [arrays[name] for name in self.names]
        return array_module(parts).concatenate([np.zeros(0), *(part.ravel() for part in parts)])


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def run(model: Model, choose: Callable[[dict[str, Any]], Any], is_seeded: bool = False) -> Trace:
    """Trace the model with `choose(site)` giving values, unseen by any enclosing handler."""

    def as_array(site: dict[str, Any]) -> Any:
        # NumPyro's scan indexes values by a traced step.
        return None if (value := choose(site)) is None else jnp.asarray(value)

    with TRACING, handlers.block():
        model = handlers.substitute(model, substitute_fn=as_array)
        return handlers.trace(handlers.seed(model, 0) if is_seeded else model).get_trace()


def run_at(model: Model, values: Mapping[str, Array]) -> Trace:
    """Trace the model at unconstrained values. Deterministic sites named there are overridden."""

    def choose(site: dict[str, Any]) -> Any:
        value = values.get(site["name"])
        if value is None or site["type"] != "sample":
            return value
        return biject_to(site["fn"].support)(value)

    return run(model, choose)


def log_density(trace: Trace, values: Mapping[str, Array], names: Iterable[str]) -> Array:
    """The log density of the named sites; for latent ones, that of their unconstrained values."""
    total = jnp.zeros(())
    for name in names:
        site = trace[name]
        scale = 1.0 if site["scale"] is None else site["scale"]
        total += jnp.sum(scale * site["fn"].log_prob(site["value"]))
        if is_latent(site):
            transform = biject_to(site["fn"].support)
            total += jnp.sum(transform.log_abs_det_jacobian(values[name], site["value"]))
    return total


def sample_sites(trace: Trace) -> list[str]:
    return [name for name, site in trace.items() if site["type"] == "sample"]


def parameters(trace: Trace) -> dict[str, Array]:
    """The values of the latent and deterministic sites."""
    return {
        name: jnp.asarray(site["value"])
        for name, site in trace.items()
        if is_latent(site) or (site["type"] == "deterministic" and eqx.is_array_like(site["value"]))
    }


def log_joint(model: Model, values: Draw) -> Scalar:
    """The log posterior density of unconstrained values, up to a constant."""
    trace = run_at(model, values)
    return log_density(trace, values, sample_sites(trace))


def replay(model: Model, draw: Draw) -> Any:
    """What the model returns at one draw of its parameters."""
    # The seed feeds only private sites, whose effects the draw overrides.
    with TRACING, handlers.block(), handlers.seed(rng_seed=0), handlers.substitute(data=draw):
        return model()


def site_shapes(model: Model, *kinds: str) -> dict[str, tuple[int, ...]]:
    """The shape of each site of these kinds, apart from data."""

    def anywhere(site: dict[str, Any]) -> Any:
        # An improper prior cannot be drawn from.
        with suppress(NotImplementedError, AttributeError):
            if is_latent(site):
                shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
                found = site["fn"].support.feasible_like(jnp.zeros(shape))
                return jnp.asarray(found, int if site["fn"].is_discrete else float)
        return None

    def values() -> Draw:
        trace = run(model, anywhere, is_seeded=True)
        found = parameters(trace) | {
            k: v["value"] for k, v in trace.items() if v["type"] == "param"
        }
        return {
            k: v for k, v in found.items() if trace[k]["type"] in kinds and eqx.is_array_like(v)
        }

    with TRACING, jax.enable_x64(True):
        return {name: value.shape for name, value in jax.eval_shape(values).items()}
