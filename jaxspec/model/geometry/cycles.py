"""Spectral lines on top of the kernel."""

import equinox as eqx
import numpy as np

from jaxspec.arrays.types import Locations, Records
from jaxspec.data.table import Data
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.lines import Lines
from jaxspec.kernels.space_time import SpaceTime
from jaxspec.model.geometry.base import Geometry
from jaxspec.model.problem import Problem
from jaxspec.priors.lines import sample_lines
from jaxspec.space.locations import diameter


def axes_of(data: Data) -> Locations:
    """What lines run along: time if there is one, and otherwise space."""
    return data.x if data.time is None else data.time[:, None]


class Cycles(Geometry):
    """Lines that are sampled near `start`, whose coherence is the diameter of their axes."""

    start: Lines
    in_time: bool = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> Geometry:
        spec, data = problem.spec, problem.data
        rows, extent = np.array(problem.estimates.found_lines), np.float64(diameter(axes_of(data)))
        return cls(Lines(rows[:, :-1], rows[:, -1], extent), spec.has_time)

    def sample(self, kernel: Kernel) -> Kernel:
        return kernel + (SpaceTime(1.0, self._lines()) if self.in_time else self._lines())

    def _lines(self) -> Lines:
        start = self.start
        return sample_lines("line", start.frequencies, start.variances, start.coherence)

    def derive(self, draws: Records) -> Records:
        k, variances = draws["line_frequency"], draws["line_variance"]
        total = draws["variance"] + draws["noise"] + variances.sum(-1)
        found = {
            "period": 2 * np.pi / np.linalg.norm(k, axis=-1),
            "line_share": variances / total[..., None],
        }
        return found | (
            {"line_angle": np.arctan2(k[..., 1], k[..., 0])} if k.shape[-1] == 2 else {}
        )


class FixedCycles(Cycles):
    """Exactly `start`. With a fixed number of lines, a search compiles one model."""

    def _lines(self) -> Lines:
        return self.start
