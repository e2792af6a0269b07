"""A Laplace approximation that integrates over the hyperparameters, with importance weights."""

import numpy as np
from tqdm import tqdm

from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.sites import Model, log_joint
from jaxspec.inference.whitening.marginal import propose
from jaxspec.inference.whitening.stages import Search
from jaxspec.inference.whitening.surrogate import place_all
from jaxspec.numerics.importance import effective_size, pareto_smooth, resample
from jaxspec.runtime.batches import map_rows

_WEIGHTED_DRAWS, _UNWEIGHTED_DRAWS = 600, 200
_CHECKED_PAIRS = 4


def sample_laplace(
    model: Model, rng: np.random.Generator, bar: tqdm, num_chains: int, max_draws: int
) -> Chains:
    """Draw from the approximation, and resample by smoothed weights against the posterior."""
    whitening, count = (
        Search.of(model, bar).best_trial(rng).whitening,
        min(_WEIGHTED_DRAWS, max_draws),
    )
    outer, log_proposal = propose(whitening.marginal, rng, count)
    white = rng.normal(size=(count, whitening.size - outer.shape[1]))
    draws, values, placement = place_all(model, whitening.surrogate, np.hstack([outer, white]))
    log_proposal -= np.square(white).sum(1) / 2 + placement.log_jacobian
    bar.reset(total=count)
    bar.set_description("Weighting")
    weights, pareto_k = pareto_smooth(map_rows(log_joint, (model,), values, bar) - log_proposal)
    kept = resample(weights, count, rng)
    diagnostics = {"pareto_k": pareto_k, "ess": effective_size(weights)}
    return Chains({name: v[None, kept] for name, v in draws.items()}, {}, diagnostics)


def sample_unweighted(
    model: Model, rng: np.random.Generator, bar: tqdm, num_chains: int, max_draws: int
) -> Chains:
    """Draw from the approximation alone, where the likelihood is too dear to weight by."""
    search = Search.of(model, bar)
    trial, damping = search.first_trial(rng, _CHECKED_PAIRS)
    white = rng.normal(size=(1, min(_UNWEIGHTED_DRAWS, max_draws), trial.whitening.size))
    diagnostics = {"damping": damping, "mode_shortfall": search.mode.shortfall}
    return Chains(trial.whitening.constrain(model, white), {}, diagnostics)
