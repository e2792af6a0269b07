"""A bias that draws chains towards little noise, and that is then removed exactly.

A rough field can stand in for the noise. That region may hold a tenth of the posterior, at the end
of a ridge so long that chains never go there, and their R-hat cannot tell. So the density is raised
along the ridge until they do (Torrie and Valleau, 1977). A draw is then kept with the chance, or
given the weight, that undoes the rise.
"""

from typing import NamedTuple

import numpy as np

from jaxspec.arrays.checks import array_module
from jaxspec.arrays.types import Floats, Matrix, Vector

# Chains should spend this share of their time at less than this share of a noise's usual value.
_TIME, _LOW = 0.2, 0.4
# In log density. A region that needs more than the highest has no mass to speak of.
_FIRST_HEIGHT, _HIGHEST = 2.0, 7.0
# The change in height for each unit of error in that time, at first.
_GAIN = 4.0


class Umbrella(NamedTuple):
    """log rise = Σ height × (1 − noise/its value at the `centre`)₊².

    A noise is exp(power × its coordinate of the point). Other coordinates have no power.
    """

    powers: Vector
    centre: Vector
    heights: Vector

    @classmethod
    def of(cls, powers: Vector, point: Vector) -> "Umbrella":
        return cls(powers, point[: len(powers)], _FIRST_HEIGHT * (powers != 0))

    def __call__(self, point: Floats) -> Floats:
        return (1 - self._shares(point)) ** 2 @ self.heights

    def adapted(self, points: Matrix, gain: float) -> "Umbrella":
        change = (
            _GAIN * gain * (_TIME - np.mean(self._shares(points) < _LOW, 0)) * (self.powers != 0)
        )
        return self._replace(heights=np.clip(self.heights + change, 0, _HIGHEST))

    def _shares(self, point: Floats) -> Floats:
        xp = array_module(point)
        return xp.exp(xp.minimum(self.powers * (point[..., : len(self.centre)] - self.centre), 0))
