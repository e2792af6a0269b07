"""The matrix under which a field is isotropic, in time too, so that its neighbours are the best."""

import numpy as np

from jaxspec.arrays.types import Draw
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry.stretch import frame_of, metric_at
from jaxspec.model.problem import Problem
from jaxspec.model.scaling import starting_metric
from jaxspec.posterior import curves
from jaxspec.posterior.sites import Site
from jaxspec.runtime.batches import map_rows, take
from jaxspec.space.locations import median_spacing

# The lag in space that sets the scale of time, in gaps between sites; and the limits on a step in
# time, in gaps, within which both neighbouring stations and neighbouring times are neighbours.
_LAG_IN_GAPS, _STEP_IN_GAPS = 2.0, (0.2, 4.0)
# A rounder ellipse than this has much the same neighbours as a circle.
_LEAST_RATIO = 1.5


def metric_of(
    problem: Problem, model: FieldModel, draw: Draw
) -> tuple[tuple[float, ...], ...] | None:
    """None if the one that the problem has will do."""
    data, spec = problem.data, problem.spec
    metric, dim = starting_metric(data), data.sites.shape[1]
    if spec.solver == "dense" and not spec.local_variance:
        return None
    if spec.anisotropic:
        metric[:dim, :dim] = metric_at(draw, data)
    if data.time is not None:
        metric[dim, dim] = _speed(problem, model, draw)
    if np.linalg.cond(np.linalg.solve(problem.metric, metric)) < _LEAST_RATIO:
        return None
    return tuple(map(tuple, metric.tolist()))


def _speed(problem: Problem, model: FieldModel, draw: Draw) -> float:
    """The distance over which the field changes as much as it does in a unit of time."""
    data = problem.data
    assert data.time is not None
    gap, step = median_spacing(data.sites), median_spacing(data.time[:, None])
    frame, dim = (
        frame_of(data) if problem.spec.anisotropic else np.eye(data.sites.shape[1]),
        data.sites.shape[1],
    )
    speeds = np.geomspace(*_STEP_IN_GAPS, 32) * gap / step
    lags = np.zeros((len(frame) + len(speeds), dim + 1))
    lags[: len(frame), :dim] = _LAG_IN_GAPS * gap * frame
    lags[len(frame) :, dim] = _LAG_IN_GAPS * gap / speeds
    shared = Site(model, "y"), None, curves.covariance_at_lags, (lags, data.points.shape[1])
    (found,) = map_rows(curves.of_kernel, shared, take(draw, None))
    return speeds[np.abs(found[len(frame) :] - found[: len(frame)].mean()).argmin()]
