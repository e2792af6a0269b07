"""How good predictions and covariance estimates are."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxspec.arrays.checks import as_floats, check_finite
from jaxspec.arrays.types import Given
from jaxspec.observations.base import Observation
from jaxspec.observations.transforms import Log
from jaxspec.process.prediction import Prediction

_LEVELS = 100


def scores(prediction: Prediction, y: Given, *, level: float = 0.95) -> pd.DataFrame:
    """Scores of a prediction against the values `y` that came true, one row a value.

    The columns' means are the MSPE (`squared_error`), the continuous ranked probability score
    (`crps`), the mean of minus the log density (`log_score`), the `interval_score` of the central
    interval with probability `level`, and its coverage (`covered`). Lower scores are better.

    >>> standard = Prediction(np.zeros((1, 1)), np.ones((1, 1)))
    >>> scores(standard, [0.0]).mean().round(3).to_dict()  # doctest: +NORMALIZE_WHITESPACE
    {'squared_error': 0.0, 'crps': 0.234, 'log_score': 0.919, 'interval_score': 3.92,
     'covered': 1.0}
    """
    log_density = prediction.log_prob(y)
    y = as_floats("y", prediction._in_order(y))
    if y.size != log_density.size:
        raise ValueError(f"y must have the prediction's shape {log_density.shape}, not {y.shape}.")
    y = y.reshape(log_density.shape)
    lower, upper = prediction.interval(level)
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    columns = {
        "squared_error": (y - prediction.mean) ** 2,
        "crps": _crps(prediction, y),
        "log_score": -log_density,
        "interval_score": upper - lower + 2 / (1 - level) * miss,
        "covered": miss == 0,
    }
    return prediction._as_frame(columns)


def _crps(prediction: Prediction, y: np.ndarray) -> np.ndarray:
    """E|X − y| − E|X − X′|/2, in closed form for a mixture of normals or of log-normals."""
    components = prediction.component_means, prediction.component_variances
    gap, floor = _normal_gap, 0.0
    observation = prediction.observation
    if jax.tree.leaves(observation) or type(observation) not in (Observation, Log):
        return _crps_by_quantiles(prediction, y)
    if isinstance(observation, Log):
        # All the mass is above zero, so a value below it is further from all of it alike.
        positive = np.maximum(y, np.finfo(float).tiny)
        gap, floor, y = _log_normal_gap, positive - y, np.log(positive)
    apart = sum(gap(*components, *other).mean(0) for other in zip(*components, strict=True))
    return floor + gap(*components, y, 0.0).mean(0) - apart / len(components[0]) / 2


def _crps_by_quantiles(prediction: Prediction, y: np.ndarray) -> np.ndarray:
    """Twice the mean quantile loss, by the midpoint rule."""
    levels = (np.arange(_LEVELS) + 0.5) / _LEVELS
    gaps = (prediction.quantile(level) - y for level in levels)
    return 2 * np.mean([((g > 0) - level) * g for level, g in zip(levels, gaps, strict=True)], 0)


def _normal_gap(mean: Given, variance: Given, other_mean: Any, other_variance: Any) -> np.ndarray:
    """E|X − Y| for independent normals."""
    mean, variance = mean - other_mean, variance + other_variance
    z = mean / np.sqrt(2 * variance)
    return mean * special.erf(z) + np.sqrt(2 * variance / np.pi) * np.exp(-(z**2))


def _log_normal_gap(
    mean: Given, variance: Given, other_mean: Any, other_variance: Any
) -> np.ndarray:
    """E|exp X − exp Y| for independent normals."""
    lead, width = mean - other_mean, np.sqrt(2 * (variance + other_variance))
    above = np.exp(mean + variance / 2) * special.erf((variance + lead) / width)
    below = np.exp(other_mean + other_variance / 2) * special.erf((other_variance - lead) / width)
    return above + below


def imse(h: Given, estimate: Any, truth: Any) -> np.ndarray:
    """∫(estimate − truth)² dh by the trapezoid rule, for covariances of shape `(..., len(h))`.

    >>> float(imse([0.0, 1.0, 2.0], [1.0, 1.0, 1.0], [0.5, 0.5, 0.5]))
    0.5
    """
    arrays = {"h": h, "estimate": estimate, "truth": truth}
    for name, values in arrays.items():
        arrays[name] = as_floats(name, values)
        check_finite(name, arrays[name], row_axis=-1)
        if arrays[name].shape[-1:] != np.shape(h):
            raise ValueError(f"{name} must have one value for each distance in the vector h.")
    if np.any(np.diff(arrays["h"]) <= 0):
        raise ValueError("h must be increasing.")
    return np.trapezoid((arrays["estimate"] - arrays["truth"]) ** 2, arrays["h"])
