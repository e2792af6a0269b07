"""Adding spectral lines to a model one at a time, while the evidence outweighs the search."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from jaxspec.data.table import Data
from jaxspec.inference.whitening.peak import Peak
from jaxspec.kernels.lines import Lines
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry.cycles import FixedCycles
from jaxspec.model.specification import Specification
from jaxspec.numerics.locations import diameter
from jaxspec.numerics.types import Draw, Matrix, Vector
from jaxspec.process.lines import BLOCK, Line, Scan, regress_on_waves
from jaxspec.runtime.batches import map_rows

_MOST_LINES = 8
# Beyond the log of the number of frequencies searched. Odds of 20 to 1 allow for the refit.
_MARGIN = 3.0
# In diameters: enough slack that a frequency need not be exact.
_COHERENCE = 3.0


def _regress(model: FieldModel, draw: Draw, frequencies: Matrix) -> tuple[Vector, Vector]:
    return regress_on_waves(*model.process(draw).given(model.y), frequencies)


def with_lines(spec: Specification, data: Data, bar: tqdm) -> Specification:
    """The specification with its `found_lines`.

    A spline can mimic a line by a broad peak, so each candidate is judged after a new fit.
    """
    if data.lonlat or data.y.ndim > 1:
        raise ValueError("Lines are sought in one field, on a line or on projected coordinates.")
    scan, plain = Scan.of(data.x), FieldModel.of(spec, data).padded()
    most = spec.lines if isinstance(spec.lines, int) else _MOST_LINES

    def model(lines: list[Line]) -> FieldModel:
        rows = np.zeros((max(most, _MOST_LINES), data.x.shape[1] + 1))
        for row, line in zip(rows, lines, strict=False):
            row[:] = *line.frequency, line.variance
        fixed = FixedCycles(
            Lines(rows[:, :-1], rows[:, -1], np.float64(_COHERENCE * diameter(data.x)))
        )
        return replace(
            plain, prior=replace(plain.prior, geometries=(*plain.prior.geometries, fixed))
        )

    def beside(lines: list[Line], peak: Peak) -> Callable[[Matrix], tuple[Vector, Vector]]:
        def regress(frequencies: Matrix) -> tuple[Vector, Vector]:
            count, dim = frequencies.shape
            blocks = np.resize(frequencies, (-(-count // (4 * BLOCK)), 4 * BLOCK, dim))
            gains, variances = map_rows(_regress, (model(lines), peak.draw), blocks, batch=1)
            return gains.ravel()[:count], variances.ravel()[:count]

        return regress

    lines: list[Line] = []
    peak = Peak.of(model(lines), bar)
    while len(lines) < most:
        more = Peak.of(model(found := [*lines, scan.strongest(beside(lines, peak))]), bar, peak)
        if (
            spec.lines == "auto"
            and more.log_density < peak.log_density + np.log(scan.num_distinct) + _MARGIN
        ):
            break
        for k, line in enumerate(found):
            found[k] = scan.refined(beside(found[:k] + found[k + 1 :], more), line.frequency)
        lines, peak = found, Peak.of(model(found), bar, more)
    return replace(
        spec, found_lines=tuple((*line.frequency.tolist(), line.variance) for line in lines)
    )
