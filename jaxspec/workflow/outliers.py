"""Wild values: warning of them in a Gaussian fit, and setting them aside in a robust one."""

from dataclasses import replace

import equinox as eqx
import numpy as np
from tqdm import tqdm

from jaxspec.data.table import Data
from jaxspec.inference.whitening.peak import Peak
from jaxspec.io.options import tell
from jaxspec.model.field_model import FieldModel
from jaxspec.model.specification import Specification
from jaxspec.numerics.checks import name_rows
from jaxspec.numerics.neighbors import nearest, search_tree
from jaxspec.numerics.types import Draw, PerSite
from jaxspec.process.outliers import pursue
from jaxspec.runtime.batches import map_rows, take

_NEIGHBORS, _MAX_CHECKED = 8, 200_000
# A value is wild at this many times the gap that nine in ten keep to.
_WILD = 8.0
_MAX_REFITS = 5


def warn_of_dominant_values(data: Data, residuals: PerSite) -> None:
    """If a few values hold most of the variation between neighbours, they will set the noise."""
    if residuals.ndim > 1 or not 2 * _NEIGHBORS < len(residuals) < _MAX_CHECKED:
        return
    around = nearest(search_tree(x := data.sites), x, _NEIGHBORS + 1)
    gaps = np.abs(residuals - np.median(residuals[around], axis=1))
    rows = np.flatnonzero(gaps > _WILD * (usual := np.quantile(gaps, 0.9)))
    if usual > 0 and (share := np.square(gaps[rows]).sum() / np.square(gaps).sum()) > 0.5:
        tell(
            f"{data.value_name} in {name_rows(rows)} (counting from 0) makes {share:.0%} of the "
            "variation between neighbours, and will dominate the fit. If such values may be "
            "mistakes, use likelihood='robust'; if the values are skewed, transform='auto'."
        )


def _leave_one_out(model: FieldModel, draw: Draw) -> tuple[PerSite, PerSite]:
    process = model.process(draw)
    mean, variance = process.cavity(model.y)
    return process.observation.match(model.y).values - mean, variance


def with_outliers_set_aside(spec: Specification, data: Data, bar: tqdm) -> Data:
    """Find the mode and then the wild values, in turn, until the same ones are found."""
    data = replace(data, outlier_noise=(extra := np.zeros(len(data.x))))
    for _ in range(_MAX_REFITS):
        before, extra = extra, _pursue_at_mode(FieldModel.of(spec, data).padded(), extra, bar)
        data = replace(data, outlier_noise=extra)
        if np.array_equal(before > 0, extra > 0) and np.allclose(before, extra, 0.5, 0):
            break
    return data


def _pursue_at_mode(model: FieldModel, extra: PerSite, bar: tqdm) -> PerSite:
    draws = take(Peak.of(model, bar).draw, None)

    def leave_one_out(extra: PerSite) -> tuple[PerSite, PerSite]:
        padded = np.resize(extra, len(model.x))
        changed = eqx.tree_at(lambda m: m.columns["outlier_noise"], model, padded)
        return take(map_rows(_leave_one_out, (changed,), draws, batch=1), np.s_[0, : len(extra)])

    return pursue(leave_one_out, extra)
