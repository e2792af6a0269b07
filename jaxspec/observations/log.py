"""Positive values that are modelled by their logarithm."""

import numpy as np

from jaxspec.arrays.checks import array_module, refuse_rows
from jaxspec.arrays.types import Floats
from jaxspec.observations.base import Columns, Observation
from jaxspec.observations.transformed import Transformed


class Log(Transformed):
    """y = exp(z), where z is f, or what `inner` makes of f."""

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
