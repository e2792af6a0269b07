"""The checks that a fit with a Monte Carlo kernel needs beyond those of its chains."""

import numpy as np

from jaxspec.arrays.types import Draw, Indices, Records, Scalar
from jaxspec.inference.draws import spaced
from jaxspec.inference.swapping import swap_parts
from jaxspec.posterior.sites import Site
from jaxspec.runtime.batches import map_rows, take

_NUM_STATES, _NUM_REPEATS = 8, 8


def _estimate(site: Site, row: tuple[Draw, Indices]) -> Scalar:
    process, y = site.measured(row[0])
    return swap_parts(process, lambda kernel: kernel.redrawn(row[1])).log_prob(y).sum()


def standard_error(site: Site, draws: Records) -> float:
    """That of the log-likelihood under fresh frequencies, pooled over a few posterior draws."""
    index = np.arange(_NUM_STATES * _NUM_REPEATS)
    states = take(spaced(draws, _NUM_STATES), index // _NUM_REPEATS)
    estimates = map_rows(_estimate, (site,), (states, index)).reshape(_NUM_STATES, -1)
    return float(estimates.var(1, ddof=1).mean() ** 0.5) if np.isfinite(estimates).all() else np.inf
