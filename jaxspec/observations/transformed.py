"""Measurements that are a rising function of other ones."""

import abc
from dataclasses import replace

import equinox as eqx
import numpy as np

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Mask, Scalar
from jaxspec.numerics.quadrature import expectation
from jaxspec.observations.base import Columns, Match, Observation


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
