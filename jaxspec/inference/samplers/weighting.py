"""The method "laplace": sampling-importance-resampling from a `Pool`."""

from dataclasses import replace
from operator import attrgetter

import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Indices, Vector
from jaxspec.inference.samplers.adaptive import Pool
from jaxspec.inference.samplers.chains import Chains
from jaxspec.inference.samplers.diagnostics import LEAST_WEIGHTED
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.marginal import Whitening
from jaxspec.inference.whitening.mode import Mode
from jaxspec.numerics.importance import pareto_smooth, resample
from jaxspec.runtime.batches import stack, take

_KEPT_DRAWS, _SCREENED_DRAWS, _MOST_WEIGHTED = 600, 128, 5120
# What a screened draw's log-likelihood may be off by. The second is for each value, and is what an
# error of 3% in every predictive sd would cost.
_SLACK, _SLACK_FOR_EACH = 20.0, 1e-3


def sample_laplace(
    model: Model, mode: Mode, rng: np.random.Generator, bar: tqdm, num_chains: int, max_draws: int
) -> Chains:
    """Make up to `max_draws` proposals, until their weights can be trusted."""
    bar.set_description("Weighting")
    if mode.probe.num_values > _MOST_WEIGHTED:
        return _screened(model, mode, rng, min(_SCREENED_DRAWS, max_draws))
    (pool := Pool(model, mode, rng)).gather(LEAST_WEIGHTED, max_draws)
    count, pareto_k = pool.quality()
    kept = _resampled(pareto_smooth(pool.log_weights)[0], min(_KEPT_DRAWS, max_draws), rng)
    diagnostics = {"ess": min(count, len(kept)), "pareto_k": pareto_k, "proposals": pool.size}
    diagnostics["mode_shortfall"] = mode.shortfall
    return Chains(take(pool.every[0].draws, kept[None]), {}, diagnostics)


def _screened(model: Model, mode: Mode, rng: np.random.Generator, size: int) -> Chains:
    """Draws from the surrogate, less those at which it is far from the likelihood.

    So many values confine the parameters to a thin, curved ridge. A draw can miss it by a hair,
    and lose all its weight and none of its use.
    """
    probe = replace(mode.probe, model=model, is_sketch=mode.probe.has_sketch)
    drawn = mode.surrogate.placed(Whitening.of(mode, rng).draw(rng, size - 1))
    drawn = stack([take(mode.placed, None), drawn], np.concatenate)
    errors = probe(drawn.raw, keep=attrgetter("log_likelihood")) - mode.surrogate(drawn.features)
    is_kept = np.abs(errors - errors[0]) < _SLACK + _SLACK_FOR_EACH * probe.num_values
    diagnostics = {"screened_out": 1 - is_kept.mean(), "mode_shortfall": mode.shortfall}
    return Chains(take(drawn.draws, np.flatnonzero(is_kept)[None]), {}, diagnostics)


def _resampled(weights: Vector, size: int, rng: np.random.Generator) -> Indices:
    """Repeats lie side by side, which tells ArviZ how few of the draws count."""
    order = rng.permutation(len(weights))
    return order[resample(weights[order], size, rng)]
