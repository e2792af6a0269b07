"""The one optimiser: climb a smooth function within a box, and judge the point that is reached."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from jaxspec.arrays.types import Floats, Given, Mask, Matrix, Vector

# From a point to the value and the gradient there.
Function = Callable[[Vector], tuple[float, Vector]]
# From a point and the gradient there to a positive definite stand-in for minus the Hessian.
Curvature = Callable[[Vector, Vector], Matrix]

# Coordinates are mostly logarithms. A longer step could land where the function is flat.
LONGEST_STEP = 2.0
_LINE_SEARCH_TRIALS = 20
# Along a nearly flat ridge, stop when this many steps together have gained so many tolerances.
_STALL_STEPS, _STALL_TOLERANCES = 10, 10.0
_DIFFERENCE_STEP = 1e-3
# Less curvature than this is a standard error of over 30 in a logarithm.
_FLAT = 1e-3
_NEGLIGIBLE_GAIN = 1e-4


class BFGS:
    """Curvature learned from successive gradients, starting from `matrix` if there is one."""

    def __init__(self, matrix: Matrix | None = None) -> None:
        self.matrix = matrix
        self._last: tuple[Vector, Vector] | None = None

    def __call__(self, point: Vector, gradient: Vector) -> Matrix:
        last, self._last = self._last, (point, gradient)
        if last is not None and (bend := (step := point - last[0]) @ (last[1] - gradient)) > 0:
            if self.matrix is None:
                self.matrix = np.eye(len(point)) * bend / (step @ step)
            change, expected = last[1] - gradient, self.matrix @ step
            self.matrix = self.matrix + np.outer(change, change / bend)
            self.matrix -= np.outer(expected, expected / (step @ expected))
        return np.eye(len(point)) * np.abs(gradient).max() if self.matrix is None else self.matrix


@dataclass
class Scoring:
    """Curvature from a formula, as in Fisher scoring and Gauss–Newton.

    Damping keeps steps short in flat directions, and fades with the gradient.
    """

    information: Callable[[Vector], Matrix]

    def __call__(self, point: Vector, gradient: Vector) -> Matrix:
        curvatures, axes = np.linalg.eigh(self.information(point))
        return axes * (np.abs(curvatures) + np.abs(gradient @ axes) / LONGEST_STEP) @ axes.T


class Ascent(NamedTuple):
    """Where a climb ended, how high, how far above its start, and after how many steps."""

    point: Vector
    value: float
    gain: float
    steps: int


def ascend(
    function: Function,
    start: Vector,
    curvature: Curvature,
    *,
    tolerance: float,
    max_steps: int,
    limits: Given = (-np.inf, np.inf),
    longest: Floats = LONGEST_STEP,
) -> Ascent:
    """Take Newton steps, none above `longest` in any coordinate, until one would gain too little.

    `limits` holds the least and the greatest of each coordinate, as two rows.
    """
    point, (value, gradient) = start, function(start)
    history = [value]
    while len(history) <= max_steps and (free := _is_free(point, gradient, limits)).any():
        step, matrix = np.zeros_like(point), curvature(point, gradient * free)
        step[free] = np.linalg.lstsq(matrix[np.ix_(free, free)], gradient[free])[0]
        lately = value - history[-_STALL_STEPS] if len(history) > _STALL_STEPS else np.inf
        if step @ gradient / 2 < tolerance or lately < _STALL_TOLERANCES * tolerance:
            break
        reach = 1 / np.abs(step / longest).max(initial=1e-9)
        if (found := _line_search(function, point, value, gradient, step, reach, limits)) is None:
            break
        point, value, gradient = found
        history.append(value)
    return Ascent(point, value, value - history[0], len(history) - 1)


def ascend_whitened(function: Function, start: Vector, tolerance: float, max_steps: int) -> Ascent:
    """By limited-memory BFGS, in any number of coordinates whose curvature is near the identity."""
    point, (value, gradient), limits = start, function(start), np.array([-np.inf, np.inf])
    first, steps, changes = value, np.zeros((0, len(start))), np.zeros((0, len(start)))
    for count in range(max_steps):  # noqa: B007
        step = optimize.LbfgsInvHessProduct(steps, changes).matvec(gradient)
        if not step @ gradient / 2 > tolerance:
            break
        if (higher := _line_search(function, point, value, gradient, step, np.inf, limits)) is None:
            break
        if (higher[0] - point) @ (gradient - higher[2]) > 0:
            steps, changes = (
                np.vstack([steps, higher[0] - point]),
                np.vstack([changes, gradient - higher[2]]),
            )
        point, value, gradient = higher
    return Ascent(point, value, value - first, count)


def _is_free(point: Vector, gradient: Vector, limits: Matrix) -> Mask:
    return np.where(gradient > 0, point < limits[1], point > limits[0])


def _line_search(
    function: Function,
    point: Vector,
    value: float,
    gradient: Vector,
    step: Vector,
    reach: float,
    limits: Matrix,
) -> tuple[Vector, float, Vector] | None:
    """Search for the weak Wolfe conditions. Where the function is NaN, the step is too long."""
    short, long, length, best = 0.0, np.inf, min(1.0, reach), None
    for _ in range(_LINE_SEARCH_TRIALS):
        trial = np.clip(point + length * step, *limits)
        new_value, new_gradient = function(trial)
        promised = gradient @ (trial - point)
        if new_value > value + 0.1 * max(promised, 0) and np.isfinite(new_gradient).all():
            short, best = length, (trial, new_value, new_gradient)
            if new_gradient @ (trial - point) <= 0.9 * promised or length == reach:
                break
        else:
            long = length
        length = min((short + long) / 2 if short else length / 4, 4 * length, reach)
    return best


class Optimum(NamedTuple):
    """What the curvature says about a point.

    Attributes:
        covariance: The inverse of minus the Hessian, over the directions in which it is curved.
        undetermined: Which coordinates are at a limit, or lie along a flat direction.
        converged: Whether a Newton step would gain next to nothing.
    """

    covariance: Matrix
    undetermined: Mask
    converged: bool

    @classmethod
    def at(cls, function: Function, point: Vector, limits: Matrix) -> "Optimum":
        gradient = function(point)[1]
        free = _is_free(point, gradient, limits)
        # Differences of the gradient need no more of a solver than the ascent did.
        hessian = np.zeros((len(point), len(point)))
        for index in np.flatnonzero(free):
            nudge = _DIFFERENCE_STEP * (np.arange(len(point)) == index)
            change = function(point + nudge)[1] - function(point - nudge)[1]
            hessian[index] = free * change / (2 * _DIFFERENCE_STEP)
        if not np.isfinite(hessian).all():
            return cls(np.zeros_like(hessian), np.ones_like(free), False)
        curvatures, axes = np.linalg.eigh(-(hessian + hessian.T) / 2)
        curved = curvatures > _FLAT
        covariance = axes[:, curved] / curvatures[curved] @ axes[:, curved].T
        gain = np.square(gradient * free @ axes) @ (0.5 / np.maximum(curvatures, _FLAT))
        is_saddle = np.any(curvatures < -_FLAT)
        flat_share = np.square(axes[:, ~curved]).sum(-1)
        return cls(covariance, flat_share > 0.01, bool(gain < _NEGLIGIBLE_GAIN and not is_saddle))
