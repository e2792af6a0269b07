"""Wild values: warning of them in a Gaussian fit, and setting them aside in a robust one."""

from dataclasses import replace

import equinox as eqx
import numpy as np
from tqdm import tqdm

from jaxspec.data.table import Data
from jaxspec.inference.whitening.peak import Peak
from jaxspec.io.options import tell
from jaxspec.model.field_model import FieldModel
from jaxspec.model.mean import Design, LinearMean
from jaxspec.model.repeats import positions_of
from jaxspec.model.specification import Specification
from jaxspec.numerics.checks import name_rows
from jaxspec.numerics.neighbors import nearest, search_tree
from jaxspec.numerics.types import Draw, PerSite
from jaxspec.process.outliers import pursue
from jaxspec.runtime.batches import map_rows, take
from jaxspec.workflow.roughness import measured

_NEIGHBORS, _MAX_CHECKED = 8, 200_000
# A value is wild at this many times the gap that nine in ten keep to.
_WILD = 8.0
_MAX_REFITS = 5


def warn_of_dominant_values(spec: Specification, data: Data) -> None:
    """If a few values hold most of the variation between neighbours, they will set the noise."""
    own, is_exposed = data.alone(0), spec.likelihood == "gaussian" and spec.transform != "auto"
    if not is_exposed or own.y.ndim > 1 or not 2 * _NEIGHBORS < len(own.y) < _MAX_CHECKED:
        return
    residuals = LinearMean.of(
        own.response(spec.log), Design(data, spec.trend)(own.x, own.covariates)
    )[1]
    around = nearest(
        search_tree(x := measured(spec, data, data.points[: len(own.y)])), x, _NEIGHBORS + 1
    )
    gaps = np.abs(residuals - np.median(residuals[around], axis=1))
    rows = np.flatnonzero(gaps > _WILD * (usual := np.quantile(gaps, 0.9)))
    if usual > 0 and (share := np.square(gaps[rows]).sum() / np.square(gaps).sum()) > 0.5:
        named = name_rows(np.flatnonzero(data.observed)[rows])
        tell(
            f"{data.value_name} in {named} (counting from 0) makes {share:.0%} of the "
            "variation between neighbours, and will dominate the fit. If such values may be "
            "mistakes, use likelihood='robust'; if the values are skewed, transform='auto'."
        )


def _leave_one_out(model: FieldModel, draw: Draw) -> tuple[PerSite, PerSite]:
    process = model.process(draw)
    mean, variance = process.cavity(model.y)
    return process.observation.match(model.y).values - mean, variance


def with_outliers_set_aside(spec: Specification, data: Data, bar: tqdm) -> Data:
    """Find the mode and then the wild values, in turn, until the same ones are found."""
    before = extra = np.zeros(len(data.x))
    data, peak = replace(data, outlier_noise=extra), None
    for _ in range(_MAX_REFITS):
        model = FieldModel.of(spec, data).padded()
        # Once wild values no longer shaped the last mode, a climb from it is enough.
        peak = Peak.of(model, bar, peak if before.any() else None)
        before, extra = extra, pursue_at(model, peak.draw, spec, data, extra)
        data = replace(data, outlier_noise=extra)
        if np.array_equal(before > 0, extra > 0) and np.allclose(before, extra, 0.5, 0):
            break
    return data


def with_outlier_noise(model: FieldModel, data: Data, extra: PerSite) -> FieldModel:
    padded = np.resize(extra[data.entries.rows], len(model.x))
    return eqx.tree_at(lambda m: m.columns["outlier_noise"], model, padded)


def pursue_at(
    model: FieldModel, draw: Draw, spec: Specification, data: Data, extra: PerSite
) -> PerSite:
    """The extra noise of each row of `data`, improved from `extra` at one draw."""

    entries, rows = np.unique(positions_of(spec, data), return_inverse=True)

    def leave_one_out(extra: PerSite) -> tuple[PerSite, PerSite]:
        changed = with_outlier_noise(model, data, extra[rows] * data.observed)
        found = map_rows(_leave_one_out, (changed,), take(draw, None), batch=1)
        error, variance = take(found, np.s_[0, entries])
        return error, variance

    return (
        pursue(leave_one_out, np.bincount(rows, extra) / np.bincount(rows, data.observed))[rows]
        * data.observed
    )
