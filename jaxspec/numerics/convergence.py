"""Whether chains have converged, by the diagnostics of Vehtari and others (2021).

ArviZ has the same ones, but takes longer to import than a small fit takes to run.
"""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpyro import diagnostics
from scipy import special

MAX_R_HAT = 1.01
MIN_ESS = 400
# Of a site with more than twice as many values, such as a field, about this many stand for all.
_MOST_JUDGED = 128


class ConvergenceWarning(UserWarning):
    """A fit is not to be trusted as it stands. The message says what to do."""


def import_arviz() -> ModuleType:
    """ArviZ, imported late because it is slow to load, and without 0.23's notice about 1.x."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def r_hat_and_ess(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk ESS, for values of shape `(chain, draw, k)`."""
    half = values.shape[1] // 2
    if half < 2:
        return np.full(values.shape[-1], np.nan), np.full(values.shape[-1], np.nan)
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, (0, 1))))
    with np.errstate(all="ignore"):
        r_hat = np.maximum(diagnostics.gelman_rubin(bulk), diagnostics.gelman_rubin(tails))
        return r_hat, _effective_size(bulk)


def tail_ess(values: np.ndarray) -> np.ndarray:
    """The lesser of those of the 5% and 95% quantiles, for values of shape `(chain, draw, k)`."""
    if (half := values.shape[1] // 2) < 2:
        return np.full(values.shape[-1], np.nan)
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    with np.errstate(all="ignore"):
        sizes = [
            _effective_size(1.0 * (halves <= q)) for q in np.quantile(values, [0.05, 0.95], (0, 1))
        ]
    # A discrete value may never pass a quantile.
    return np.nan_to_num(sizes, nan=halves[..., 0].size).min(0)


def _effective_size(values: np.ndarray) -> np.ndarray:
    """Antithetic chains can make the sum of correlations negative, so it has a floor."""
    total = values[..., 0].size
    time = total / diagnostics.effective_sample_size(values)
    return total / np.maximum(time, 1 / np.log10(total))


def _normal_scores(values: np.ndarray) -> np.ndarray:
    ranks = pd.DataFrame(values.reshape(-1, values.shape[-1])).rank().to_numpy()
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape)


class Convergence(NamedTuple):
    """The largest R-hat and smallest effective sample sizes over all parameters."""

    r_hat: float
    ess: float
    # Of the 5% and 95% quantiles. Fits of formats 1 and 2 do not record it.
    tail_ess: float = np.inf

    @classmethod
    def among(cls, diagnostics: Mapping[str, float]) -> "Convergence":
        return cls(**{name: diagnostics[name] for name in cls._fields if name in diagnostics})

    @classmethod
    def of(cls, draws: Mapping[str, np.ndarray]) -> "Convergence":
        """From arrays of shape `(chain, draw, ...)`."""
        rows = [v.reshape(*v.shape[:2], v[0, 0].size) for v in draws.values()]
        rows = [v[..., :: max(v.shape[-1] // _MOST_JUDGED, 1)] for v in rows]
        flat = np.concatenate(rows, axis=-1, dtype=float)
        # A deterministic site may hold a constant, which has nothing to converge.
        varies = np.ptp(np.nan_to_num(flat, posinf=0, neginf=0), (0, 1)) != 0
        r_hat, ess = r_hat_and_ess(flat := flat[..., varies] if varies.any() else flat)
        least = (float(np.nan_to_num(v).min()) for v in (ess, tail_ess(flat)))
        return cls(float(np.nan_to_num(r_hat, nan=np.inf).max()), *least)

    @property
    def reached(self) -> bool:
        return self.r_hat <= MAX_R_HAT and min(self.ess, self.tail_ess) >= MIN_ESS

    def __str__(self) -> str:
        return (
            f"R-hat {self.r_hat:.3f}, bulk ESS {self.ess:.0f}"
            + f", tail ESS {self.tail_ess:.0f}" * (self.tail_ess < np.inf)
        )
