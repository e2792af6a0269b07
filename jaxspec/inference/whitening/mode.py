"""Stage 2. The mode of the outer values' marginal, and of the inner values given those.

The joint mode would not do: there every τ is too large, and a surface can fit the noise. Each
round expands the likelihood where it stands, and climbs in the coordinates of that surrogate.
They straighten the ridges that data leave, and their Jacobian integrates the inner values out.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxspec.arrays.types import Given, Matrix, Vector
from jaxspec.inference.sites import Model
from jaxspec.inference.whitening.coordinates import Coordinates
from jaxspec.inference.whitening.objective import Objective
from jaxspec.inference.whitening.surrogate import Surrogate
from jaxspec.numerics.ascent import BFGS, LONGEST_STEP, ascend
from jaxspec.runtime.threads import map_in_threads

# The log density that a round may gain at the mode: far less than it varies over the posterior.
MAX_SHORTFALL = 0.5
# A round is short, because a surrogate fits only near its origin.
_MAX_ROUNDS, _ROUND_STEPS, _STEP_TOLERANCE = 12, 20, 0.02
# The shares of the noise that further climbs start with: afresh, and from the first mode.
_AFRESH, _FINE_WAVES = 0.1, 0.001
# A rough field can mimic true noise and gain a little by chance, so it needs strong evidence.
_DECISIVE_GAIN = 3.0
# In log variance. A rival whose noise has come back this near is on its way to the first mode.
_SAME_NOISE = 0.5
_DIFFERENCE_STEP = 1e-3


class Mode(NamedTuple):
    """The surrogate at the mode, and the mode's position under it."""

    surrogate: Surrogate
    position: Vector
    log_density: float
    # What the last round gained, which bounds what is left to gain if it is small.
    shortfall: float

    @property
    def outer(self) -> Vector:
        return self.position[: self.surrogate.coordinates.num_outer]

    @property
    def has_noise(self) -> bool:
        """Whether any noise is over a standard error above zero, and so could hide structure."""
        surrogate = self.surrogate
        squares = surrogate.origin**2 * surrogate.curvature.diagonal()
        return bool((squares[surrogate.coordinates.is_noise] > 1).any())


def find_mode(objective: Objective, sketch: Objective, coordinates: Coordinates) -> Mode:
    """Search on `sketch`, which may be `objective` itself, and finish on `objective`."""
    start = Mode(Surrogate.flat(coordinates), coordinates.start_point(), -np.inf, np.inf)
    if not np.isfinite(sketch.at(*start[:2]).gradient).all():
        raise ValueError("The model's log density is not finite at the middle of its prior.")
    mode = climb(sketch, sketch, start)
    if mode.has_noise:
        # A climb that ends in noise may have shrunk away the very scales that a rival needs.
        starts = [(start, _AFRESH), (mode, _FINE_WAVES)]
        rivals = map_in_threads(lambda pair: _with_less_noise(sketch, mode, *pair), starts)
        rival = max(rivals, key=lambda rival: rival.log_density)
        mode = rival if rival.log_density > mode.log_density + _DECISIVE_GAIN else mode
    return mode if sketch is objective else climb(objective, sketch, mode)


def climb(objective: Objective, sketch: Objective, mode: Mode) -> Mode:
    """Climb until a round gains little, with curvatures that are measured on `sketch`."""
    for _ in range(_MAX_ROUNDS):
        if (mode := _round(objective, sketch, mode)).shortfall < MAX_SHORTFALL:
            break
    return mode


def _with_less_noise(objective: Objective, mode: Mode, start: Mode, share: float) -> Mode:
    """The mode reached from `start` if the field must first explain what `mode` takes for noise.

    Under the noise, fine structure has no slope to be found by.
    """
    coordinates = mode.surrogate.coordinates
    noises = np.arange(coordinates.hyperparameters.size, coordinates.num_outer)
    point = objective.at(*start[:2]).point
    point[noises] = mode.position[noises] + np.log(share) / coordinates.noise_power
    quiet = Mode(Surrogate.flat(coordinates), point, -np.inf, np.inf)
    rival = _round(objective, objective, _round(objective, objective, quiet, held=noises))
    change = (rival.position - mode.position)[noises] * coordinates.noise_power
    is_back = (
        np.abs(change).max() < _SAME_NOISE and rival.log_density < mode.log_density + _DECISIVE_GAIN
    )
    return (
        rival if is_back or rival.shortfall < MAX_SHORTFALL else climb(objective, objective, rival)
    )


def _round(objective: Objective, sketch: Objective, mode: Mode, held: Given = ()) -> Mode:
    coordinates, model = mode.surrogate.coordinates, objective.model
    here = objective.at(*mode[:2])
    if not np.isfinite(here.value):
        return mode._replace(log_density=-np.inf)
    curvature = sketch.curvature(*mode[:2], here.features)
    surrogate = Surrogate(coordinates, here.features, here.feature_gradient, curvature)
    start, index = surrogate.position_of(model, here.point), np.arange(len(here.point))
    bend = outer_curvature(model, surrogate, start[: coordinates.num_outer])
    top = ascend(
        lambda position: objective.at(surrogate, position)[:2],
        start,
        BFGS(linalg.block_diag(bend, np.eye(coordinates.num_inner))),
        tolerance=_STEP_TOLERANCE,
        max_steps=_ROUND_STEPS,
        limits=np.where(np.isin(index, held), start, [[-np.inf], [np.inf]]),
        longest=np.where(index < coordinates.num_outer, LONGEST_STEP, np.inf),
    )
    return Mode(surrogate, top.point, float(top.value), float(top.gain))


def outer_curvature(model: Model, surrogate: Surrogate, outer: Vector) -> Matrix:
    """Minus the Hessian of the surrogate's log marginal, raised to at least a wide prior's."""
    steps = _DIFFERENCE_STEP * np.eye(len(outer) + 1, len(outer), -1)
    corners = (outer + steps[:, None] + steps).reshape(len(steps) ** 2, -1)
    heights = surrogate.log_marginal(model, corners).reshape(len(steps), -1)
    hessian = (heights - heights[0] - heights[:, :1] + heights[0, 0])[1:, 1:] / _DIFFERENCE_STEP**2
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian))
    return axes * np.maximum(np.abs(curvatures), 1 / LONGEST_STEP**2) @ axes.T
