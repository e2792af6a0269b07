"""Whether chains have converged, by ArviZ's rank-normalised diagnostics."""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np
import xarray as xr

MAX_R_HAT = 1.01
MIN_ESS = 400


class ConvergenceWarning(UserWarning):
    """A fit is not to be trusted as it stands. The message says what to do."""


def import_arviz() -> ModuleType:
    """ArviZ, imported late because it is slow to load, and without 0.23's notice about 1.x."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


class Convergence(NamedTuple):
    """The largest R-hat and smallest bulk effective sample size over all parameters."""

    r_hat: float
    ess: float

    @classmethod
    def of(cls, draws: Mapping[str, np.ndarray]) -> "Convergence":
        """From arrays of shape `(chain, draw, ...)`."""
        flat = np.concatenate([v.reshape(*v.shape[:2], -1) for v in draws.values()], axis=-1)
        # Ranks are all that count, and ArviZ takes very small numbers for constants.
        flat = flat / np.maximum(flat.std((0, 1)), np.finfo(float).tiny)
        data, arviz = xr.Dataset({"all": (("chain", "draw", "index"), flat)}), import_arviz()
        with np.errstate(all="ignore"):
            r_hat, ess = arviz.rhat(data)["all"].values, arviz.ess(data)["all"].values
        return cls(float(np.nan_to_num(r_hat, nan=np.inf).max()), float(np.nan_to_num(ess).min()))

    @property
    def reached(self) -> bool:
        return self.r_hat <= MAX_R_HAT and self.ess >= MIN_ESS

    def __str__(self) -> str:
        return f"R-hat {self.r_hat:.3f}, bulk ESS {self.ess:.0f}"
