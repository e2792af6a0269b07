"""Measurements that are a rising function of other ones, fixed or learned, or held in a range."""

import abc
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

from jaxspec.arrays.checks import array_module, refuse_rows
from jaxspec.arrays.types import Floats, Mask, Scalar
from jaxspec.numerics.quadrature import expectation, integral
from jaxspec.observations.base import Columns, Match, Observation

# A log-normal with a log sd of 0.5 has a skew of 0.6, and with one of 1, 2.2.
SKEW_SCALE = 1.5
# The median and the log sd of `tails`. Near zero the slope has a spike that one value can fill.
_TAILS = 0.2, 0.8
# The median and the log sd of a pad, as a share of the range.
_PAD = 0.05, 2.5
_SDS = 7.0


class Transformed(Observation):
    """y = forward(z), where `inner` makes z of f."""

    inner: Observation = eqx.field(default_factory=Observation, kw_only=True)

    @abc.abstractmethod
    def forward(self, z: Floats) -> Floats: ...

    @abc.abstractmethod
    def backward(self, y: Floats) -> tuple[Floats, Floats]:
        """z, and log dz/dy. Beyond the range of y, z is far out on that side and the log is −∞."""

    def normal_moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of y, for normal z."""
        first = expectation(self.forward, mean, variance)
        return first, expectation(lambda z: (self.forward(z) - first) ** 2, mean, variance)

    @property
    def is_latent(self) -> bool:
        return self.inner.is_latent

    def has_density(self, y: Floats) -> Mask:
        return self.inner.has_density(y)

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        inner, noise = self.inner.declare(noise, columns)
        return replace(self, inner=inner), noise

    def noiseless(self) -> Observation:
        return replace(self, inner=self.inner.noiseless())

    def censoring(self, below: Mask, above: Mask) -> Observation:
        return replace(self, inner=self.inner.censoring(below, above))

    def upper(self, y: Floats) -> Floats:
        return self.inner.upper(y)

    @property
    def _on_z(self) -> Observation:
        return self.inner.with_limits(lambda y: self.backward(y)[0])

    def match(self, y: Floats) -> Match:
        z, log_jacobian = self._change(y)
        found = self.inner.match(z)
        return found._replace(log_ratio=found.log_ratio + log_jacobian)

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        return self._on_z.rough(self.backward(y)[0])

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self._on_z.log_likelihood(self.backward(y)[0], f)

    def measure(self, key: Floats, f: Floats) -> Floats:
        return self.forward(self.inner.measure(key, f))

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        z, log_jacobian = self._change(y)
        return self._on_z.log_predictive(z, mean, variance) + log_jacobian

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        return self.inner.exceedance(self.backward(y)[0], mean, variance)

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        low, high = self.inner.bracket(q, mean, variance)
        return self.forward(low), self.forward(high)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        # A heavy tail in z would leave y no mean, so z counts as normal.
        return self.normal_moments(*self.inner.moments(mean, variance))

    def _change(self, y: Floats) -> tuple[Floats, Floats]:
        z, log_jacobian = self.backward(y)
        return z, array_module(log_jacobian, self).where(self.has_density(y), log_jacobian, 0.0)


class Logistic(Transformed):
    """y = 1/(1 + exp(−z)), a probability."""

    def forward(self, z: Floats) -> Floats:
        return (1 + array_module(z).tanh(z / 2)) / 2

    def backward(self, y: Floats) -> tuple[Floats, Floats]:
        xp = array_module(y)
        inside = xp.clip(y, 1e-300, 1 - 1e-16)
        left, right = xp.log(inside), xp.log1p(-inside)
        return left - right, xp.where(y == inside, -left - right, -np.inf)


class Log(Transformed):
    """y = exp(z), where z is f, or what `inner` makes of f.

    The mean and the variance of y, where f is standard normal:

    >>> np.round(Log().moments(0.0, 1.0), 2).tolist()
    [1.65, 4.67]
    """

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple[Observation, Floats]:
        refuse_rows(
            y <= 0,
            f"A log transform needs positive values, but {name} is zero or negative",
            "Use transform='auto', which takes them.",
        )
        return cls(), np.log(y)

    def level(self, y: np.ndarray, rough: np.ndarray, columns: Columns) -> float:
        return np.log(np.nanmean(np.exp(rough)))

    @property
    def convexity(self) -> Floats:
        return 1.0

    def forward(self, z: Floats) -> Floats:
        return array_module(z).exp(z)

    def backward(self, y: Floats) -> tuple[Floats, Floats]:
        xp = array_module(y)
        z = xp.log(xp.maximum(y, np.finfo(float).tiny))
        return z, xp.where(y > 0, -z, -np.inf)

    def normal_moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        return np.exp(mean + variance / 2), np.exp(2 * mean + variance) * np.expm1(variance)


class Warp(Transformed):
    """dz/dy = 1/√((1 + skew u)² + (tails u)²), with u = (y − centre)/scale and z = y at `centre`.

    That is asinh((y − a)/b), in parameters that are smooth at the identity, where both are zero.
    As `tails` falls to zero it is log(1 + skew u), and with no `skew` it is symmetric.

    A learned transform could gain without limit by growing ever steeper at a value that many rows
    share, such as a rounded zero. So `fit` keeps b, the width of its steep part, at least as wide
    as the range that holds as many other values.

    The transform that `fit` learns is straight beyond the farthest value.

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


