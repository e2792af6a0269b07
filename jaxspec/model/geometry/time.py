"""Time, kept apart from space."""

import numpy as np

from jaxspec.data.table import Data
from jaxspec.kernels.base import Kernel
from jaxspec.model.geometry.base import Geometry
from jaxspec.model.measurement import choose_observation
from jaxspec.model.specification import Specification
from jaxspec.numerics.locations import diameter, median_spacing
from jaxspec.numerics.types import Locations, Scalar
from jaxspec.process.space_time import sample_space_time


def resolved_by(x: Locations) -> tuple[Scalar, Scalar]:
    return np.float64(median_spacing(x)), np.float64(diameter(x))


class Time(Geometry):
    variance: Scalar
    distances: tuple[Scalar, Scalar]
    durations: tuple[Scalar, Scalar]

    @classmethod
    def of(cls, specification: Specification, data: Data) -> Geometry:
        assert data.time is not None
        rough = choose_observation(specification, data)[1]
        return cls(rough.var(), resolved_by(data.sites), resolved_by(data.time[:, None]))

    def sample(self, kernel: Kernel) -> Kernel:
        return sample_space_time("time", kernel, self.variance, self.distances, self.durations)
