"""Finding wild values, and giving each a noise of its own (after Ament and others, 2024)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from jaxspec.numerics.types import Given, PerSite
from jaxspec.process.gaussian_process import GaussianProcess

# The chance that Gaussian data have any value set aside, for few values; and the most, for many.
_FALSE_ALARM, _MOST_SDS = 0.2, 4.0
_MAX_ROUNDS = 30


def pursue(leave_one_out: Callable[[PerSite], tuple[PerSite, PerSite]], extra: PerSite) -> PerSite:
    """Improve the `extra` noise, given each value's error and variance without its own extra."""
    limit = min(special.ndtri(1 - _FALSE_ALARM / 2 / len(extra)), _MOST_SDS) ** 2
    for _ in range(_MAX_ROUNDS):
        error, variance = leave_one_out(extra)
        surprise = error**2 / (variance + extra)
        # A wild value makes its neighbours look wild, so the worst go first.
        chosen = (extra > 0) | (surprise > max(limit, surprise.max() / 2))
        before, extra = extra, np.where(chosen, np.maximum(error**2 / limit - variance, 0), 0)
        if np.allclose(before + variance, extra + variance, rtol=0.05, atol=0):
            break
    return extra


def outlier_noise(process: GaussianProcess, y: Given) -> PerSite:
    """The least extra noise variance that makes each value plausible given the others.

    It is zero at all but the wild values. Hold it fixed, in `observations.Robust`, while sampling.

    >>> from jaxspec import Matern
    >>> x = np.arange(20.0)
    >>> process = GaussianProcess(Matern(1.5, 5.0), x, noise=0.01)
    >>> np.flatnonzero(outlier_noise(process, np.sin(x / 4) + 9 * (x == 7)))
    array([7])
    """
    field, residual = process._field, process._residual(y)

    def leave_one_out(extra: PerSite) -> tuple[PerSite, PerSite]:
        error, variance = replace(field, noise=field.noise + extra).leave_one_out(residual)
        return np.asarray(error), np.asarray(variance) - extra

    return pursue(leave_one_out, np.zeros(len(field.x)))
