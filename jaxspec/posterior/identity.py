"""Telling whether saved draws are of a model, by its log densities at a few of them."""

import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.types import Draw, Records
from jaxspec.inference.draws import spaced
from jaxspec.inference.sites import Model, sample_sites, site_shapes
from jaxspec.posterior.sites import trace_at
from jaxspec.runtime.batches import map_rows

_NUM_DRAWS = 3
# Another machine rounds differently.
_RELATIVE, _ABSOLUTE = 1e-8, 1e-5


def _log_densities(model: Model, draw: Draw) -> Draw:
    sites = {name: trace[name] for trace in [trace_at(model, draw)] for name in sample_sites(trace)}
    scales = {name: 1.0 if site["scale"] is None else site["scale"] for name, site in sites.items()}
    return {k: jnp.sum(scales[k] * site["fn"].log_prob(site["value"])) for k, site in sites.items()}


def identity_of(model: Model, draws: Records) -> Records:
    return map_rows(_log_densities, (model,), spaced(draws, _NUM_DRAWS))


def check_shapes(model: Model, draws: Records, may_lack: str = "") -> None:
    """A site that the draws lacked would be taken from its prior."""
    for name, shape in site_shapes(model, "sample", "deterministic").items():
        if name not in draws and not (may_lack and name.startswith(may_lack)):
            raise ValueError(f"its posterior lacks the site {name!r}")
        if name in draws and draws[name].shape[2:] != shape:
            raise ValueError(f"its draws of the site {name!r} are not of shape {shape}")


def check_identity(model: Model, draws: Records, saved: Records) -> None:
    found = identity_of(model, draws)
    for name in found.keys() | saved.keys():
        is_shared = name in found and name in saved
        if not (is_shared and np.allclose(found[name], saved[name], _RELATIVE, _ABSOLUTE, True)):
            raise ValueError(f"the site {name!r} has another density")
