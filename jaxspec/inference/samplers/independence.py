"""Metropolis–Hastings with proposals that ignore the present state, and NUTS behind it.

Every step leaves the exact posterior invariant, needs no gradient, and is evaluated in a batch.
The proposal is refitted only when the pool has doubled, so that adaptation dies away.
A proposal that misses a tail shows in its weights' Pareto k.
"""

import math

import numpy as np
from tqdm import tqdm

from jaxspec.inference.samplers.adaptive import Pool
from jaxspec.inference.samplers.chains import BLOCK, Chains, sample_until_converged
from jaxspec.inference.samplers.nuts import run_nuts
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.plain import made_plain
from jaxspec.inference.whitening.stages import Search, Trial
from jaxspec.numerics.convergence import MIN_ESS, Convergence
from jaxspec.numerics.importance import (
    MAX_PARETO_K,
    effective_size,
    normalized,
    pareto_smooth,
    resample,
    tempered,
)
from jaxspec.numerics.types import Indices, Matrix, Records, Vector
from jaxspec.runtime.batches import stack, take

_ROUND, _MAX_ROUNDS = 512, 8
# Effective draws in the pool that are enough to start the chains with.
_ENOUGH = 250
# If a smaller share of the proposals count, NUTS is cheaper.
_LEAST_EFFICIENCY = 0.02
# NUTS takes about as long as this many proposals.
_MAX_PROPOSALS = 50_000
# Chains that are this long and promise less than the goal have stuck at a draw of huge weight.
_PATIENCE = 8000
_MAX_THINNING = 10
# A whitening that is matched to draws covers the tails, which costs its bound about this much.
_PLAIN_ALLOWANCE = 1.0


def walk(log_weights: Matrix, rng: np.random.Generator) -> Indices:
    """For chains that start at column 0 and are offered each later one: the column they are at."""
    chains, states = np.arange(len(log_weights)), np.zeros(log_weights.shape, int)
    offers = log_weights + rng.exponential(size=log_weights.shape)
    for step in range(1, log_weights.shape[1]):
        now = states[:, step - 1]
        states[:, step] = np.where(offers[:, step] > log_weights[chains, now], step, now)
    return states[:, 1:]


class _Sampler:
    def __init__(self, pool: Pool, num_chains: int, thinning: int) -> None:
        every, log_weights = pool.weighted()
        self.pool, self.shape = pool, (num_chains, BLOCK, thinning)
        # Starts that are drawn by weight need no warm-up.
        self.state = take(every, pool.rng.choice(pool.size, num_chains, p=normalized(log_weights)))
        self._log_weights: list[Vector] = []

    def draw(self) -> tuple[Records, Records]:
        if self.pool.is_stale:
            self.pool.adapt()
        offered = stack([self.state, self.pool.grow(math.prod(self.shape))], np.concatenate)
        log_weights, count = self.pool.log_weights(offered), self.shape[0]
        self._log_weights.append(log_weights[count:])
        rows = np.arange(len(log_weights)).reshape(-1, count).T
        visited = np.take_along_axis(rows, walk(log_weights[rows], self.pool.rng), 1)
        kept = take(offered, visited.reshape(self.shape)[..., -1])
        self.state = take(offered, visited[:, -1])
        acceptance = (visited == rows[:, 1:]).reshape(self.shape).mean(-1)
        return kept.draws, {"lp": kept.log_density, "acceptance_rate": acceptance}

    def pareto_k(self) -> float:
        """Of the later half of the proposals."""
        return pareto_smooth(np.hstack(self._log_weights[len(self._log_weights) // 2 :]))[1]

    def is_trusted(self) -> bool:
        return self.pareto_k() <= MAX_PARETO_K

    def is_finished(self, convergence: Convergence) -> bool:
        """Converged, or mixing too slowly to converge with the proposals that are left."""
        used, left = sum(map(len, self._log_weights)), _MAX_PROPOSALS - self.pool.size
        is_stuck = used > _PATIENCE and convergence.ess * (1 + left / used) < MIN_ESS
        return is_stuck or left <= 0 or (convergence.reached and self.is_trusted())


def _adapt(pool: Pool) -> float:
    """Improve the proposal, and give the best share of a round's draws that counted."""
    best = 0.0
    for count in range(1, _MAX_ROUNDS + 1):
        best = max(best, effective_size(normalized(pool.log_weights(pool.grow(_ROUND)))) / _ROUND)
        pool.adapt()
        is_hopeless = count >= _MAX_ROUNDS // 2 and best < _LEAST_EFFICIENCY / 2
        if is_hopeless or effective_size(normalized(pool.weighted()[1])) > _ENOUGH:
            break
    return best


def _plain_rival(search: Search, trial: Trial, pool: Pool) -> Trial | None:
    """The prior's own coordinates, if they suit the posterior about as well as `trial`'s."""
    if not trial.whitening.surrogate.coordinates.innovations.size:
        return None
    (every, log_weights), (rng,) = pool.weighted(), pool.rng.spawn(1)
    typical = every.white[resample(tempered(log_weights, _ENOUGH / 2)[0], _ROUND, rng)]
    plain = Trial.of(search.objective, made_plain(pool.model, trial.whitening, typical), rng)
    return plain if plain.bound > trial.bound - _PLAIN_ALLOWANCE else None


def sample_independently(
    model: Model, rng: np.random.Generator, bar: tqdm, num_chains: int, max_draws: int
) -> Chains:
    """Draw until the chains converge or each has `max_draws`; by NUTS, if proposals fit poorly."""
    search = Search.of(model, bar, needs_values=True)
    pool = Pool(model, trial := search.best_trial(rng), rng, bar)
    bar.set_description("Adapting")
    efficiency = _adapt(pool)
    if (plain := _plain_rival(search, trial, pool)) is not None:
        efficiency = _adapt(pool := Pool(model, trial := plain, rng, bar))
    is_promising = efficiency > _LEAST_EFFICIENCY
    # Chains that stick were a warm-up, which has shown the proposal what it lacks.
    while is_promising and pool.size < _MAX_PROPOSALS - _PATIENCE:
        sampler = _Sampler(pool, num_chains, min(round(1 / efficiency) + 1, _MAX_THINNING))
        chains = sample_until_converged(sampler.draw, bar, max_draws, sampler.is_finished)
        found = chains.diagnostics
        is_good = Convergence(found["r_hat"], found["ess"]).reached and sampler.is_trusted()
        # Under a cap this low, NUTS could not converge either.
        if is_good or num_chains * max_draws < 2 * MIN_ESS:
            found.update(pareto_k=sampler.pareto_k(), proposals=pool.size)
            return chains
        efficiency = effective_size(pareto_smooth(pool.weighted()[1])[0]) / pool.size
        pool.adapt()
    chains = run_nuts(model, search, trial.whitening, rng, bar, num_chains, max_draws)
    return chains._replace(taken_over_by="nuts")
