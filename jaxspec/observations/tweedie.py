"""Exact zeros and positive amounts, as a Poisson number of gamma amounts.

With a mean μ, a dispersion φ and a power p, their number has the mean λ = μ²⁻ᵖ/(φ(2 − p)), and each
has the shape α = (2 − p)/(p − 1) and the scale γ = φ(p − 1)μᵖ⁻¹. The density of y > 0 is then
exp(−λ − y/γ) Σⱼ Wⱼ/y, where Wⱼ = (m¹⁺ᵅαᵅ)ʲ/(j! Γ(jα)) and m is λ at μ = y. The terms are largest
near j = m, and do not depend on μ (Dunn and Smyth, 2005).
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

from jaxspec.arrays.checks import array_module, check_positive, is_concrete, refuse_rows
from jaxspec.arrays.types import Floats, Mask, Scalar
from jaxspec.numerics.quadrature import integral, log_integral, special_module
from jaxspec.observations.base import Columns, Latent, Observation, cantelli, normal_log_density
from jaxspec.observations.counts import check_exposure, log_average_rate
from jaxspec.observations.transforms import Log

# With fewer terms, the window would skip every other one while the peak is still too narrow.
_TERMS = 40
# Terms in one pass over the rows, and the most that the logarithm of their sum may be.
_BLOCK, _LARGEST_EXPONENT = 6, 600.0
# How far an integral goes: in sds of a normal, and in decay lengths of an exponential tail.
_SDS, _DECAYS = 5.5, 15.0
# Nearer to 1, the likelihood has a peak at every dispersion that divides rounded values.
_POWERS = 1.05, 1.95


class Tweedie(Latent):
    """y ≥ 0 has mean μ = exposure × exp f, and variance dispersion × μ^power.

    It is zero with probability exp(−μ^(2 − power)/(dispersion × (2 − power))), and otherwise has a
    density. Each parameter is a scalar, or has shape `(n,)`.

    The density is a series, summed to 1e-8 until rounding takes over, at a mean of over 1,000 gamma
    amounts in one value. The quantiles of a new value need a double integral for each draw.

    Args:
        dispersion: Positive, in the units of y to the power 2 − power.
        power: Between 1, where y is a multiple of a Poisson count, and 2, where it is a gamma.
        exposure: The time, area or effort behind each value.

    >>> Tweedie(2.0, 1.5).log_likelihood(np.array([0.0, 3.0]), np.log(4.0)).round(3)
    array([-2.   , -2.256])
    """

    is_noise_additive: ClassVar[bool] = False
    dispersion: Floats
    power: Floats
    exposure: Floats = 1.0

    def check(self, y: Floats, observed: Mask) -> None:
        check_exposure(self.exposure)
        check_positive("dispersion", self.dispersion)
        if is_concrete(self.power) and not np.all(np.abs(np.subtract(self.power, 1.5)) < 0.5):
            raise ValueError(f"power must be above 1 and below 2, but got {self.power}.")
        if is_concrete(y, observed):
            _check_amounts(np.where(observed, y, 0), "y")

    @classmethod
    def prepare(cls, y: np.ndarray, columns: Columns, name: str) -> tuple[Observation, Floats]:
        """At a power of 1, the template's dispersion is the average, which `declare` scales by."""
        _check_amounts(y, name)
        rough = np.log((y + np.quantile(y[y > 0], 0.25)) / columns.get("exposure", 1.0))
        return cls(y.mean(), np.float64(1.0)), rough

    def level(self, y: np.ndarray, rough: np.ndarray, columns: Columns) -> float:
        return log_average_rate(y, columns)

    def variances(self, y: np.ndarray, rough: float, columns: Columns) -> tuple[float, float]:
        """The dispersion may be all that the values show, or else the field may be."""
        relative = np.var(y / y.mean())
        return max(rough, np.log1p(relative) / 2), relative

    @property
    def convexity(self) -> Floats:
        return 1.0

    def declare(self, noise: Scalar, columns: Columns) -> tuple[Observation, Floats]:
        """The noise is variance/μ² where μ is the data's average, so it has no unit."""
        power = numpyro.sample("power", dist.Uniform(*_POWERS))
        dispersion = numpyro.deterministic("dispersion", noise * self.dispersion ** (2 - power))
        return Tweedie(dispersion, power, columns.get("exposure", 1.0)), 0.0

    def noiseless(self) -> Observation:
        return Log()

    def has_density(self, y: Floats) -> Mask:
        return y > 0

    def rough(self, y: Floats) -> tuple[Floats, Floats]:
        xp = array_module(self, y)
        f = xp.log(xp.where(y > 0, y, 1.0) / self.exposure)
        return f, (y > 0) * (2 - self.power) * self._rate_and_scale(f)[0]

    def log_likelihood(self, y: Floats, f: Floats) -> Floats:
        return self.log_tilt(y, f) + self.log_normalizer(y)

    def log_tilt(self, y: Floats, f: Floats) -> Floats:
        """−λ − y/γ: the part of `log_likelihood` that depends on f."""
        rate, scale = self._rate_and_scale(f)
        return -rate - y / scale

    def log_normalizer(self, y: Floats) -> Floats:
        """log(Σⱼ Wⱼ/y), or 0 at y = 0: the rest of `log_likelihood`."""
        xp = array_module(self, y)
        log_y = xp.log(xp.where(y > 0, y, 1.0))
        log_peak = (2 - self.power) * log_y - xp.log(self.dispersion * (2 - self.power))
        arguments = xp.where(y > 0, log_peak, 0.0), self._shape + xp.zeros(())
        series = _by_window(*arguments)[0] if xp is np else _log_series(*arguments)
        return xp.where(y > 0, series - log_y, xp.where(y == 0, 0.0, -np.inf))

    def log_predictive(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        amount = array_module(y).maximum(y, 0.0)
        centre, precision = self.rough(amount)
        total = precision + 1 / variance
        return self.log_normalizer(y) + log_integral(
            lambda f: self.log_tilt(amount, f) + normal_log_density(f, mean, variance),
            mean + (centre - mean) * precision / total,
            total**-0.5,
        )

    def measure(self, key: Floats, f: Floats) -> Floats:
        (first, second), (rate, scale) = jax.random.split(key), self._rate_and_scale(f)
        count = jax.random.poisson(first, rate)
        return (count > 0) * scale * jax.random.gamma(second, jnp.maximum(count, 1) * self._shape)

    def exceedance(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        """The integral covers only where f has mass and the answer is in doubt."""
        amount, sd, gap = np.maximum(y, 0.0), np.sqrt(variance) + 1e-150, 2 - self.power
        ends = _doubtful_rates(amount**gap / (self.dispersion * gap), self._shape)
        centre = np.log(self._rate_and_scale(mean)[0])
        low, high = (np.clip((end - centre) / (gap * sd), -_SDS, _SDS) for end in ends)

        def density(z: Floats) -> Floats:
            rate, scale = self._rate_and_scale(mean + sd * z)
            weight = np.exp(normal_log_density(z, 0.0, 1.0))
            return weight * _survival(rate * (high > low), amount / scale, self._shape)

        found = special.ndtr(-high) * (high < _SDS) + integral(density, low, high, coarse=True)
        return np.where(y < 0, 1.0, found.clip(0, 1))

    def bracket(self, q: float, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        low, high = cantelli(q, *self.moments(mean, variance))
        return low.clip(0), high

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        first, spread = Log().moments(mean := mean + np.log(self.exposure), variance)
        own = self.dispersion * np.exp(self.power * (mean + self.power * variance / 2))
        return first, own + spread

    @property
    def _shape(self) -> Floats:
        return (2 - self.power) / (self.power - 1)

    def _rate_and_scale(self, f: Floats) -> tuple[Floats, Floats]:
        xp, power = array_module(self, f), self.power
        f = f + xp.log(self.exposure)
        rate = xp.exp((2 - power) * f) / (self.dispersion * (2 - power))
        return rate, xp.exp((power - 1) * f) * self.dispersion * (power - 1)


def _check_amounts(y: np.ndarray, name: str) -> None:
    refuse_rows(y < 0, f"A Tweedie takes zeros and amounts, but {name} is negative", "Drop them.")


def _window(log_peak: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """The first j and the last, beyond which the terms add under 1e-9 of the sum."""
    xp = array_module(log_peak, shape)
    reach = 6.2 * xp.sqrt((peak := xp.exp(log_peak)) / (1 + shape))
    return xp.maximum(xp.floor(peak - reach), 1), peak + reach + 1 + 6 / (1 + shape)


def _log_coefficients(j: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """log Wⱼ at m = 1, and its derivative in α."""
    functions, log_shape = special_module(j, shape), array_module(shape).log(shape)
    value = j * shape * log_shape - functions.gammaln(j + 1.0) - functions.gammaln(j * shape)
    return value, j * (log_shape + 1 - functions.digamma(j * shape))


def _by_window(log_peak: Floats, shape: Floats) -> list[Floats]:
    """log Σ Wⱼ; and under the weights Wⱼ, the averages of j and of the coefficient's derivative.

    A wide peak is so smooth that every few terms can stand for those between.
    """
    (first, last), xp = _window(log_peak, shape), array_module(log_peak, shape)
    step = xp.ceil((last - first) / (_TERMS - 1))
    j = first + step * np.arange(_TERMS).reshape(-1, *[1] * log_peak.ndim)
    terms, slopes = _log_coefficients(j, shape)
    terms += j * (1 + shape) * log_peak
    total = (shares := xp.exp(terms - (most := terms.max(0)))).sum(0)
    return [most + xp.log(step * total), *((shares * v).sum(0) / total for v in (j, slopes))]


def _by_ratios(log_peak: Floats, shape: Floats, last: Scalar) -> list[Floats]:
    """The same, with each term from the one before. Rows then share all their gamma functions."""
    base, ones = jnp.exp((1 + shape) * log_peak), jnp.ones_like(log_peak)
    offsets = np.arange(_BLOCK + 1.0).reshape(-1, *[1] * shape.ndim)

    def add_block(state: tuple[Scalar, Floats, list[Floats]]) -> Any:
        j, term, sums = state
        logs, slopes = _log_coefficients(j + offsets, shape)
        # Otherwise XLA may compute these again for every row.
        ratios, slopes = jax.lax.optimization_barrier((jnp.exp(jnp.diff(logs, axis=0)), slopes))
        for k in range(_BLOCK):
            sums = [v + term * by for v, by in zip(sums, (1.0, j + k, slopes[k]), strict=True)]
            term *= ratios[k] * base
        return j + _BLOCK, term, sums

    start = jnp.ones(()), ones, [0 * ones] * 3
    total, *sums = jax.lax.while_loop(lambda state: state[0] <= last, add_block, start)[2]
    log_first = (1 + shape) * log_peak + _log_coefficients(start[0], shape)[0]
    return [log_first + jnp.log(total), *(v / total for v in sums)]


def _log_series_and_slopes(log_peak: Floats, shape: Floats) -> list[Floats]:
    """log Σ Wⱼ, and its derivatives in log m and in α."""
    overflows = jnp.any((1 + shape) * (jnp.exp(log_peak) + 4) > _LARGEST_EXPONENT)
    last = jnp.where(overflows, 1.0, _window(log_peak, shape)[1].max())
    # Under vmap, a cond would take both branches. This loop runs only if some chain needs it.
    value, count, slope = jax.lax.while_loop(
        lambda state: state[0],
        lambda state: (jnp.array(False), _by_window(state[0] * log_peak, shape)),
        (overflows, _by_ratios(log_peak, shape, last)),
    )[1]
    return [value, (1 + shape) * count, log_peak * count + slope]


@jax.custom_jvp
def _log_series(log_peak: Floats, shape: Floats) -> Floats:
    return _log_series_and_slopes(log_peak, shape)[0]


@_log_series.defjvp
def _log_series_jvp(primals: Any, tangents: Any) -> tuple[Floats, Floats]:
    value, by_peak, by_shape = _log_series_and_slopes(*primals)
    return value, by_peak * tangents[0] + by_shape * tangents[1]


def _doubtful_rates(peak: Floats, shape: Floats) -> list[Floats]:
    """The log λ below which y is never exceeded, and that above which it always is.

    With s = log(λ/m), Chernoff's bound on either tail is exp(−m(eˢ − 1 + α(exp(−s/α) − 1))).
    """
    least = np.exp(-_DECAYS)
    goal, ends = _DECAYS / (peak := np.maximum(peak, least)), []
    for side, size in (-shape, goal / shape), (1.0, goal):
        s = side * np.log1p(size + np.sqrt(2 * size))
        # The exponent is convex, so Newton's steps stay on the safe side.
        for _ in range(3):
            up, down = np.expm1(s), np.expm1(-s / shape)
            s = s - (up + shape * down - goal) / (up - down)
        ends.append(np.log(peak) + s)
    return [np.maximum(ends[0], -_DECAYS), ends[1]]


def _survival(rate: Floats, x: Floats, shape: Floats) -> Floats:
    """P(Y > γx) = Σⱼ Poisson(j; λ) Q(jα, x), each over the j that matter to it."""
    whole = np.broadcast_arrays(rate, x, shape)
    rate, x, shape = map(np.ravel, whole)
    step, reach = np.floor(0.7 * np.sqrt(rate / (1 + shape))).clip(1), _SDS * np.sqrt(rate)
    j, left = np.floor(rate - reach).clip(1), np.flatnonzero((rate > 0) & (x > 0))
    found = np.where(x > 0, 0.0, -np.expm1(-rate))
    while len(left):
        own = j[left]
        chance = step[left] * np.exp(
            own * np.log(rate[left]) - rate[left] - special.gammaln(own + 1)
        )
        found[left] += chance * special.gammaincc(own * shape[left], x[left])
        j[left] += step[left]
        left = left[(own < rate[left]) | (chance > 1e-7)]
    return found.reshape(whole[0].shape)
