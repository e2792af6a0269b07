"""The nonparametric covariance estimator of Hall, Fisher and Hoffmann (1994)."""

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy import ndimage, special
from scipy.spatial.distance import cdist

from jaxspec.arrays.checks import check_parameter
from jaxspec.arrays.types import Given, Scalar
from jaxspec.estimation.sites import Sites
from jaxspec.kernels.base import IsotropicKernel
from jaxspec.space.locations import diameter, median_spacing
from jaxspec.spectrum.table import RUNG_STEP, CorrelationTable, mixture_table, rungs

_LAGS = 2000
_ROWS_AT_ONCE = 256


class TabulatedKernel(IsotropicKernel):
    """A fixed correlation function that is valid in up to `dim` dimensions."""

    table: CorrelationTable
    dim: int = eqx.field(static=True)
    variance: Scalar

    @property
    def max_dim(self) -> float:
        return self.dim

    def correlation(self, h: Array) -> Array:
        return self.table(h)


def hall_kernel(
    x: Given, y: Given, *, bandwidth: float | None = None, max_distance: float | None = None
) -> IsotropicKernel:
    """Hall, Fisher and Hoffmann's estimate of the covariance, as a kernel.

    Products of centred values are smoothed against distance with a biweight, and tapered to zero
    over the last third of `max_distance`. Their spectrum in the dimension of `x` is cut at its
    first negative value beyond the peak, and transformed back, which makes the result valid.
    It has no nugget and is very smooth, so predict with a positive noise.

    Args:
        x: Locations, of shape `(n, d)` or `(n,)`.
        y: Values, of shape `(n,)`.
        bandwidth: The smoother's half-width. The default is twice the median distance to the
            nearest neighbour.
        max_distance: The default is half the diameter of `x`.

    >>> x = np.arange(100.0)
    >>> kernel = hall_kernel(x, np.sin(x / 2))
    >>> bool(kernel.covariance(2 * np.pi) < 0)  # Half a cycle apart.
    True
    """
    sites = Sites.of(x)
    x, y = sites.x, sites.values(y)
    bandwidth = 2 * median_spacing(x) if bandwidth is None else bandwidth
    max_distance = diameter(x) / 2 if max_distance is None else max_distance
    check_parameter("bandwidth", bandwidth)
    check_parameter("max_distance", max_distance)

    # From here on, distance is in units of max_distance.
    lags = (np.arange(_LAGS) + 0.5) / _LAGS
    smooth = _smoothed_products(x / max_distance, y - y.mean(), bandwidth / max_distance)
    weights = _rung_weights(lags, smooth * np.minimum(3 * (1 - lags), 1), x.shape[1])
    if not (variance := weights.sum()) > 0:
        raise ValueError("The estimated spectrum is nowhere positive: y shows no covariance.")
    with jax.enable_x64(True):
        table = _table(weights / variance, x.shape[1], -np.log(max_distance))
    return TabulatedKernel(jax.device_get(table), x.shape[1], variance)


@eqx.filter_jit
def _table(weights: Array, dim: int, log_reference: Array) -> CorrelationTable:
    return mixture_table(weights, 0.0, dim, log_reference, (float(dim), 2.0))


def _smoothed_products(x: np.ndarray, centred: np.ndarray, bandwidth: float) -> np.ndarray:
    """The biweight regression of yᵢyⱼ on distance, over pairs i ≠ j, at each lag up to 1."""
    reach = min(max(1, round(bandwidth * _LAGS)), 10 * _LAGS)
    sums, counts = np.zeros((2, _LAGS + reach))
    for start in range(0, len(x), _ROWS_AT_ONCE):
        rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(x)))
        bins = cdist(x[rows], x) * _LAGS
        kept = (bins < len(sums)) & (rows[:, None] < np.arange(len(x)))
        index = bins[kept].astype(int)
        sums += np.bincount(index, np.outer(centred[rows], centred)[kept], len(sums))
        counts += np.bincount(index, minlength=len(sums))
    biweight = (1 - np.linspace(-1, 1, 2 * reach + 1) ** 2) ** 2
    sums, counts = (
        ndimage.convolve1d(v, biweight, mode="constant")[:_LAGS] for v in (sums, counts)
    )
    if not (seen := np.flatnonzero(counts > 0)).size:
        raise ValueError("No two locations are within max_distance of each other.")
    return np.interp(np.arange(_LAGS), seen, sums[seen] / counts[seen])


def _rung_weights(lags: np.ndarray, covariance: np.ndarray, dim: int) -> np.ndarray:
    """The variance on each rung of the frequency ladder, by a Hankel transform."""
    weights = np.zeros_like(rungs())
    live = (rungs() > -8) & (rungs() < np.log(_LAGS / 2))
    omega = np.exp(rungs()[live])
    phase = np.outer(omega, lags)
    integral = phase ** (dim / 2) * special.jv(dim / 2 - 1, phase) @ covariance / _LAGS
    power = omega * integral / (2 ** (dim / 2 - 1) * special.gamma(dim / 2))
    # Centring y leaves the spectrum near zero at ω = 0, where its sign means nothing.
    peak = np.argmax(power / omega**dim)
    is_cut = np.logical_or.accumulate((power < 0) & (np.arange(len(power)) > peak))
    weights[live] = np.where(is_cut, 0.0, np.maximum(power, 0.0)) * RUNG_STEP
    return weights
