"""Chains whose proposals ignore the present state, and NUTS behind them.

A step pools the state with a batch of proposals, and chooses the next by importance weight. That
leaves the exact posterior invariant, and needs no gradient.
The proposal is refitted only when the pool has doubled, so that adaptation dies away.
A proposal that misses a tail shows in its weights' Pareto k.
"""

import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Indices, Records, Vector
from jaxspec.inference.samplers.adaptive import Pool
from jaxspec.inference.samplers.chains import Chains, sample_until_converged
from jaxspec.inference.samplers.nuts import run_nuts
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.plain import Plain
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
from jaxspec.runtime.batches import stack, take

_ROUND, _MAX_ROUNDS = 512, 8
# Effective draws in the pool that are enough to start the chains with.
_ENOUGH = 250
# If a smaller share of the proposals count, NUTS is cheaper.
_LEAST_EFFICIENCY = 0.02
# On a posterior that needs this many proposals, NUTS takes at least as long.
_MAX_PROPOSALS = 100_000
# Chains that are this long, and less than half that efficient, have stuck at a draw of huge weight.
_PATIENCE = 8000
# The draws that a chain keeps from one step, and the most proposals that it makes for each.
_STEP_DRAWS, _MAX_THINNING = 125, 10
# A whitening that is matched to draws covers the tails, which can cost its bound this much.
_PLAIN_ALLOWANCE = 3.0
# Where it suits, data move the innovations in few directions.
_PLAIN_AXES = 2


def step(log_weights: Vector, size: int, rng: np.random.Generator) -> tuple[Indices, int]:
    """From the weights of the state and then of the proposals: `size` draws, and the next state.

    Metropolis–Hastings would stay at each for a random time, and so need up to twice as many
    proposals. The next state's repeats come last, where they join those that follow.
    """
    weights = normalized(log_weights)
    following = rng.choice(len(weights), p=weights)
    order = np.argsort(np.arange(len(weights)) == following, kind="stable")
    return order[resample(weights[order], size, rng)], following


class _Sampler:
    def __init__(self, pool: Pool, num_chains: int, size: int, thinning: int) -> None:
        every, log_weights = pool.weighted()
        self.pool, self.num_chains, self.size, self.thinning = pool, num_chains, size, thinning
        # Starts that are drawn by weight need no warm-up.
        self.state = take(every, pool.rng.choice(pool.size, num_chains, p=normalized(log_weights)))
        self._log_weights: list[Vector] = []

    def draw(self) -> tuple[Records, Records]:
        if self.pool.is_stale:
            self.pool.adapt()
        fresh = self.pool.grow(self.num_chains * self.size * self.thinning)
        offered = stack([self.state, fresh], np.concatenate)
        log_weights = self.pool.log_weights(offered)
        self._log_weights.append(log_weights[self.num_chains :])
        kept, following = [], []
        for rows in np.arange(len(log_weights)).reshape(-1, self.num_chains).T:
            draws, state = step(log_weights[rows], self.size, self.pool.rng)
            kept.append(rows[draws])
            following.append(rows[state])
        self.state, found = take(offered, np.array(following)), take(offered, np.array(kept))
        return found.draws, {"lp": found.log_density}

    def pareto_k(self) -> float:
        """Of the later half of the proposals."""
        return pareto_smooth(np.hstack(self._log_weights[len(self._log_weights) // 2 :]))[1]

    def is_trusted(self) -> bool:
        return self.pareto_k() <= MAX_PARETO_K

    def is_finished(self, convergence: Convergence) -> bool:
        """Converged, stuck, or out of proposals."""
        used, is_spent = sum(map(len, self._log_weights)), self.pool.size >= _MAX_PROPOSALS
        is_stuck = used > _PATIENCE and convergence.ess < used * _LEAST_EFFICIENCY / 2
        return is_stuck or is_spent or (convergence.reached and self.is_trusted())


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
    """The prior's own coordinates, unless they suit the posterior far less than `trial`'s."""
    at = trial.whitening.surrogate.coordinates
    # Its marginal is matched to a hundred or so draws, which can fix only so many correlations.
    if not at.innovations.size or at.num_outer + at.others.size > _ENOUGH / 8:
        return None
    (every, log_weights), (rng,) = pool.weighted(), pool.rng.spawn(1)
    typical = every.white[resample(tempered(log_weights, _ENOUGH / 2)[0], _ROUND, rng)]
    plain = Plain.matching(pool.model, trial.whitening, typical)
    rival = Trial.of(search.objective, plain, rng)
    if rival.bound < trial.bound - _PLAIN_ALLOWANCE:
        return None
    return rival._replace(whitening=plain.widened())


def sample_independently(
    model: Model, rng: np.random.Generator, bar: tqdm, num_chains: int, max_draws: int
) -> Chains:
    """Draw until the chains converge or each has `max_draws`; by NUTS, if proposals fit poorly."""
    search = Search.of(model, bar, needs_values=True)
    pool = Pool(model, trial := search.best_trial(rng), rng, bar)
    bar.set_description("Adapting")
    efficiency = _adapt(pool)
    if (plain := _plain_rival(search, trial, pool)) is not None:
        rival = Pool(model, plain, rng, bar, _PLAIN_AXES)
        # The quadratic can seem efficient just because it misses a tail.
        if (share := _adapt(rival)) > efficiency / 2:
            pool, trial, efficiency = rival, plain, share
    is_promising = efficiency > _LEAST_EFFICIENCY
    # Chains that stick were a warm-up, which has shown the proposal what it lacks.
    while is_promising and pool.size < _MAX_PROPOSALS - _PATIENCE:
        thinning = min(round(1 / efficiency) + 1, _MAX_THINNING)
        sampler = _Sampler(pool, num_chains, min(_STEP_DRAWS, max_draws), thinning)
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
