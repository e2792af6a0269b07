"""A learned transform that runs from the identity to a logarithm, and takes any real value."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.numerics.checks import array_module
from jaxspec.numerics.types import Floats, Scalar
from jaxspec.observations.base import Columns, Observation
from jaxspec.observations.transformed import Transformed

# A log-normal with a log sd of 0.5 has a skew of 0.6, and with one of 1, 2.2.
_SKEW_SCALE = 1.5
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
    """

    skew: Floats
    tails: Floats
    centre: Floats = 0.0
    scale: Floats = 1.0
    softness: Floats = 0.0

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple[Observation, Floats]:
        distinct, counts = np.unique(values := y[~np.isnan(y)], return_counts=True)
        # The commonest value counts as spread over the distance that holds as many others.
        gaps = np.sort(np.abs(values - distinct[counts.argmax()]))
        softness = gaps[min(2 * counts.max(), len(gaps)) - 1] * (counts.max() > 1)
        centre = np.median(values)
        scale = np.abs(values - centre).mean() * np.sqrt(np.pi / 2)
        return cls(*np.array([0.0, _TAILS[0], centre, scale, softness])), y

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        skew = numpyro.sample("_skew", dist.Normal(0.0, _SKEW_SCALE))
        tails = numpyro.sample("_tails", dist.LogNormal(np.log(_TAILS[0]), _TAILS[1]))
        # This adds `softness` to b, and leaves a as it is.
        lift, square = self.softness / self.scale, skew**2 + tails**2
        shrink = 1 + 2 * lift * tails + lift**2 * square
        skew = numpyro.deterministic("transform_skew", skew / shrink)
        tails = numpyro.deterministic("transform_tails", (tails + lift * square) / shrink)
        inner, noise = self.inner.declare(noise, columns)
        return replace(self, skew=skew, tails=tails, inner=inner), noise

    def forward(self, z: Floats) -> Floats:
        rate, angle = self._shape()
        return self._of_sinh(
            array_module(self, z).sinh(angle + rate * (z - self.centre) / self.scale)
        )

    def backward(self, y: Floats) -> tuple[Floats, Floats]:
        (rate, angle), u, xp = self._shape(), (y - self.centre) / self.scale, array_module(self, y)
        sinh = (rate**2 * u + self.skew) / self.tails
        z = self.centre + self.scale * (xp.arcsinh(sinh) - angle) / rate
        return z, -xp.log(xp.hypot(1 + self.skew * u, self.tails * u))

    def normal_moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        rate, angle = self._shape()
        m, v = angle + rate * (mean - self.centre) / self.scale, variance * (rate / self.scale) ** 2
        spread = np.expm1(v) * (np.exp(v) * np.cosh(2 * m) + 1) / 2
        return self._of_sinh(np.exp(v / 2) * np.sinh(m)), spread * (
            self.scale * self.tails / rate**2
        ) ** 2

    def _shape(self) -> tuple[Floats, Floats]:
        xp = array_module(self)
        return xp.hypot(self.skew, self.tails), xp.arcsinh(self.skew / self.tails)

    def _of_sinh(self, sinh: Floats) -> Floats:
        return self.centre + self.scale * (self.tails * sinh - self.skew) / self._shape()[0] ** 2
