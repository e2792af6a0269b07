"""A Laplace approximation that integrates over the hyperparameters, with importance weights."""

import numpy as np
from tqdm import tqdm

from jaxspec.inference.samplers.adaptive import Pool
from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.stages import Search
from jaxspec.numerics.importance import MAX_PARETO_K, effective_size, pareto_smooth, resample
from jaxspec.runtime.batches import take

_WEIGHTED_DRAWS, _UNWEIGHTED_DRAWS = 600, 200
_CHECKED_PAIRS = 4
_ROUND, _MAX_ROUNDS = 384, 12
# Pareto k means little unless about this many draws count.
_LEAST_ESS = 100
# If fewer count after a third of the rounds, the rest will not reach that.
_HOPELESS_ESS = 6
# For so few, a rougher whitening costs less than improving it does.
_TOLERATED_SPREAD = 4.0


def sample_laplace(
    model: Model, rng: np.random.Generator, bar: tqdm, num_chains: int, max_draws: int
) -> Chains:
    """Adapt the approximation until its weights can be trusted, and resample by them."""
    search = Search.of(model, bar, needs_values=True)
    pool = Pool(model, search.best_trial(rng, _TOLERATED_SPREAD), rng, bar)
    bar.set_description("Weighting")
    for _ in range(_MAX_ROUNDS):
        pool.grow(_ROUND)
        every, log_weights = pool.weighted()
        weights, pareto_k = pareto_smooth(log_weights)
        if pareto_k <= MAX_PARETO_K and effective_size(weights) >= _LEAST_ESS:
            break
        if 3 * pool.size >= _ROUND * _MAX_ROUNDS and effective_size(weights) < _HOPELESS_ESS:
            break
        pool.adapt()
    # Repeats side by side are what tells ArviZ how few of the draws count.
    order = rng.permutation(len(weights))
    kept = order[resample(weights[order], min(_WEIGHTED_DRAWS, max_draws), rng)]
    diagnostics = {
        "pareto_k": pareto_k,
        "ess": effective_size(np.bincount(kept) / len(kept)),
        "mode_shortfall": search.mode.shortfall,
    }
    return Chains(take(every.draws, kept[None]), {}, diagnostics)


def sample_unweighted(
    model: Model, rng: np.random.Generator, bar: tqdm, num_chains: int, max_draws: int
) -> Chains:
    """Draw from the approximation alone, where the likelihood is too dear to weight by."""
    search = Search.of(model, bar)
    trial, damping = search.first_trial(rng, _CHECKED_PAIRS)
    white = rng.normal(size=(1, min(_UNWEIGHTED_DRAWS, max_draws), trial.whitening.size))
    diagnostics = {"damping": damping, "mode_shortfall": search.mode.shortfall}
    return Chains(trial.whitening.constrain(model, white), {}, diagnostics)
