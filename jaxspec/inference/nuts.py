"""The method "nuts": NumPyro's NUTS, on exact gradients, in the default sampler's coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo
from tqdm import tqdm

from jaxspec.arrays.types import Indices, Records, Scalar, Vector
from jaxspec.inference.chains import BLOCK, Chains, sample_until_converged
from jaxspec.inference.diagnostics import MAX_DIVERGENT_FRACTION
from jaxspec.inference.hamiltonian import Density
from jaxspec.inference.sampler import tuned
from jaxspec.inference.search import Mode
from jaxspec.runtime.batches import map_rows
from jaxspec.runtime.device import plan

_MAX_TREE_DEPTH, _WARMUP_BLOCKS = 8, 2
# The second is for a posterior that diverges at the first.
_ACCEPTANCES = 0.85, 0.96


class Chain(NamedTuple):
    position: Vector
    potential: Scalar
    gradient: Vector
    step_size: Scalar
    key: Indices


def _advance(
    density: Density, gains: Vector, target: Scalar, chain: Chain
) -> tuple[Chain, Records, Records]:
    """Run one iteration for each of `gains`, the rates at which the step size adapts."""
    start, transition = hmc(lambda z: -density.log_density(z))
    state = start(
        ParamInfo(*chain[:3]),
        num_warmup=0,
        step_size=chain.step_size,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=_MAX_TREE_DEPTH,
        rng_key=jax.random.wrap_key_data(chain.key, impl="threefry2x32"),
    )

    def iterate(state: Any, gain: Array) -> tuple[Any, Any]:
        state = transition(state)
        step_size = state.adapt_state.step_size
        record = {
            "acceptance_rate": state.accept_prob,
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "step_size": step_size,
        }
        step_size *= jnp.exp(gain * (state.accept_prob - target))
        state = state._replace(adapt_state=state.adapt_state._replace(step_size=step_size))
        return state, (density.draw(state.z), record)

    state, (draws, records) = lax.scan(iterate, state, gains)
    key, step_size = jax.random.key_data(state.rng_key), state.adapt_state.step_size
    return Chain(state.z, state.potential_energy, state.z_grad, step_size, key), draws, records


def sample_nuts(mode: Mode, rng: np.random.Generator, bar: tqdm, max_draws: int) -> Chains:
    """Run NUTS until the chains have converged, or each has `max_draws`."""
    density, z = tuned(mode, rng, bar, max_draws)
    # A huge potential makes the first move certain, and saves compiling a second gradient.
    ones, keys = np.ones(len(z)), rng.integers(2**32, size=(len(z), 2), dtype=np.uint32)
    chains, gradients = Chain(z, 1e12 * ones, 0 * z, 0.3 * ones, keys), 0

    def advance(gains: Vector, target: float) -> tuple[Records, Records]:
        nonlocal chains, gradients
        shared, batch = (density, gains, np.float64(target)), len(z) if plan().is_wide else 1
        chains, draws, statistics = map_rows(_advance, shared, chains, batch)
        gradients += int(statistics["n_steps"].sum())
        return draws, statistics

    for target in _ACCEPTANCES:
        for block in range(_WARMUP_BLOCKS):
            statistics = advance((3 + 10 * block + np.arange(BLOCK)) ** -0.6, target)[1]
        chains = chains._replace(step_size=np.exp(np.log(statistics["step_size"]).mean()) * ones)
        if (
            target == _ACCEPTANCES[-1]
            or statistics["diverging"].mean() <= 2 * MAX_DIVERGENT_FRACTION
        ):
            result = sample_until_converged(lambda _: advance(np.zeros(BLOCK), 0.0), bar, max_draws)
            if result.statistics["diverging"].mean() <= MAX_DIVERGENT_FRACTION:
                break
    result.diagnostics["gradients"] = gradients
    return result
