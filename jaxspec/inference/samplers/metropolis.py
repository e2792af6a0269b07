"""Ensley's Algorithm 2 on a whitened posterior, compiled once for all data of one shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from jaxspec.arrays.types import Indices, Records, Vector
from jaxspec.inference.ensley import Proposal, metropolis_step
from jaxspec.inference.samplers.chains import BLOCK, Chains, sample_until_converged
from jaxspec.inference.sites import Model
from jaxspec.inference.swapping import Redrawn
from jaxspec.inference.whitening.marginal import Whitening
from jaxspec.inference.whitening.mode import Mode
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
def _advance(model: Model, whitening: Whitening, walker: Walker) -> tuple[Walker, dict[str, Array]]:
    """Make one block of draws. Whitening gives the proposal its shape, so only its size adapts."""

    def estimate(position: Array, key: Array) -> Array:
        return whitening.log_posterior(Redrawn(model, key), position)

    def iterate(walker: Walker, _: None) -> tuple[Walker, Any]:
        position, proposal, iteration, seed = walker
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), iteration)
        position, outcome = metropolis_step(estimate, position, proposal, key)
        adapted = proposal.adapt_size(outcome, iteration)
        proposal = lax.cond(iteration < WARMUP, lambda: adapted, lambda: proposal)
        return Walker(position, proposal, iteration + 1, seed), (position, outcome)

    walker, steps = lax.scan(iterate, walker, length=BLOCK * THINNING)
    positions, outcomes = jax.tree.map(lambda v: v.reshape(BLOCK, THINNING, *v.shape[1:]), steps)
    return walker, {
        "position": positions[:, -1],
        "lp": outcomes.log_density[:, -1],
        "acceptance_rate": outcomes.accept_prob.mean(1),
        "indefinite": outcomes.indefinite.sum(1),
        "step_size": jnp.full(BLOCK, walker.proposal.step_size),
    }


def sample_metropolis(
    model: Model, mode: Mode, rng: np.random.Generator, bar: tqdm, num_chains: int, max_draws: int
) -> Chains:
    """Whiten the posterior, and walk until it converges or each chain has `max_draws`."""
    whitening = Whitening.of(mode, rng)
    walkers = [Walker.at(rng.normal(size=whitening.size), rng) for _ in range(num_chains)]

    def advance() -> Records:
        results = map_in_threads(lambda walker: _advance(model, whitening, walker), walkers)
        walkers[:] = [walker for walker, _ in results]
        return stack([records for _, records in results])

    def draw() -> tuple[Records, Records]:
        statistics = advance()
        return whitening.constrain(statistics.pop("position")), statistics

    bar.reset(total=WARMUP)
    bar.set_description("Warming up")
    for _ in range(WARMUP // (BLOCK * THINNING)):
        advance()
        bar.update(BLOCK * THINNING)
    posterior = sample_until_converged(draw, bar, max_draws)
    indefinite = posterior.statistics["indefinite"]
    posterior.diagnostics.update(
        iterations=num_chains * WARMUP + THINNING * indefinite.size,
        indefinite=int(indefinite.sum()),
        acceptance_rate=float(posterior.statistics["acceptance_rate"].mean()),
    )
    return posterior
