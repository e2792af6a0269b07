"""A learned transform that runs from the identity to a logarithm, and takes any real value."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Scalar
from jaxspec.observations.base import Columns, Observation
from jaxspec.observations.transformed import Transformed

# A log-normal with a log sd of 0.5 has a skew of 0.6, and with one of 1, 2.2.
SKEW_SCALE = 1.5
# The median and the log sd of `tails`. Near zero the slope has a spike that one value can fill.
_TAILS = 0.2, 0.8


class Warp(Transformed):
    """dz/dy = 1/√((1 + skew u)² + (tails u)²), with u = (y − centre)/scale and z = y at `centre`.

    That is asinh((y − a)/b), in parameters that are smooth at the identity, where both are zero.
    As `tails` falls to zero it is log(1 + skew u), and with no `skew` it is symmetric.

    Args:
        skew: Positive for a long upper tail.
        tails: Positive.
        centre: A typical value.
        scale: A typical spread.
        softness: For `fit`, the least b that it may learn. Ties would drive b to zero.
        reach: The u in the longer tail at which it is steepest. From that slope on, y is linear in
            z, so that an uncertain z does not give y a wild mean. By default there is no limit.
    """

    skew: Floats
    tails: Floats
    centre: Floats = 0.0
    scale: Floats = 1.0
    softness: Floats = 0.0
    reach: Floats = 1e30

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple[Observation, Floats]:
        values, exact = y[~np.isnan(y)], y[~np.isnan(y) & (columns.get("censored", 0) == 0)]
        distinct, counts = np.unique(exact if len(exact) else values, return_counts=True)
        # The commonest value counts as spread over the distance that holds as many others.
        gaps = np.sort(np.abs(distinct.repeat(counts) - distinct[counts.argmax()]))
        softness = gaps[min(2 * counts.max(), len(gaps)) - 1] * (counts.max() > 1)
        centre = np.median(values)
        scale = np.abs(values - centre).mean() * np.sqrt(np.pi / 2)
        # The curve is trusted as far as the data go.
        reach = np.abs(values - centre).max() / scale
        return cls(*np.array([0.0, _TAILS[0], centre, scale, softness, reach])), y

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        skew = numpyro.sample("_skew", dist.Normal(0.0, SKEW_SCALE))
        tails = numpyro.sample("_tails", dist.LogNormal(np.log(_TAILS[0]), _TAILS[1]))
        # This adds `softness` to b, and leaves a as it is.
        lift, square = self.softness / self.scale, skew**2 + tails**2
        shrink = 1 + 2 * lift * tails + lift**2 * square
        skew = numpyro.deterministic("transform_skew", skew / shrink)
        tails = numpyro.deterministic("transform_tails", (tails + lift * square) / shrink)
        inner, noise = self.inner.declare(noise, columns)
        return replace(self, skew=skew, tails=tails, inner=inner), noise

    @property
    def convexity(self) -> Floats:
        return self.skew / self.scale

    def forward(self, z: Floats) -> Floats:
        (rate, middle, limit), xp = self._shape(), array_module(self, z)
        angle = middle + rate * (z - self.centre) / self.scale
        sinh = xp.sinh(curved := xp.clip(angle, -xp.arcsinh(limit), xp.arcsinh(limit)))
        sinh += xp.hypot(1, limit) * (angle - curved)
        return self.centre + self.scale * (self.tails * sinh - self.skew) / rate**2

    def backward(self, y: Floats) -> tuple[Floats, Floats]:
        (rate, middle, limit), xp = self._shape(), array_module(self, y)
        sinh = (rate**2 * (y - self.centre) / self.scale + self.skew) / self.tails
        cosh = xp.hypot(1, curved := xp.clip(sinh, -limit, limit))
        angle = xp.arcsinh(curved) + (sinh - curved) / cosh
        return self.centre + self.scale * (angle - middle) / rate, -xp.log(cosh * self.tails / rate)

    def _shape(self) -> tuple[Floats, Floats, Floats]:
        """y is affine in sinh(angle): the angle's rate, its value at `centre`, and sinh's limit."""
        xp = array_module(self)
        rate = xp.hypot(self.skew, self.tails)
        limit = (rate**2 * self.reach + xp.abs(self.skew)) / self.tails
        return rate, xp.arcsinh(self.skew / self.tails), limit
