"""Ensley's Algorithm 2 on a whitened posterior, compiled once for all data of one shape."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from jaxspec.arrays.types import Indices, Records, Vector
from jaxspec.inference.chains import BLOCK, Chains, sample_until_converged
from jaxspec.inference.ensley import Proposal, metropolis_step
from jaxspec.inference.hamiltonian import Density
from jaxspec.inference.sampler import tuned
from jaxspec.inference.search import Mode
from jaxspec.runtime.batches import stack
from jaxspec.runtime.programs import program
from jaxspec.runtime.threads import map_in_threads

# Iterations for each draw kept. Neighbouring states of a random walk are nearly the same.
THINNING = 10
# Ensley's burn-in, in iterations.
WARMUP = 2000


class Walker(NamedTuple):
    position: Vector
    proposal: Proposal
    iteration: Indices
    key: Indices

    @classmethod
    def at(cls, position: np.ndarray, rng: np.random.Generator) -> "Walker":
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        return jax.device_get(cls(position, Proposal.around(position, 1.0), np.int64(0), seed))


@program
def _advance(density: Density, walker: Walker) -> tuple[Walker, Records, Records]:
    """Make one block of draws. The coordinates shape the proposal, so only its size adapts."""

    def estimate(position: Array, key: Array) -> Array:
        return density.log_density(position, jax.random.bits(key, dtype="uint32"))

    def iterate(walker: Walker, _: None) -> tuple[Walker, Any]:
        position, proposal, iteration, seed = walker
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), iteration)
        position, outcome = metropolis_step(estimate, position, proposal, key)
        adapted = proposal.adapt_size(outcome, iteration)
        proposal = lax.cond(iteration < WARMUP, lambda: adapted, lambda: proposal)
        return Walker(position, proposal, iteration + 1, seed), (position, outcome)

    walker, steps = lax.scan(iterate, walker, length=BLOCK * THINNING)
    positions, outcomes = jax.tree.map(lambda v: v.reshape(BLOCK, THINNING, *v.shape[1:]), steps)
    return (
        walker,
        lax.map(density.draw, positions[:, -1]),
        {
            "lp": outcomes.log_density[:, -1],
            "acceptance_rate": outcomes.accept_prob.mean(1),
            "indefinite": outcomes.indefinite.sum(1),
            "step_size": jnp.full(BLOCK, walker.proposal.step_size),
        },
    )


def sample_metropolis(mode: Mode, rng: np.random.Generator, bar: tqdm, max_draws: int) -> Chains:
    """Walk until the chains have converged, or each has `max_draws`."""
    # Coordinates that were tuned to one set of frequency draws would not suit the others.
    smooth = mode._replace(likelihood=mode.likelihood and mode.likelihood.roughly())
    density, starts = tuned(smooth, rng, bar, max_draws)
    walkers = [Walker.at(start, rng) for start in starts]

    def draw(count: int) -> tuple[Records, Records]:
        results = map_in_threads(partial(_advance, density), walkers)
        walkers[:] = [result[0] for result in results]
        return stack([result[1:] for result in results])

    for _ in range(WARMUP // (BLOCK * THINNING)):
        draw(BLOCK)
    posterior = sample_until_converged(draw, bar, max_draws)
    indefinite = posterior.statistics["indefinite"]
    posterior.diagnostics.update(
        iterations=len(walkers) * WARMUP + THINNING * indefinite.size,
        indefinite=int(indefinite.sum()),
        acceptance_rate=float(posterior.statistics["acceptance_rate"].mean()),
    )
    return posterior
