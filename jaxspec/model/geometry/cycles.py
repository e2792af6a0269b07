"""Spectral lines on top of the kernel."""

import numpy as np

from jaxspec.data.table import Data
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.lines import Lines
from jaxspec.model.geometry.base import Geometry
from jaxspec.model.specification import Specification
from jaxspec.numerics.locations import diameter
from jaxspec.numerics.types import Records
from jaxspec.process.lines import sample_lines


class Cycles(Geometry):
    """Lines that are sampled near `start`, whose coherence is the locations' diameter."""

    start: Lines

    @classmethod
    def of(cls, specification: Specification, data: Data) -> Geometry:
        rows = np.array(specification.found_lines)
        return cls(Lines(rows[:, :-1], rows[:, -1], np.float64(diameter(data.x))))

    def sample(self, kernel: Kernel) -> Kernel:
        start = self.start
        return kernel + sample_lines("line", start.frequencies, start.variances, start.coherence)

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

    def sample(self, kernel: Kernel) -> Kernel:
        return kernel + self.start
