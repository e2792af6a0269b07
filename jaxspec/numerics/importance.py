"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

ArviZ has this too, but under different names in 0.23 and 1.x, and takes seconds to import.
"""

import numpy as np
from scipy import special

# Above this shape, the weights' variance is too large for the estimate to be trusted.
MAX_PARETO_K = 0.7


def pareto_limit(num_draws: int) -> float:
    """The largest shape at which so many draws can be trusted."""
    return min(1 - 1 / np.log10(max(num_draws, 2)), MAX_PARETO_K)


def normalized(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to one. Those that are not finite get none."""
    return special.softmax(np.where(np.isfinite(log_weights), log_weights, -1e300))


def effective_size(weights: np.ndarray) -> float:
    return float(1 / np.square(weights).sum())


def resample(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling, in order, so that repeats show as autocorrelation."""
    points = (rng.random() + np.arange(size)) / size
    return np.searchsorted(np.cumsum(weights), points).clip(max=len(weights) - 1)


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised weights whose upper tail follows a fitted Pareto law, and that law's shape k̂."""
    if not np.isfinite(log_weights).any():
        raise ValueError("The log density is not finite at any draw, so none can be weighted.")
    weights = normalized(log_weights)
    size = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    cut, *tail = np.argsort(weights)[-size - 1 :]
    # Resampled draws repeat, so some may tie with the cut.
    tail = [row for row in tail if weights[row] > weights[cut]]
    excess, size = weights[tail] - weights[cut], len(tail)
    if size < 5:
        return weights, 0.0 if np.ptp(weights) == 0 else np.inf
    k, scale = _fit_pareto(excess)
    smooth = weights[cut] + scale * special.boxcox(size / (size - 0.5 - np.arange(size)), k)
    weights[tail] = np.minimum(smooth, weights.max())
    return weights / weights.sum(), k


def _fit_pareto(excess: np.ndarray) -> tuple[float, float]:
    """Zhang and Stephens' estimate from a sorted sample, with the shape shrunk towards ½."""
    n = len(excess)
    count = 30 + int(np.sqrt(n))
    spread = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    rates = 1 / excess[-1] + spread / (3 * excess[int(n / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(rates, excess)).mean(1)
    rate = special.softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    return float((n * shape + 5) / (n + 10)), float(-shape / rate)
