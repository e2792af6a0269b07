"""What is settled at the mode before sampling: wild values, lines and Vecchia's neighbours."""

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from jaxspec.data.table import Data
from jaxspec.inference.swapping import sketched
from jaxspec.inference.whitening.peak import Peak
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry.stretch import frame_of, metric_at
from jaxspec.model.options import Options
from jaxspec.model.scaling import starting_metric
from jaxspec.model.specification import Specification
from jaxspec.numerics.locations import median_spacing
from jaxspec.numerics.types import Draw
from jaxspec.runtime.batches import map_rows, take
from jaxspec.workflow import curves
from jaxspec.workflow.line_search import with_lines
from jaxspec.workflow.outliers import with_outliers_set_aside

# Two or three numbers need no spline, and no more neighbours than this, to be found.
_PILOT_NEIGHBORS = 10


# The lag in space that sets the scale of time, in gaps between sites; and the limits on a step in
# time, in gaps, within which both neighbouring stations and neighbouring times are neighbours.
_LAG_IN_GAPS, _STEP_IN_GAPS = 2.0, (0.2, 4.0)


def prepared(spec: Specification, data: Data, bar: tqdm) -> tuple[Specification, Data]:
    if (spec.anisotropic or spec.has_time) and spec.solver != "dense" and spec.metric is None:
        pilot = replace(spec, kernel="matern", anisotropic=bool(spec.anisotropic))
        pilot = replace(pilot, num_neighbors=min(spec.num_neighbors, _PILOT_NEIGHBORS))
        model = FieldModel.of(pilot, data).padded()
        spec = replace(
            spec, metric=fitted_metric(spec, data, model, Peak.of(sketched(model), bar).draw)
        )
    if spec.likelihood == "robust":
        data = with_outliers_set_aside(spec, data, bar)
    return with_lines(spec, data, bar) if spec.lines else spec, data


def fitted_metric(
    options: Options, data: Data, model: FieldModel, draw: Draw
) -> tuple[tuple[float, ...], ...]:
    """The matrix under which the field is isotropic, in time too, by a draw of a cheap model."""
    metric, dim = starting_metric(data), data.sites.shape[1]
    metric = np.eye(dim) if metric is None else metric
    if options.anisotropic:
        metric[:dim, :dim] = metric_at(draw, data)
    if data.time is not None:
        metric[dim, dim] = _speed(model, draw, data)
    return tuple(map(tuple, metric.tolist()))


def _speed(model: FieldModel, draw: Draw, data: Data) -> float:
    """The distance over which the field changes as much as it does in a unit of time."""
    assert data.time is not None
    gap, step = median_spacing(data.sites), median_spacing(data.time[:, None])
    frame, dim = frame_of(data), data.sites.shape[1]
    speeds = np.geomspace(*_STEP_IN_GAPS, 32) * gap / step
    lags = np.zeros((len(frame) + len(speeds), model.x.shape[1]))
    lags[: len(frame), :dim], lags[len(frame) :, dim] = (
        _LAG_IN_GAPS * gap * frame,
        _LAG_IN_GAPS * gap / speeds,
    )
    (found,) = map_rows(curves.covariance_at_lags, (model, lags), take(draw, None))
    return speeds[np.abs(found[len(frame) :] - found[: len(frame)].mean()).argmin()]
