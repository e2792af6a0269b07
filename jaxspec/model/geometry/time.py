"""Time, kept apart from space."""

import numpy as np

from jaxspec.arrays.types import Locations, Scalar
from jaxspec.kernels.base import Kernel
from jaxspec.model.geometry.base import Geometry
from jaxspec.model.measurement import choose_observation
from jaxspec.model.problem import Problem
from jaxspec.priors.space_time import sample_space_time
from jaxspec.space.locations import diameter, median_spacing


def resolved_by(x: Locations) -> tuple[Scalar, Scalar]:
    return np.float64(median_spacing(x)), np.float64(diameter(x))


class Time(Geometry):
    variance: Scalar
    distances: tuple[Scalar, Scalar]
    durations: tuple[Scalar, Scalar]

    @classmethod
    def of(cls, problem: Problem) -> Geometry:
        spec, data = problem.spec, problem.data
        assert data.time is not None
        rough = choose_observation(spec, data)[1]
        return cls(rough.var(), resolved_by(data.sites), resolved_by(data.time[:, None]))

    def sample(self, kernel: Kernel) -> Kernel:
        return sample_space_time("time", kernel, self.variance, self.distances, self.durations)
