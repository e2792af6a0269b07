"""Adding spectral lines to a model one at a time, while the evidence outweighs the search."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from jaxspec.data.table import Data
from jaxspec.inference.whitening.peak import Peak
from jaxspec.kernels.lines import Lines
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry.cycles import FixedCycles, axes_of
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


# Waves times sites in one call.
_ENTRIES = 2**21

Regress = Callable[[Matrix], tuple[Vector, Vector]]


def _regress(model: FieldModel, draw: Draw, frequencies: Matrix) -> tuple[Vector, Vector]:
    return regress_on_waves(*model.process(draw).given(model.y), frequencies)


def scan_of(data: Data, **limit: float) -> Scan:
    if (data.lonlat and data.time is None) or data.y.ndim > 1:
        raise ValueError(
            "Lines are sought in one field: in time, on a line or on projected coordinates."
        )
    return Scan.of(axes_of(data), **limit)


def regression(model: FieldModel, draw: Draw, data: Data) -> Regress:
    """On waves along `axes_of` the data."""
    first, size = 0 if data.time is None else data.sites.shape[1], max(_ENTRIES // len(model.x), 1)

    def regress(frequencies: Matrix) -> tuple[Vector, Vector]:
        (count, dim), block = frequencies.shape, min(size, 4 * BLOCK)
        whole = np.pad(frequencies, [(0, 0), (first, model.x.shape[1] - first - dim)])
        blocks = np.resize(whole, (-(-count // block), block, whole.shape[1]))
        gains, variances = map_rows(_regress, (model, draw), blocks, batch=1)
        return gains.ravel()[:count], variances.ravel()[:count]

    return regress


def with_lines(spec: Specification, data: Data, bar: tqdm) -> Specification:
    """The specification with its `found_lines`.

    A spline can mimic a line by a broad peak, so each candidate is judged after a new fit.
    """
    scan, plain, axes = scan_of(data), FieldModel.of(spec, data).padded(), axes_of(data)
    most = spec.lines if isinstance(spec.lines, int) else _MOST_LINES

    def model(lines: list[Line]) -> FieldModel:
        rows = np.zeros((max(most, _MOST_LINES), axes.shape[1] + 1))
        for row, line in zip(rows, lines, strict=False):
            row[:] = *line.frequency, line.variance
        fixed = FixedCycles(
            Lines(rows[:, :-1], rows[:, -1], np.float64(_COHERENCE * diameter(axes))), spec.has_time
        )
        return replace(
            plain, prior=replace(plain.prior, geometries=(*plain.prior.geometries, fixed))
        )

    def beside(lines: list[Line], peak: Peak) -> Regress:
        return regression(model(lines), peak.draw, data)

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
