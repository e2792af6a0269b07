"""A few posterior draws that together predict as many do.

They are chosen at pilot locations that the data alone fix, so that a prediction does not depend on
what else is predicted.
"""

from dataclasses import replace

import jax
import numpy as np
from scipy import stats

from jaxspec.arrays.types import Floats, Indices, Matrix, Records
from jaxspec.inference.draws import evenly, flatten
from jaxspec.posterior.predictive import Predictor
from jaxspec.posterior.rows import Rows
from jaxspec.runtime.batches import take

_CANDIDATES, _PILOTS = 256, 256
# From a site, as shares of the data's extent: near the data, between them, and far beyond.
_REACHES = np.append(np.geomspace(0.003, 0.15, _PILOTS - 24), np.geomspace(0.3, 10, 24))
# Far beyond, the variance has a long tail over the draws, and 256 of them are themselves rough.
_ALLOWANCES = np.where(_REACHES > 0.2, 2.0, 1.0)
_COUNTS = 4, 5, 6, 8, 10, 12, 16, 32, 64, 128
# So few are not worth choosing among.
_FEW = 64
# What the pilots may be off by: the mean in sds, the sd as a share, and the mixture's kurtosis.
# Other locations can be worse than any pilot, so these are below the 0.02 and 1% that are promised.
_MEAN_ERROR, _SD_ERROR, _KURTOSIS_ERROR = 0.015, 0.006, 0.05
# The field without its noise is wanted less often, and is far more sensitive to the draw.
_FIELD_ALLOWANCE = 4.0
_PARAMETER_ERROR = 0.05
_EXCHANGES, _SWEEPS = 1500, 4


def representatives(predictor: Predictor, draws: Records, data: Rows) -> Indices:
    """Their positions among the draws of a process, whose values are at the rows of `data`."""
    positions = evenly(draws, _CANDIDATES)
    if len(positions) <= _FEW:
        return positions
    rng, x = np.random.default_rng(0), data.x
    rows = rng.integers(len(x), size=_PILOTS)
    reach = np.ptp(x, axis=0) * _REACHES[:, None]
    pilots = x[rows] + reach * rng.uniform(-1, 1, reach.shape)
    # A target's covariates may be those of the site beside it, or quite unlike them.
    rows[::2] = rng.integers(len(x), size=_PILOTS // 2)
    each, noise = predictor.each(
        take(flatten(draws), positions), replace(data.take(rows), x=pilots)
    )
    means, variances = each.component_means, each.component_variances
    # The observation's own parameters, such as a transform's, must be typical too.
    own = [v.reshape(len(v), -1)[:, :1].astype(float) for v in jax.tree.leaves(each.observation)]
    own = [(v - v.mean()) / v.std() / _PARAMETER_ERROR for v in own if np.ptp(v) > 0]
    misses = np.hstack(
        [*own, _misses(means, variances + noise), _misses(means, variances) / _FIELD_ALLOWANCE]
    )
    for count in _COUNTS:
        chosen = _balanced(misses, min(count, len(misses)), rng)
        if np.abs(misses[chosen].mean(0)).max() < 1:
            break
    return positions[chosen]


def balanced(draws: Records, count: int) -> Indices:
    """Those whose parameters have the moments of all. It is rougher, and needs no prediction."""
    positions = evenly(draws, 2 * _CANDIDATES)
    rows = take(flatten(draws), positions)
    values = np.hstack([v.reshape(len(v), -1) for k, v in rows.items() if "innovations" not in k])
    scores = stats.zscore(stats.rankdata(values[:, np.ptp(values, axis=0) > 0], axis=0))
    misses = np.hstack([scores, (scores**2 - 1) / 2])
    return positions[_balanced(misses, min(count, len(misses)), np.random.default_rng(0))]


def _misses(means: Floats, variances: Floats) -> Matrix:
    """A row for each draw. A set's average is how far its mixture is off, in tolerances."""
    means, variances = (v.reshape(len(v), -1)[:, :_PILOTS] for v in (means, variances))
    gaps = means - means.mean(0)
    total = (variances + gaps**2).mean(0)
    squares = (variances + gaps**2) / total
    parts = (
        gaps / total**0.5 / _MEAN_ERROR,
        squares / 2 / _SD_ERROR,
        3 * np.minimum((squares - 1) ** 2, 1) / _KURTOSIS_ERROR,
    )
    return np.hstack([(part - part.mean(0)) / _ALLOWANCES for part in parts])


def _balanced(misses: Matrix, count: int, rng: np.random.Generator) -> Indices:
    """Rows whose sum is small, by exchanging one at a time from several starts."""
    products, found = misses @ misses.T, []
    for _ in range(-(-_EXCHANGES // (_SWEEPS * count))):
        chosen = rng.choice(len(misses), count, replace=False)
        for _ in range(_SWEEPS):
            for k in range(count):
                others = chosen[np.arange(count) != k]
                cost = products.diagonal() + 2 * products[others].sum(0)
                cost[others] = np.inf
                chosen[k] = cost.argmin()
        found.append(np.sort(chosen))
    return min(found, key=lambda rows: np.abs(misses[rows].sum(0)).max(initial=0))
