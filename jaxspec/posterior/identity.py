"""Telling whether saved draws are of a model, by what it holds at a few of them."""

import jax.numpy as jnp
import numpy as np

from jaxspec.arrays.types import Draw, Floats, Records, Scalar
from jaxspec.inference.draws import spaced
from jaxspec.inference.sites import Model
from jaxspec.posterior.replay import Contents, Replay, site_shapes
from jaxspec.process.measured import Measured
from jaxspec.runtime.batches import map_rows

_NUM_DRAWS = 3
# Another machine rounds differently.
_RELATIVE, _ABSOLUTE = 1e-8, 1e-5


def check_shapes(model: Model, draws: Records, may_lack: str = "") -> None:
    """A site that the draws lacked would be given any value."""
    for name, (_, shape) in site_shapes(model).items():
        if name not in draws and not (may_lack and name.startswith(may_lack)):
            raise ValueError(f"its posterior lacks the site {name!r}")
        if name in draws and draws[name].shape[2:] != shape:
            raise ValueError(f"its draws of the site {name!r} are not of shape {shape}")


def identity_of(replay: Replay, draws: Records, version: int) -> Records:
    """Numbers for each site. In format 3 they are its log density, which may take a solver."""
    return map_rows(_identity, (replay, version), spaced(draws, _NUM_DRAWS), _NUM_DRAWS)


def _identity(replay: Replay, version: int, draw: Draw) -> Draw:
    contents: Contents = replay(draw)
    own = {
        name: contents.processes[name] for name in contents.observed if name in contents.processes
    }
    if version < 4:
        return contents.log_densities | {
            k: v.each(Measured.log_density).sum() for k, v in own.items()
        }
    return contents.log_densities | {
        k: v.each(_fingerprint).reshape(-1, 5).sum(0) for k, v in own.items()
    }


def _fingerprint(process: Measured) -> Floats:
    """Sums over the rows of all that the density depends on, which need no solver."""
    field, y = process.field, process.y

    def total(values: Floats) -> Scalar:
        return jnp.sum(
            jnp.where(field.observed, jnp.arcsinh(values), 0) * jnp.cos(np.arange(y.shape[-1]))
        )

    between = field.each(
        lambda one, r: one.kernel.evaluate(one.x, jnp.roll(one.x, 1, 0)) + 0 * r, y
    )
    alone = process.likelihood.log_predictive(
        y, process.mean + 0 * y, field.prior_variance(field.x) + field.noise
    )
    return jnp.stack([total(v + 0 * y) for v in (y, process.mean, field.noise, between, alone)])


def check_identity(found: Records, saved: Records) -> None:
    for name in sorted(found.keys() | saved.keys()):
        is_shared = name in found and name in saved
        if not (is_shared and np.allclose(found[name], saved[name], _RELATIVE, _ABSOLUTE, True)):
            raise ValueError(f"the site {name!r} has another density")
