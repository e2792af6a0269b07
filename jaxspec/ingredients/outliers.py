"""Finding wild values, and giving each a noise of its own (after Ament and others, 2024)."""

from dataclasses import replace

import numpy as np
from scipy import special

from jaxspec.arrays.checks import name_rows
from jaxspec.arrays.types import Given, Indices, Locations, PerSite
from jaxspec.io.options import tell
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.process.measured import Measured
from jaxspec.process.observed import as_observed
from jaxspec.runtime.programs import program
from jaxspec.space.neighbors import nearest, search_tree

# The chance that Gaussian data have any value set aside, for few values; and the most, for many.
_FALSE_ALARM, _MOST_SDS = 0.2, 4.0
_MAX_ROUNDS = 16
_NEIGHBORS, _MAX_CHECKED = 8, 200_000
# A value is wild at this many times the gap that nine in ten keep to.
_WILD = 8.0


def outlier_noise(process: GaussianProcess, y: Given) -> PerSite:
    """The least extra noise variance that makes each value plausible given the others.

    It is zero at all but the wild values. Hold it fixed, in `observations.Robust`, while sampling.

    A robust `fit` finds the wild values in this way at the mode, by their leave-one-out errors.

    >>> from jaxspec import Matern
    >>> x = np.arange(20.0)
    >>> process = GaussianProcess(Matern(1.5, 5.0), x, noise=0.01)
    >>> np.flatnonzero(outlier_noise(process, np.sin(x / 4) + 9 * (x == 7)))
    array([7])
    """
    y = process._checked(y)
    return pursue(as_observed(process).measured(y), np.zeros(len(y)), np.arange(len(y)))


@program
def _leave_one_out(process: Measured, extra: PerSite) -> tuple[PerSite, PerSite]:
    field, residual = process.conditioned()
    return replace(field, noise=field.noise + extra).leave_one_out(residual)


def pursue(process: Measured, start: PerSite, rows: Indices) -> PerSite:
    """Improve the extra noise from `start`. Only these `rows` may have any."""
    limit = min(special.ndtri(1 - _FALSE_ALARM / 2 / len(rows)), _MOST_SDS) ** 2
    found = np.array(start)
    for _ in range(_MAX_ROUNDS):
        error, total = (part[rows] for part in _leave_one_out(process, found))
        surprise, variance = error**2 / total, total - (before := found[rows])
        # A wild value makes its neighbours look wild, so the worst go first.
        chosen = (before > 0) | (surprise > max(limit, surprise.max() / 2))
        found[rows] = np.where(chosen, np.maximum(error**2 / limit - variance, 0), 0)
        if np.allclose(total, found[rows] + variance, rtol=0.05, atol=0):
            break
    return found


def tell_of_dominant(x: Locations, residuals: PerSite, name: str, rows: Indices) -> None:
    """If a few values hold most of the variation between neighbours, they will set the noise."""
    if not 2 * _NEIGHBORS < len(x) < _MAX_CHECKED:
        return
    gaps = np.abs(
        residuals - np.median(residuals[nearest(search_tree(x), x, _NEIGHBORS + 1)], axis=1)
    )
    is_wild = gaps > _WILD * (usual := np.quantile(gaps, 0.9))
    if usual > 0 and (share := np.square(gaps[is_wild]).sum() / np.square(gaps).sum()) > 0.5:
        tell(
            f"{name} in {name_rows(rows[is_wild])} (counting from 0) makes {share:.0%} of the "
            "variation between neighbours, and will dominate the fit. If such values may be "
            "mistakes, use likelihood='robust'; if the values are skewed, transform='auto'."
        )