class Bounded(Observation):
    """y is what `inner` measures, or the nearer bound if that is outside them.

    If `inner` is `Censored`, or a transform of that, a value on a bound counts as censored there,
    as in Tobin's model. Otherwise it counts as an ordinary value, which suits a few of them.
    """

    inner: Observation
    low: Floats = -np.inf
    high: Floats = np.inf

    @property
    def is_latent(self) -> bool:
        return self.inner.is_latent

    def has_density(self, y: Floats) -> Mask:
        return self._at(y).has_density(y)

    def level(self, y: np.ndarray, rough: np.ndarray, columns: Columns) -> float:
        return self.inner.level(y, rough, columns)

    @property
    def convexity(self) -> Floats:
        return self.inner.convexity

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        inner, noise = self.inner.declare(noise, columns)
        return replace(self, inner=inner), noise

    def noiseless(self) -> Observation:
        return replace(self, inner=self.inner.noiseless())

    def upper(self, y: Floats) -> Floats:
        return self.inner.upper(y)

    def match(self, y: Floats) -> Match:
        return self.inner.match(y)

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        return self.inner.rough(y)

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self._at(y).log_likelihood(y, f)

    def measure(self, key: Floats, f: Floats) -> Floats:
        return self._clipped(self.inner.measure(key, f))

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        found = self._at(y).log_predictive(inside := self._clipped(y), mean, variance)
        return array_module(found).where(y == inside, found, -np.inf)

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        inside = self.inner.exceedance(self._clipped(y), mean, variance)
        return np.where(y < self.low, 1.0, np.where(y >= self.high, 0.0, inside))

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        low, high = self.inner.bracket(q, mean, variance)
        return self._clipped(low), self._clipped(high)

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The normal behind any transform is integrated between the bounds, and rests on them."""
        inner, forward, ends = self.inner, lambda z: z, [self.low, self.high]
        if isinstance(inner, Transformed):
            ends = [
                np.where(np.isinf(v), v, inner.backward(np.nan_to_num(v, posinf=1, neginf=1))[0])
                for v in ends
            ]
            forward, inner = inner.forward, inner.inner
        mean, variance = inner.moments(mean, variance)
        sd = np.sqrt(variance) + 1e-150
        low, high = (np.clip((end - mean) / sd, -_SDS, _SDS) for end in ends)

        def at(score: Floats) -> Floats:
            return self._clipped(forward(mean + sd * score))

        def expected(function: Callable[[Floats], Floats]) -> Floats:
            within = integral(lambda t: function(at(t)) * np.exp(-(t**2) / 2), low, high)
            tails = function(at(low)) * special.ndtr(low) + function(at(high)) * special.ndtr(-high)
            return within / np.sqrt(2 * np.pi) + tails

        first = self._clipped(expected(lambda y: y))
        return first, expected(lambda y: (y - first) ** 2)

    def _at(self, y: Floats) -> Observation:
        return self.inner.censoring(y <= self.low, y >= self.high)

    def _clipped(self, y: Floats) -> Floats:
        return array_module(self, y).clip(y, self.low, self.high)
