"""The method "laplace": draws from a surrogate's posterior, weighted by the exact likelihood."""

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Vector
from jaxspec.inference.chains import Chains
from jaxspec.inference.diagnostics import LEAST_WEIGHTED
from jaxspec.inference.draws import spaced
from jaxspec.inference.hamiltonian import State
from jaxspec.inference.sampler import Sampler, Tested, sample_hamiltonian
from jaxspec.inference.search import Mode
from jaxspec.numerics.convergence import Convergence
from jaxspec.numerics.importance import effective_size, pareto_limit, pareto_smooth, resample
from jaxspec.runtime.batches import stack, take

_KEPT_DRAWS, _SCREENED_DRAWS, _MOST_WEIGHTED = 600, 128, 5120
# The draws of the first round; and the moves before it.
_ROUND, _WARMUP = 64, 5
# Tested moves between looks at their effective size.
_WALK = 8
# Moves on the surrogate alone, in which chains can reach the far end of a ridge.
_TRAVEL = 24
# A proposal is at a false mode if the surrogate is this much too high there.
_LOST = 30.0
# What a screened draw's log-likelihood may be off by. The second is for each value, and is what an
# error of 3% in every predictive sd would cost.
_SLACK, _SLACK_FOR_EACH = 20.0, 1e-3


def sample_laplace(mode: Mode, rng: np.random.Generator, bar: tqdm, max_draws: int) -> Chains:
    """Make up to `max_draws` proposals, in rounds that each correct the surrogate for the next."""
    if mode.likelihood is None:
        # The density is cheap and exact already.
        return sample_hamiltonian(mode, rng, bar, max_draws)
    bar.set_description("Weighting")
    if mode.likelihood.num_values > _MOST_WEIGHTED:
        return _screened(mode, rng, min(_SCREENED_DRAWS, max_draws))
    sampler = Tested(mode.under_umbrella().density, rng, mode.likelihood)
    rounds, log_weights, size = [], np.zeros(0), _ROUND
    for _ in range(_TRAVEL if sampler.density.umbrella.powers.any() else _WARMUP):
        sampler.adapt_umbrella()
        _drawn(sampler, mode.density.width)
    while True:
        rounds.append(states := _drawn(sampler, min(size, max_draws - len(log_weights))))
        umbrella, points = sampler.density.umbrella, states.place.point
        gaps = sampler.gaps(states, sampler.evaluate(states)) - umbrella(points)
        if np.median(gaps) < sampler.gaps(mode.state, mode.height - mode.state.log_density) - _LOST:
            return _walked(mode, rng, max_draws, len(log_weights) + len(gaps))
        # A round counts for as many draws as its own weights are worth.
        own = np.exp(gaps - gaps.max())
        log_weights = np.append(log_weights, gaps - gaps.max() + np.log(own.sum() / (own @ own)))
        weights, pareto_k = pareto_smooth(log_weights)
        count = effective_size(weights)
        is_enough = count >= LEAST_WEIGHTED and pareto_k <= pareto_limit(len(weights))
        if is_enough or len(weights) >= max_draws:
            break
        sampler.density = replace(sampler.density, umbrella=umbrella.adapted(points, 1.0))
        sampler.correct()
        _drawn(sampler, mode.density.width)
        size = max(_ROUND, min(len(weights), int(2 * (LEAST_WEIGHTED - count))), len(weights) // 3)
    # Repeats lie side by side, which tells ArviZ how few of the draws count.
    order = rng.permutation(len(weights))
    kept = order[resample(weights[order], min(_KEPT_DRAWS, max_draws), rng)]
    diagnostics = {"ess": min(count, len(kept)), "pareto_k": pareto_k, "proposals": len(weights)}
    diagnostics |= {
        "pareto_limit": float(pareto_limit(len(weights))),
        "mode_shortfall": mode.shortfall,
    }
    draws = stack([states.draw for states in rounds], np.concatenate)
    return Chains(take(draws, kept[None]), {}, diagnostics)


def _drawn(sampler: Sampler, count: int) -> State:
    """From the surrogate's own posterior. Each is a few trajectories from the last."""
    states = []
    for _ in range(-(-count // sampler.density.width)):
        sampler.adapt()
        sampler.move(sampler.density.most_moves)
        states.append(sampler.state)
    return take(stack(states, np.concatenate), slice(count))


def _walked(mode: Mode, rng: np.random.Generator, max_draws: int, spent: int) -> Chains:
    """Where free chains run off to a false mode, the exact likelihood tests each of their moves."""
    sampler, draws, width = Tested(mode.density, rng, mode.likelihood), [], mode.density.width  # type: ignore[arg-type]
    while True:
        for _ in range(_WALK):
            sampler.advance()
            draws.append(sampler.state.draw)
        kept = stack(draws[len(draws) // 3 :], lambda parts: np.stack(parts, 1))
        count, proposals = Convergence.of(kept).ess, spent + width * len(sampler.evaluated)
        if count >= LEAST_WEIGHTED or proposals + width * _WALK > max_draws:
            diagnostics = {"ess": count, "proposals": proposals, "mode_shortfall": mode.shortfall}
            return Chains(take(spaced(kept, min(_KEPT_DRAWS, max_draws)), None), {}, diagnostics)


def _screened(mode: Mode, rng: np.random.Generator, size: int) -> Chains:
    """Draws from the surrogate, less those at which it is far from the likelihood.

    So many values confine the parameters to a thin, curved ridge. A draw can miss it by a hair,
    and lose all its weight and none of its use.
    """
    assert mode.likelihood is not None
    _drawn(sampler := Sampler(mode.density, rng), _WARMUP * mode.density.width)
    states = stack([take(mode.state, None), _drawn(sampler, size - 1)], np.concatenate)
    errors: Vector = (
        mode.likelihood.roughly().heights(states.place.point) - states.place.terms.value
    )
    is_kept = np.abs(errors - errors[0]) < _SLACK + _SLACK_FOR_EACH * mode.likelihood.num_values
    diagnostics = {"screened_out": 1 - is_kept.mean(), "mode_shortfall": mode.shortfall}
    return Chains(take(states.draw, np.flatnonzero(is_kept)[None]), {}, diagnostics)
