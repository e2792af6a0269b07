"""A smooth, bounded function that a ridge regression fits to the errors of a surrogate."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Matrix, Scalar, Vector

_BUMPS, _MOST_FITTED = 128, 1500
# In sds: where an argument levels off, so that no extrapolation can make a false mode.
_REACH = 12.0
# In log density: the prior sds of a product of two arguments and of a bump, the variance of what
# is left, and the range of errors that is followed.
_PRODUCT_SD, _BUMP_SD, _NOISE, _RANGE = 0.2, 5.0, 0.3, (-15.0, 100.0)


class Correction(NamedTuple):
    """A quadratic and some radial bumps, in standardised arguments.

    It levels off at the `largest` error that was seen, or it would lure chains to where none was.
    """

    centre: Vector
    spread: Vector
    relevance: Vector
    linear: Vector
    quadratic: Matrix
    bumps: Matrix
    heights: Vector
    largest: Scalar

    @classmethod
    def none(cls, size: int) -> "Correction":
        zero, square, bumps = np.zeros(size), np.zeros((size, size)), np.zeros((_BUMPS, size))
        return cls(
            zero, zero + 1, zero, zero, square, bumps, np.zeros(_BUMPS), np.float64(_RANGE[1])
        )

    def __call__(self, arguments: Floats) -> Floats:
        x = (u := self._standardised(arguments)) * self.relevance
        value = u @ self.linear + (x @ self.quadratic * x).sum(-1) + self._bumps(x) @ self.heights
        return value - array_module(value).logaddexp(0, value - self.largest)

    def fitted(self, arguments: Matrix, errors: Vector, scales: Vector) -> "Correction":
        """An argument matters in full once it varies by more than its own of the `scales`."""
        is_known = np.isfinite(arguments).all(1) & ~np.isnan(errors)
        arguments, errors = arguments[is_known], errors[is_known]
        errors = (errors - np.median(errors[np.isfinite(errors)])).clip(*_RANGE)
        misses = errors - self(arguments)
        misses -= np.median(misses)
        worst = np.argsort(np.abs(misses))[-_MOST_FITTED // 4 :]
        rows = np.union1d(np.arange(len(errors))[-_MOST_FITTED:], worst)

        low, centre, high = np.quantile(arguments[rows], [0.16, 0.5, 0.84], axis=0)
        spread = (high - low) / 2 + scales.clip(max=1) / 20
        new = self._replace(
            centre=centre, spread=spread, relevance=spread / np.hypot(spread, scales)
        )
        x = (u := new._standardised(arguments[rows])) * new.relevance
        new = new._replace(bumps=x[np.linspace(0, len(x) - 1, _BUMPS).astype(int)])
        linear = np.column_stack([u, _BUMP_SD * new._bumps(x), np.full(len(x), 10)])
        kernel = linear @ linear.T + (_PRODUCT_SD * x @ x.T) ** 2
        # Chains stick where a surrogate is too low, so those errors count for more.
        kernel[np.diag_indices(len(x))] += _NOISE * np.exp(-misses[rows].clip(-6, 4) / 4)
        duals = linalg.cho_solve(linalg.cho_factor(kernel), errors[rows])
        slopes, heights = np.split(duals @ linear[:, :-1], [u.shape[1]])
        quadratic = _PRODUCT_SD**2 * x.T * duals @ x
        # The regression's constant is left out of the function, and so of its limit too.
        largest = errors.max() - duals.sum() * linear[0, -1] ** 2 + 1
        return new._replace(
            linear=slopes, quadratic=quadratic, heights=_BUMP_SD * heights, largest=largest
        )

    def _standardised(self, arguments: Floats) -> Floats:
        u = (arguments - self.centre) / self.spread
        return u / array_module(u).sqrt(1 + (u / _REACH) ** 2)

    def _bumps(self, x: Floats) -> Floats:
        squares = (x**2).sum(-1, keepdims=True) + (self.bumps**2).sum(1) - 2 * x @ self.bumps.T
        return (1 + squares / (2 * self.relevance @ self.relevance + 1e-12)) ** -2
