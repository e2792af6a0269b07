"""A learned transform for values between two bounds, from the identity to the logit."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Scalar
from jaxspec.observations.base import Columns, Observation
from jaxspec.observations.transformed import Transformed

# The median and the log sd of a pad, as a share of the range.
_PAD = 0.05, 2.5


class Squash(Transformed):
    """z ∝ log(y − low + a) − log(high + b − y), with z = y and slope 1 at `centre`.

    That is Johnson's bounded family. Large pads a and b give the identity, and none the logit.
    Wrap it in `Bounded`, since y could otherwise pass a bound by its pad.

    Args:
        low: The least possible value.
        high: The greatest.
        centre: A typical value.
        low_pad: a.
        high_pad: b.
        softness: For `fit`, the least pads. A value on a bound would drive its pad to zero.
    """

    low: Floats
    high: Floats
    centre: Floats
    low_pad: Floats = 0.0
    high_pad: Floats = 0.0
    softness: Floats = 0.0

    @classmethod
    def between(cls, low: float, high: float, y: np.ndarray) -> "Squash":
        gaps = np.minimum(y - low, high - y)
        softness = np.min(gaps, where=gaps > 0, initial=high - low) * (gaps == 0).any()
        return cls(*np.array([low, high, np.nanmean(y), 0.0, 0.0, softness]))

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        prior = dist.LogNormal(np.log(_PAD[0]), _PAD[1]).expand([2]).to_event(1)
        pads = numpyro.sample("_pads", prior) * (self.high - self.low) + self.softness
        low_pad = numpyro.deterministic("transform_low_pad", pads[0])
        high_pad = numpyro.deterministic("transform_high_pad", pads[1])
        inner, noise = self.inner.declare(noise, columns)
        return replace(self, low_pad=low_pad, high_pad=high_pad, inner=inner), noise

    def forward(self, z: Floats) -> Floats:
        (below, above), xp = self._gaps(self.centre), array_module(self, z)
        logit = xp.log(below / above) + (z - self.centre) * (1 / below + 1 / above)
        return self.centre - below + (below + above) * (1 + xp.tanh(logit / 2)) / 2

    def backward(self, y: Floats) -> tuple[Floats, Floats]:
        xp, (below, above) = array_module(self, y), self._gaps(self.centre)
        left, right = (xp.maximum(gap, 1e-300) for gap in self._gaps(y))
        rate = 1 / below + 1 / above
        z = self.centre + (xp.log(left / below) - xp.log(right / above)) / rate
        return z, xp.log((1 / left + 1 / right) / rate)

    def _gaps(self, y: Floats) -> tuple[Floats, Floats]:
        return y - self.low + self.low_pad, self.high + self.high_pad - y
