"""The checks that a fit with a Monte Carlo kernel needs beyond those of its chains."""

import numpy as np

from jaxspec.arrays.types import Draw, Indices, Records, Scalar
from jaxspec.inference.draws import spaced
from jaxspec.inference.sites import Model, swap_parts
from jaxspec.kernels.spectral import MonteCarloKernel
from jaxspec.posterior.replay import Replay, process_of
from jaxspec.runtime.batches import map_rows, take

_NUM_STATES, _NUM_REPEATS = 8, 8


def _estimate(process: Replay, row: tuple[Draw, Indices]) -> Scalar:
    redrawn = swap_parts(process(row[0]), MonteCarloKernel, lambda own: own.redrawn(row[1]))
    return redrawn.log_density().sum()


def standard_error(model: Model, draws: Records) -> float:
    """That of the log-likelihood under fresh frequencies, pooled over a few posterior draws."""
    index = np.arange(_NUM_STATES * _NUM_REPEATS)
    states = take(spaced(draws, _NUM_STATES), index // _NUM_REPEATS)
    process = process_of(model, "y", take(states, 0))
    estimates = map_rows(_estimate, (process,), (states, index)).reshape(_NUM_STATES, -1)
    return float(estimates.var(1, ddof=1).mean() ** 0.5) if np.isfinite(estimates).all() else np.inf
