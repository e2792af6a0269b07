"""Finding a user's non-centred effects: standard normals that a scale multiplies.

The likelihood is close to quadratic in their product, and far from it in the two apart.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxspec.arrays.checks import is_concrete
from jaxspec.arrays.types import Draw, Scalar
from jaxspec.inference.sites import Model, Trace, run_at, sample_sites


def _is_standard(prior: dist.Distribution) -> bool:
    while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        prior = prior.base_dist
    is_fixed = type(prior) is dist.Normal and is_concrete(prior.loc, prior.scale)
    return is_fixed and not np.any(prior.loc) and bool(np.all(np.equal(prior.scale, 1)))  # type: ignore[attr-defined]


def scale_powers(model: Model, free: Trace, start: Draw) -> dict[str, dict[str, Scalar]]:
    """For each standard normal site among the `free` ones, the power of each scale on its effect.

    A scale is a positive number that does nothing while those sites are zero, as at the `start`.
    """
    normals = [k for k, v in free.items() if start[k].size > 1 and _is_standard(v["fn"])]
    positive = dist.constraints.positive
    scales = [k for k, v in free.items() if start[k].shape == () and v["fn"].support == positive]
    rng = np.random.default_rng(0)

    def digest(values: Draw) -> Scalar:
        """A number that changes with any parameter of any distribution."""
        trace, rng = run_at(model, start | values), np.random.default_rng(1)
        leaves = jax.tree.leaves([trace[name]["fn"] for name in sample_sites(trace)])
        moving = (v for v in leaves if eqx.is_inexact_array(v) and not is_concrete(v))
        return sum(((v * rng.normal(size=v.shape)).sum() for v in moving), jnp.zeros(()))

    def powers(name: str) -> dict[str, Scalar]:
        def effect(values: Draw) -> Scalar:
            along = lambda u: digest(values | {name: u})  # noqa: E731
            return jax.jvp(along, (start[name],), (rng.normal(size=start[name].shape),))[1]

        size, slopes = jax.value_and_grad(effect)(at)
        return {k: jnp.where((alone[k] == 0) & (size != 0), slopes[k] / size, 0.0) for k in scales}

    if not (normals and scales):
        return {}
    alone = jax.grad(digest)(at := {name: start[name] for name in scales})
    return {name: powers(name) for name in normals}
