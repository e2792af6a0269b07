"""Known covariances, and data simulated from them, with no help from jaxspec."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from scipy.spatial.distance import cdist

NOISE = 0.01


def matern32(h: np.ndarray, length_scale: float) -> np.ndarray:
    r = np.sqrt(3) * h / length_scale
    return (1 + r) * np.exp(-r)


def matern_field(x: np.ndarray, length_scale: float, rng: np.random.Generator) -> np.ndarray:
    """A Matérn-3/2 in the unit square, at any number of sites, from a fine periodic grid."""
    count, side = 2048, 1 + 5 * length_scale
    lags = np.abs(np.fft.fftfreq(count, 1 / side))
    power = np.fft.rfft2(matern32(np.hypot(lags[:, None], lags), length_scale)).real.clip(0)
    grid = np.fft.irfft2(power**0.5 * np.fft.rfft2(rng.normal(size=(count, count))))
    return ndimage.map_coordinates(grid, x.T * count / side, order=1, mode="grid-wrap")


def damped_cosine(h: np.ndarray) -> np.ndarray:
    return np.exp(-h) * np.cos(h)


def ring(h: np.ndarray) -> np.ndarray:
    r = np.maximum(20 * h, 1e-12)
    return 0.7 * special.j0(25 * h) * np.exp(-((2.5 * h) ** 2)) + 0.3 * r * special.k1(r)


class Truth(NamedTuple):
    covariance: Callable[[np.ndarray], np.ndarray]
    n: int
    side: float = 1.0


TRUTHS = {
    # The paper's ρ = 0.1548 is our length scale times √2.
    "matern": Truth(lambda h: matern32(h, 0.1548 / np.sqrt(2)), 400),
    "cosine": Truth(damped_cosine, 400),
    "cosine_side_10": Truth(damped_cosine, 400, side=10.0),
    "ring": Truth(ring, 200),
    "two_scale": Truth(lambda h: (matern32(h, 0.4) + matern32(h, 0.025)) / 2, 200),
}


def lags(truth: str) -> np.ndarray:
    """Distances up to half the diameter of the square."""
    return np.linspace(0, TRUTHS[truth].side / np.sqrt(2), 141)


class Simulation(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray
    # The MSPE of kriging with the true covariance and mean.
    optimal_mspe: float


def simulate(name: str, seed: int, grid: int = 50) -> Simulation:
    """Noisy values at random sites no closer than 0.005 sides, and on a test grid."""
    truth, rng = TRUTHS[name], np.random.default_rng([zlib.crc32(name.encode()), seed])
    x = rng.random((1, 2))
    while len(x) < truth.n:
        site = rng.random((1, 2))
        if cdist(x, site).min() > 0.005:
            x = np.vstack([x, site])
    axis = (np.arange(grid) + 0.5) / grid
    sites = truth.side * np.vstack([x, np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2)])
    root = np.linalg.cholesky(truth.covariance(cdist(sites, sites)) + NOISE * np.eye(len(sites)))
    white, n = rng.normal(size=len(sites)), truth.n
    y, unpredictable = root @ white, root[n:, n:] @ white[n:]
    return Simulation(sites[:n], y[:n], sites[n:], y[n:], float(np.mean(unpredictable**2)))
