"""How well a fit's intervals cover the values that are left out."""

import numpy as np
from scipy import special

from jaxspec.inference.draws import spaced
from jaxspec.workflow.predictor import Predictor

_MOST_DRAWS, _VALUES_HELD = 100, 300_000


def atoms(fitted: Predictor) -> np.ndarray:
    """Where a value's score is the log of a probability, and not of a density."""
    is_zero = (fitted.data.y == 0) & (fitted.specification.likelihood == "hurdle")
    is_censored = fitted.data.columns.get("censored", 0) > 0
    return fitted.model.prior.observation.is_discrete | is_zero | is_censored


def leave_one_out_ranks(fitted: Predictor) -> np.ndarray:
    """Each value's probability of being undershot, when it is predicted from all the others."""
    count = int(np.clip(_VALUES_HELD // fitted.data.y.size, 2, _MOST_DRAWS))
    each, y = (
        fitted.cavities(spaced(fitted.draws, count)),
        fitted.model.y[..., fitted.data.positions],
    )
    # Importance weights take each value back out of the posterior of the parameters.
    weights = special.softmax(-(terms := each._each("log_predictive", y)), axis=0)
    below = 1 - each._each("exceedance", y)
    # A value that has a probability of its own gets a random place within it.
    below -= np.where(atoms(fitted), np.exp(terms), 0) * np.random.default_rng(0).random(y.shape)
    return (weights * below).sum(0)[fitted.data.observed]


def coverage(ranks: np.ndarray, level: float) -> float:
    return float(np.mean(np.abs(2 * ranks - 1) <= level))
